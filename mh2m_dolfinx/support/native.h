/* The interface of the C loops. The C compiler and cffi both read this file, so it has no
 * preprocessor lines. Python passes every field and argument by name, and checks its type.
 *
 * Functions return 0, or OUT_OF_MEMORY. An array of `lanes` is packed: (pack, entry, lane), with
 * one element in each lane. */

enum { OUT_OF_MEMORY = -1 };

int64_t num_lanes(void);

/* submeshes/renumber.c */

int64_t renumber_stretches(int64_t num_stretches, const int64_t *starts, const int32_t *entries,
                           int64_t *seen, int32_t *renumbered, int32_t *distinct,
                           int64_t *first_distinct);

/* local/assemble.c */

enum { NOT_FINITE = 1, NOT_SYMMETRIC = 2, NOT_DEFINITE = 4 };

typedef struct {
  uintptr_t kernel; /* FFCx's tabulate_tensor_float64 */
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

int64_t assemble(const Form *form, int64_t num_rows, int64_t size, const int32_t *positions,
                 int64_t out_size, double *out);
int64_t assemble_matrices(const Form *form, int64_t num_dofs, const int32_t *positions,
                          int64_t num_entries, lanes *matrices, int64_t *status, double *scales);

/* local/elimination_tree.c */

int64_t walk_factor(int64_t size, int64_t num_eliminated, const int64_t *starts,
                    const int64_t *columns, int64_t *parent, int64_t *visited, int64_t *counts,
                    const int64_t *first_row, int64_t *rows);

/* local/cholesky.c */

typedef struct {
  int64_t num_rows;
  const int32_t *starts, *columns;
  const double *values;
} Sparse;

typedef struct {
  int64_t size, num_eliminated, num_factored, num_supernodes;
  const int64_t *first_column, *first_row, *first_value, *rows;
  const int64_t *first_update, *updates;      /* by target: (source, begin, end) in source rows */
  const Sparse *right_product, *left_product; /* entries of K -> of K T -> panels of T' K T */
  const Sparse *basis, *basis_transposed;     /* T and T' */
} SymbolicFactor;

int64_t factor(const SymbolicFactor *symbolic, int64_t num_elements, int64_t num_entries,
               const lanes *matrices, lanes *factors, double *complements);
int64_t eliminate(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                  const double *loads, lanes *interior, double *condensed);
int64_t substitute(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                   const lanes *interior, const double *known, double *values);

/* solvers/differences.c */

int64_t multiply_differences(int64_t num_elements, int64_t n, const double *matrices,
                             const double *traces, double *products);
