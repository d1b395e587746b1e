/* The Schur complement of each slab onto its glob. slabs.py has the mathematics.
 *
 * A slab's matrix is a triangle of square tiles, with the dofs of the glob last. Only the tiles
 * that get an entry are worked on. Both kinds of dof are numbered as the cells come, so most do
 * not. */
#include "lanes.h"

/* A slab can often turn about its glob. This share of the diagonal makes it definite. */
#define SHIFT 1e-12

typedef struct {
  wide column[WIDTH];
} Square;

typedef struct {
  int64_t size, num_eliminated; /* in tiles */
  int64_t capacity;
  Square *tiles;
  uint8_t *is_used;
} Tiled;

INLINE Square *tile_at(const Tiled *matrix, int64_t i, int64_t j) {
  matrix->is_used[i * (i + 1) / 2 + j] = 1;
  return matrix->tiles + i * (i + 1) / 2 + j;
}

/* Entry (i, j) of the lower triangle lies at the sum of these two, counted in doubles. */
INLINE uint64_t row_offset(uint64_t i) {
  return i / WIDTH * (i / WIDTH + 1) / 2 * WIDTH * WIDTH + i % WIDTH;
}
INLINE uint64_t column_offset(uint64_t j) { return j * WIDTH; }

INLINE double *entry_at(const Tiled *matrix, uint64_t i, uint64_t j) {
  return (double *)matrix->tiles + row_offset(MAX(i, j)) + column_offset(MIN(i, j));
}

/* Factors a diagonal tile, and leaves 1 / L_cc in `inverses`. Returns whether it is definite. */
static int factor_tile(Square *tile, double *inverses) {
  FOR(c, WIDTH) {
    if (!(tile->column[c][c] > 0))
      return 0;
    tile->column[c] *= inverses[c] = 1 / sqrt(tile->column[c][c]);
    FOR_RANGE(d, c + 1, WIDTH) tile->column[d] -= tile->column[c] * tile->column[c][d];
  }
  return 1;
}

/* tile = tile L'⁻¹ */
INLINE void solve_tile(const Square *L, const double *inverses, Square *restrict tile) {
  Square own = *tile;
  FOR(c, WIDTH) {
    own.column[c] *= inverses[c];
    FOR_RANGE(d, c + 1, WIDTH)
      own.column[d] -= own.column[c] * ((const double *)(L->column + c))[d];
  }
  *tile = own;
}

/* target -= left right' */
INLINE void subtract_product(const Square *left, const Square *right, Square *restrict target) {
  wide sums[WIDTH];
  FOR(d, WIDTH) sums[d] = target->column[d];
  FOR(c, WIDTH)
    FOR(d, WIDTH) sums[d] -= left->column[c] * ((const double *)(right->column + c))[d];
  FOR(d, WIDTH) target->column[d] = sums[d];
}

/* A partial Cholesky factorisation. Returns whether it succeeds. `rows` has room for a column. */
static int eliminate_tiles(const Tiled *matrix, int32_t *rows) {
  FOR(k, matrix->num_eliminated) {
    double inverses[WIDTH];
    Square *L = tile_at(matrix, k, k);
    if (!factor_tile(L, inverses))
      return 0;
    int64_t count = 0;
    FOR_RANGE(i, k + 1, matrix->size) {
      if (!matrix->is_used[in_triangle(i, k)])
        continue;
      Square *left = matrix->tiles + in_triangle(i, k);
      solve_tile(L, inverses, left);
      rows[count++] = i;
      FOR(m, count)
        subtract_product(left, matrix->tiles + in_triangle(rows[m], k),
                         tile_at(matrix, i, rows[m]));
    }
  }
  return 1;
}

/* The cells of one element that touch its globs. */
typedef struct {
  int64_t num_cells, cell_size;
  const int32_t *dofmap;
  const double *matrices;
  int32_t *glob_of, *member; /* by dof: its glob or -1, and its position there */
  int32_t *place;            /* by dof, in the present slab's matrix. It is -1 between slabs. */
  int32_t *num_slabs;        /* by cell */
  int32_t *first_link;       /* by glob, counting from 1: a list of its cells, in rising order */
  int32_t *links;            /* (link, 2): a cell, and the next link or 0 */
} SlabCells;

#define FOR_CELLS(cell, glob)                                                                      \
  for (int32_t link = cells->first_link[glob], cell; link && (cell = cells->links[2 * link], 1);   \
       link = cells->links[2 * link + 1])
#define DOF(cell, i) cells->dofmap[(cell) * cells->cell_size + (i)]

/* Lists the cells of each glob, and adds their matrices to its triangle of K_g. */
static void link_cells(const SlabCells *cells, const uint8_t *has_slab, double *const *triangles) {
  int64_t n = cells->cell_size, count = 0;
  for (int32_t cell = cells->num_cells - 1; cell >= 0; cell--) {
    const double *A = cells->matrices + cell * (n * (n + 1) / 2);
    cells->num_slabs[cell] = 0;
    FOR(i, n) {
      int32_t glob = cells->glob_of[DOF(cell, i)];
      if (glob < 0)
        continue;
      FOR(j, i + 1)
        if (cells->glob_of[DOF(cell, j)] == glob)
          triangles[glob][in_triangle(cells->member[DOF(cell, i)], cells->member[DOF(cell, j)])] +=
              A[in_triangle(i, j)];
      int32_t *first = cells->first_link + glob;
      if (has_slab[glob] && (!*first || cells->links[2 * *first] != cell)) {
        cells->links[2 * ++count] = cell;
        cells->links[2 * count + 1] = *first;
        *first = count;
        cells->num_slabs[cell]++;
      }
    }
  }
}

/* Gives places from `next` on to the dofs of a slab, those of its glob or the others. */
static int64_t number_dofs(const SlabCells *cells, int32_t glob, int is_kept, int64_t next) {
  FOR_CELLS(cell, glob)
  FOR(i, cells->cell_size)
    if (cells->place[DOF(cell, i)] < 0 && (cells->glob_of[DOF(cell, i)] == glob) == is_kept)
      cells->place[DOF(cell, i)] = next++;
  return next;
}

static void add_cells(const SlabCells *cells, int32_t glob, const Tiled *matrix) {
  int64_t n = cells->cell_size;
  uint64_t rows[n], columns[n];
  double *restrict entries = (double *)matrix->tiles;
  uint8_t *restrict is_used = matrix->is_used;
  FOR_CELLS(cell, glob) {
    const double *A = cells->matrices + cell * (n * (n + 1) / 2);
    double weight = 1.0 / cells->num_slabs[cell];
    FOR(i, n) {
      rows[i] = row_offset(cells->place[DOF(cell, i)]);
      columns[i] = column_offset(cells->place[DOF(cell, i)]);
      FOR(j, i + 1) {
        uint64_t at = MAX(rows[i], rows[j]) + MIN(columns[i], columns[j]);
        entries[at] += weight * *A++;
        is_used[at / (WIDTH * WIDTH)] = 1;
      }
    }
  }
}

/* Empties the matrix for its new size. Returns whether there is memory for it. */
static int clear(Tiled *matrix) {
  int64_t count = matrix->size * (matrix->size + 1) / 2;
  if (count > matrix->capacity) {
    free(matrix->tiles);
    matrix->capacity = count;
    matrix->tiles = aligned_alloc(64, count * sizeof(Square) + (count / 64 + 1) * 64);
  }
  if (!matrix->tiles)
    return 0;
  memset(matrix->tiles, 0, count * sizeof(Square));
  matrix->is_used = memset(matrix->tiles + matrix->capacity, 0, count);
  return 1;
}

/* Writes the triangle N of a glob with these dofs. A slab that is not positive leaves it zero. */
static int64_t condense_slab(const SlabCells *cells, int32_t glob, const int32_t *dofs,
                             int64_t size, Tiled *matrix, int32_t *rows, double *N) {
  int64_t num_others = number_dofs(cells, glob, 0, 0);
  matrix->num_eliminated = (num_others + WIDTH - 1) / WIDTH;
  int64_t end = number_dofs(cells, glob, 1, WIDTH * matrix->num_eliminated);
  matrix->size = (end + WIDTH - 1) / WIDTH;
  if (!clear(matrix))
    return OUT_OF_MEMORY;
  add_cells(cells, glob, matrix);
  FOR(i, WIDTH * matrix->num_eliminated)
    *entry_at(matrix, i, i) = i < num_others ? (1 + SHIFT) * *entry_at(matrix, i, i) : 1;
  if (eliminate_tiles(matrix, rows))
    FOR(i, size)
      FOR(j, i + 1) *N++ = *entry_at(matrix, cells->place[dofs[i]], cells->place[dofs[j]]);
  FOR_CELLS(cell, glob)
  FOR(i, cells->cell_size) cells->place[DOF(cell, i)] = -1;
  return 0;
}

/* Element e has the rows of `members` from first_glob[e] on, each with the dofs of one glob.
 * `matrices` is (element, cell, lower triangle). The two results have a lower triangle for each
 * row, and start as zeros. */
int64_t condense_slabs(int64_t num_elements, int64_t num_cells, int64_t cell_size,
                       const int32_t *dofmap, int64_t num_dofs, const double *matrices,
                       const int64_t *first_glob, const Sparse *members, const uint8_t *has_slab,
                       double *dirichlet_matrix, double *neumann_matrix) {
  SCRATCH(int32_t, glob_of, num_dofs);
  SCRATCH(int32_t, member, num_dofs);
  SCRATCH(int32_t, place, num_dofs);
  SCRATCH(int32_t, rows, num_dofs + 2);
  SCRATCH(int32_t, num_slabs, num_cells);
  SCRATCH(int32_t, first_link, members->num_rows);
  SCRATCH(int32_t, links, 2 * (num_cells * cell_size + 1));
  SCRATCH(double *, triangles, members->num_rows);
  SlabCells cells = {num_cells, cell_size, dofmap,    matrices,   glob_of,
                     member,    place,     num_slabs, first_link, links};
  Tiled matrix = {0};
  int64_t outcome = 0, next = 0;
  FOR(e, num_elements) {
    FOR(dof, num_dofs) glob_of[dof] = place[dof] = -1;
    FOR_RANGE(glob, first_glob[e], first_glob[e + 1]) {
      const int32_t *dofs = members->columns + members->starts[glob];
      int64_t size = members->starts[glob + 1] - members->starts[glob];
      FOR(i, size) glob_of[dofs[i]] = glob, member[dofs[i]] = i;
      triangles[glob] = dirichlet_matrix + next;
      next += size * (size + 1) / 2;
    }
    link_cells(&cells, has_slab, triangles);
    FOR_RANGE(glob, first_glob[e], first_glob[e + 1])
      if (has_slab[glob] && !outcome)
        outcome = condense_slab(&cells, glob, members->columns + members->starts[glob],
                                members->starts[glob + 1] - members->starts[glob], &matrix, rows,
                                neumann_matrix + (triangles[glob] - dirichlet_matrix));
    cells.matrices += num_cells * (cell_size * (cell_size + 1) / 2);
  }
  free(matrix.tiles);
  return outcome;
}
