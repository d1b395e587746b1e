/* The interface of the C loops. The C compiler and cffi both read this file, so it has no
 * preprocessor lines. Python passes every field and argument by name, and checks its type.
 *
 * Functions return OUT_OF_MEMORY if they fail, and else 0 or what they count. An array of `lanes`
 * is packed: (pack, entry, lane), with one element in each lane. */

enum { OUT_OF_MEMORY = -1 };

int64_t num_lanes(void);

typedef struct {
  int64_t num_rows;
  const int32_t *starts, *columns;
  const double *values;
} Sparse;

/* support/native/numbering.c */

int64_t number_keys(int64_t count, const uint64_t *keys, int32_t *numbers, uint64_t *distinct);

/* support/native/fingerprint.c */

int64_t fingerprint(int64_t count, const uint64_t *words, uint64_t *states);

/* support/native/gather.c */

int64_t gather_rows(int64_t row_bytes, int64_t num_rows, const uint8_t *rows, int64_t index_bytes,
                    int64_t count, const uint8_t *indices, uint8_t *out);
int64_t scatter_add(int64_t count, const int32_t *places, const double *values, double *sums);

/* submeshes/agglomerated/labels.c */

typedef struct {
  int64_t num_cells, cell_size;
  const int32_t *cells;       /* (cell, cell_size) */
  const double *x;            /* (vertex, 3) */
  const double *low, *scales; /* (x - low) scales lies in the unit cube */
} Cells;

int64_t label_by_boxes(const Cells *mesh, const int64_t *counts, int64_t *labels);
int64_t label_by_bisection(const Cells *mesh, int64_t num_parts, int32_t *labels);

/* meshes/adjacency.c */

int64_t find_neighbours(int64_t num_cells, int64_t cell_size, const int32_t *cells,
                        int64_t num_facets, int64_t facet_size, const int64_t *facets,
                        int64_t num_vertices, int32_t *neighbours);
int64_t find_pieces(int64_t num_cells, int64_t num_facets, const int32_t *neighbours,
                    const int32_t *labels, int32_t *pieces);

/* elements/conservative.c */

int64_t find_distorted(int64_t num_cells, int64_t dim, const int32_t *cells, const double *x);

/* meshes/pull_back.c */

int64_t pull_back(int64_t count, int64_t dim, int64_t num_vertices, const double *vertices,
                  const double *points, double *reference, uint8_t *is_inside);

/* submeshes/locate.c */

int64_t find_in_boxes(int64_t num_shapes, int64_t num_corners, const int32_t *shapes,
                      const double *x, int64_t num_points, const double *points, int64_t capacity,
                      int64_t *pairs);

/* submeshes/agglomerated/agglomerate.c */

int64_t find_shapes(int64_t num_elements, const int64_t *starts, const int64_t *order,
                    int64_t cell_size, const int32_t *cells, int64_t num_vertices,
                    int32_t *vertices, int64_t *first_vertex, int64_t *shape_of, int32_t *shapes);

/* skeleton/substructures.c */

int64_t mark_members(int64_t num_cells, int64_t cell_size, const int32_t *cell_nodes,
                     const int32_t *labels, uint64_t *members);

/* cholesky/graph.c */

typedef struct {
  int64_t num_nodes, num_edges, block_size;
  int64_t num_dofs, num_entries; /* of K, which has a block for each node and then each edge */
  int64_t first_mixed_edge,
      first_interface_edge;  /* the first edges with one interface node, and with two */
  const int32_t *cell_nodes; /* (cell, node) */
  const int32_t *positions;  /* (cell, lower triangle): the block of K */
  const int32_t *ends;       /* (edge, 2), with an interface node last. The first has the rows. */
  const int32_t *starts, *neighbours, *entries; /* the rows of K, by blocks */
} NodeGraph;

int64_t find_edges(int64_t num_cells, int64_t num_dofs, const int32_t *dofmap, int64_t num_nodes,
                   const uint8_t *is_interface, int32_t *positions, int32_t *ends,
                   int64_t *first_edge);
int64_t list_neighbours(int64_t num_nodes, int64_t num_edges, const int32_t *ends, int32_t *starts,
                        int32_t *neighbours, int32_t *entries);
int64_t edge_energies(const NodeGraph *graph, int64_t num_elements, const lanes *matrices,
                      const double *values, double *energies, double *magnitudes);

/* forms/assemble.c and condensation/matrices.c */

enum { NOT_FINITE = 1, NOT_SYMMETRIC = 2, NOT_DEFINITE = 4 };

typedef struct {
  uintptr_t kernel;      /* FFCx's tabulate_tensor_float64 */
  uintptr_t wide_kernel; /* the same for a register of cells, or 0 */
  int64_t on_facets;
  const uint8_t *active; /* (element, cell): a bit for each facet, or bit 0; NULL is all cells */
} Integral;

typedef struct {
  int64_t num_elements, num_cells, cell_size, num_vertices, num_anchors, width, num_integrals;
  const int32_t *cells;       /* (cell, cell_size) */
  const double *anchors;      /* (element, anchor, 3) */
  const double *weights;      /* (vertex, anchor); NULL if the anchors are the vertices */
  const double *coefficients; /* (element, cell, width) */
  const double *constants;
  const Integral *integrals;
} Form;

typedef struct {
  int64_t block_size, num_gradients;
  const double *gradients; /* (motion, block_size, 3), of those that are not translations */
  const double *weights;   /* (node, vertex): each node of a cell from its vertices */
} CellMotions;

typedef struct {
  const CellMotions *motions;
  int64_t *faults; /* (element, 2): the flags above, and the first cell that has one */
  double *stiffness, *anisotropy, *softest; /* by element */
  double *flatness; /* (element, cell): its stiffness times its anisotropy; may be NULL */
  /* The rest is for the energies of the globs, and may be NULL. */
  const int32_t *globs;   /* (element, node): a label, or -1 */
  double *least_energies; /* (element, interface edge) */
  uint8_t *is_indefinite; /* by element: whether facet terms make some cell indefinite */
  int64_t num_facets;
  double *arms, *arm_diagonals; /* (element, cell, facet), from find_star */
} Inspection;

int64_t assemble(const Form *form, int64_t size, const int32_t *positions, int64_t num_tests,
                 const double *tests, int64_t out_size, double *out);
int64_t assemble_matrices(const Form *form, int64_t num_dofs, const NodeGraph *graph,
                          lanes *matrices, const Inspection *inspection);
int64_t list_matrices(const Form *form, int64_t num_dofs, const int32_t *places, int64_t count,
                      double *matrices, const Inspection *inspection);

/* cholesky/ordering.c */

int64_t order_by_degree(const Sparse *pattern, const uint8_t *is_left_out, int32_t *order);

/* cholesky/symbolic.c */

typedef struct {
  const NodeGraph *graph;
  /* T and T'. Without values, T is a permutation. Unknowns from `size` on are left out. */
  const Sparse *basis, *basis_transposed;
  int64_t size, num_eliminated, num_factored, num_supernodes, is_band;
  int64_t *first_column, *first_row, *first_value;
  int32_t *rows;
  int64_t *first_update;
  int32_t *updates; /* by target: (source, begin, end) in the rows of the source */
} SymbolicFactor;

int64_t find_panels(const SymbolicFactor *symbolic, int64_t max_width, int64_t capacity);
int64_t list_updates(const SymbolicFactor *symbolic);

/* cholesky/band.c */

enum { BAND_WIDTH = 8 };

int64_t order_by_levels(const Sparse *pattern, const uint8_t *is_left_out, int32_t *order);
int64_t find_band(const SymbolicFactor *symbolic, int64_t capacity);

/* cholesky/cholesky.c */

int64_t factor(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *matrices,
               lanes *factors, double *complements, uint8_t *is_singular);

/* cholesky/substitution.c. Arrays of uint64_t hold addresses. */

int64_t eliminate(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                  int64_t num_loads, const uint64_t *loads, const uint64_t *interiors,
                  const uint64_t *condensed);
int64_t substitute(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                   int64_t num_loads, const uint64_t *interiors, const uint64_t *known,
                   const uint64_t *values);
int64_t substitute_at(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                      const lanes *interior, const double *known, int64_t num_wanted,
                      const int64_t *wanted, double *values);

/* condensation/explicit.c */

typedef struct {
  const uint64_t *matrices; /* the address of each element's S */
  const Sparse *dofs;       /* a row for each element */
  int64_t block_size;
} Blocks;

int64_t multiply_differences(const Blocks *blocks, const double *row_sums, const double *traces,
                             double *products);
int64_t apply_blocks(const Blocks *blocks, const double *row_sums, int64_t num_traces, int64_t size,
                     const double *traces, double *loads);
int64_t project_blocks(const Blocks *blocks, int64_t count, const int64_t *chosen,
                       const Sparse *modes, const Sparse *touching, const int64_t *first_entry,
                       double *projected);

/* condensation/implicit.c and condensation/projection.c */

typedef struct {
  const SymbolicFactor *symbolic; /* of K on the interior nodes */
  const int32_t *order; /* the interior dofs in the order of the factor, then the interface dofs */
  const int32_t *ends;  /* of the graph's edges, as places of nodes in that order */
  const uint64_t *members; /* by node in that order, a bit for each substructure; or NULL for one */
  int64_t num_elements;
  const lanes *matrices, *factors;
  const double *row_sums;    /* (element, component, dof), or NULL for zero */
  const int64_t *base_nodes; /* by element, among the interface nodes */
} ImplicitSchur;

int64_t implicit_eliminate(const ImplicitSchur *schur, const double *loads, lanes *interior,
                           double *condensed);
int64_t implicit_substitute(const ImplicitSchur *schur, const lanes *interior, const double *known,
                            double *values);
int64_t implicit_multiply(int64_t num_tiles, const ImplicitSchur *tiles, const int64_t *starts,
                          int64_t is_refined, int64_t num_traces, int64_t stride,
                          const double *traces, double *products);
int64_t list_glob_edges(const ImplicitSchur *schur, const int32_t *dofs, const int32_t *labels,
                        const double *least_energies, int32_t *ends, double *dirichlet_matrix,
                        double *neumann_matrix, int64_t *starts);

typedef struct {
  const Sparse *modes;    /* P, by local dof */
  const Sparse *dofs;     /* of each substructure */
  const Sparse *touching; /* the sorted modes of each */
  const int64_t *first_entry, *first_force;
  double *entries; /* P' S P of each */
  float *forces;   /* S P over `scales`, as (dof, mode); may be NULL */
  double *scales;
} Projection;

int64_t implicit_project(const ImplicitSchur *schur, const Projection *projection, int64_t first);

/* coarse/spectral/skyline.c and coarse/spectral/low_modes.c */

typedef struct {
  int64_t size;
  const int64_t *starts; /* column j holds rows j, j + 1, ... from starts[j] on */
  double *values;
} Skyline;

int64_t factor_skyline(const Skyline *matrix);
int64_t solve_skyline(const Skyline *factor, double *values);
int64_t add_blocks(const Skyline *matrix, const Sparse *places, const double *values);

typedef struct {
  int64_t num_globs;
  const int64_t *first_dof;                         /* by glob */
  const Skyline *dirichlet_matrix, *neumann_matrix; /* K_g and N_g of all globs, side by side */
  int64_t is_dense, num_motions;
  double *motions; /* (dof, motion). count_modes makes the leading ones a basis on each glob. */
  int64_t *ranks;  /* by glob, the size of that basis */
  double threshold, lower_bound; /* to choose the modes by, and to prove */
} GlobPencils;

int64_t count_modes(const GlobPencils *pencils, int64_t *counts);
int64_t find_modes(const GlobPencils *pencils, const uint64_t *seeds, int64_t *counts,
                   double *modes, uint8_t *is_proved);

/* coarse/spectral/slabs.c */

int64_t condense_slabs(int64_t num_elements, int64_t num_cells, int64_t cell_size,
                       const int32_t *dofmap, int64_t num_dofs, const double *matrices,
                       const int64_t *first_glob, const Sparse *members, const uint8_t *has_slab,
                       double *dirichlet_matrix, double *neumann_matrix);

/* coarse/adapted/fronts.c */

enum { NOT_POSITIVE = -2 };

typedef struct {
  uintptr_t dgemm, dsyrk, dtrsm, dpotrf;
} Blas;

typedef struct {
  const Blocks *blocks;
  const Sparse *elements; /* of all patches */
  int64_t count, num_kept;
  const int64_t *rows; /* of `elements`, for these patches */
  /* From first_dof on, each lists its unknowns with the kept ones first, then its observed dofs.
   * All but the unknowns are zero. */
  const int32_t *dofs;
  const int64_t *first_dof, *sizes, *num_observed;
} PatchProblems;

int64_t condense_patches(const PatchProblems *problems, const Blas *blas, int64_t capacity,
                         double *work, double *complements, const uint64_t *extensions);

/* coarse/subspace.c */

int64_t add_transposed_product(const Sparse *matrix, int64_t num_rows, int64_t width,
                               const double *x, double *y);
int64_t subtract_work(const Projection *projection, int64_t num_traces, int64_t stride,
                      const double *traces, const int32_t *places, double *y);

/* coarse/adapted/basis.c */

int64_t add_responses(const Sparse *globs, const Sparse *sources, const uint64_t *matrices,
                      const uint8_t *is_reached, int64_t count, int64_t num_data,
                      const double *data, int64_t num_values, double *values);
