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
  Square *tiles;
  uint8_t *is_used;
} Tiled;

INLINE Square *tile_at(const Tiled *matrix, int64_t i, int64_t j) {
  int64_t at = in_triangle(i, j);
  if (!matrix->is_used[at]) {
    matrix->is_used[at] = 1;
    matrix->tiles[at] = (Square){0};
  }
  return matrix->tiles + at;
}

INLINE double *entry_at(const Tiled *matrix, uint64_t i, uint64_t j) {
  uint64_t row = MAX(i, j), column = MIN(i, j);
  Square *tile = tile_at(matrix, row / WIDTH, column / WIDTH);
  return (double *)(tile->column + column % WIDTH) + row % WIDTH;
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
    FOR_RANGE(d, c + 1, WIDTH) own.column[d] -= own.column[c] * ((const double *)(L->column + c))[d];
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
        subtract_product(left, matrix->tiles + in_triangle(rows[m], k), tile_at(matrix, i, rows[m]));
    }
  }
  return 1;
}

/* The slab cells of one element, and their slabs. */
typedef struct {
  int64_t num_cells, cell_size;
  const int32_t *dofmap;
  const double *matrices;
  int32_t *slab_of;  /* by dof, or -1 */
  int32_t *slabs;    /* (cell, cell_size): the distinct ones of each cell */
  int32_t *num_held; /* by cell, how many those are */
  int32_t *place;    /* by dof, in the present slab's matrix. It is -1 between slabs. */
} SlabCells;

static void find_slabs(const SlabCells *cells) {
  FOR(cell, cells->num_cells) {
    int32_t *own = cells->slabs + cell * cells->cell_size, count = 0;
    FOR(i, cells->cell_size) {
      int32_t slab = cells->slab_of[cells->dofmap[cell * cells->cell_size + i]], is_new = slab >= 0;
      FOR(k, count) is_new &= own[k] != slab;
      own[count] = slab;
      count += is_new;
    }
    cells->num_held[cell] = count;
  }
}

/* Lists the cells of a slab, and returns their number. */
static int64_t list_cells(const SlabCells *cells, int32_t slab, int32_t *chosen) {
  int64_t count = 0;
  FOR(cell, cells->num_cells)
    FOR(k, cells->num_held[cell])
      if (cells->slabs[cell * cells->cell_size + k] == slab)
        chosen[count++] = cell;
  return count;
}

/* Gives places from `next` on to the dofs of some cells, those of the glob or the others. */
static int64_t number_dofs(const SlabCells *cells, int32_t slab, int is_kept, const int32_t *chosen,
                           int64_t count, int64_t next) {
  FOR(c, count)
    FOR(i, cells->cell_size) {
      int32_t dof = cells->dofmap[chosen[c] * cells->cell_size + i];
      if (cells->place[dof] < 0 && (cells->slab_of[dof] == slab) == is_kept)
        cells->place[dof] = next++;
    }
  return next;
}

static void add_cells(const SlabCells *cells, const int32_t *chosen, int64_t count,
                      const Tiled *matrix) {
  int64_t n = cells->cell_size;
  int32_t places[n];
  FOR(c, count) {
    const double *A = cells->matrices + chosen[c] * (n * (n + 1) / 2);
    double weight = 1.0 / cells->num_held[chosen[c]];
    FOR(i, n) places[i] = cells->place[cells->dofmap[chosen[c] * n + i]];
    FOR(i, n)
      FOR(j, i + 1) *entry_at(matrix, places[i], places[j]) += weight * *A++;
  }
}

/* Memory that grows as the slabs need it. */
static int reserve(Tiled *matrix, int64_t *capacity) {
  int64_t count = matrix->size * (matrix->size + 1) / 2;
  if (count > *capacity) {
    free(matrix->tiles);
    matrix->tiles = aligned_alloc(64, (*capacity = count) * sizeof(Square) + (count / 64 + 1) * 64);
  }
  if (matrix->tiles)
    matrix->is_used = memset(matrix->tiles + *capacity, 0, count);
  return matrix->tiles != NULL;
}

/* Element e has the slabs from first_slab[e] on. Row g of `members` has the dofs of slab g's glob.
 * `matrices` is (element, cell, lower triangle), and `energies` gets a lower triangle for each slab.
 * A slab that is not positive gets zero, which is a lower bound too. */
int64_t condense_slabs(int64_t num_elements, int64_t num_cells, int64_t cell_size,
                       const int32_t *dofmap, int64_t num_dofs, const double *matrices,
                       const int64_t *first_slab, const Sparse *members, double *energies) {
  SCRATCH(int32_t, by_dof, 3 * num_dofs + 2);
  SCRATCH(int32_t, by_cell, (2 + cell_size) * num_cells);
  int32_t *rows = by_dof + 2 * num_dofs, *chosen = by_cell + (1 + cell_size) * num_cells;
  SlabCells cells = {num_cells, cell_size,           dofmap,  matrices,
                     by_dof,    by_cell + num_cells, by_cell, by_dof + num_dofs};
  Tiled matrix = {0};
  int64_t capacity = 0;
  FOR(e, num_elements) {
    FOR(dof, num_dofs) cells.slab_of[dof] = cells.place[dof] = -1;
    FOR_RANGE(slab, first_slab[e], first_slab[e + 1])
      FOR_RANGE(k, members->starts[slab], members->starts[slab + 1])
        cells.slab_of[members->columns[k]] = slab;
    find_slabs(&cells);
    FOR_RANGE(slab, first_slab[e], first_slab[e + 1]) {
      int64_t count = list_cells(&cells, slab, chosen);
      int64_t num_others = number_dofs(&cells, slab, 0, chosen, count, 0);
      matrix.num_eliminated = (num_others + WIDTH - 1) / WIDTH;
      int64_t end = number_dofs(&cells, slab, 1, chosen, count, WIDTH * matrix.num_eliminated);
      matrix.size = (end + WIDTH - 1) / WIDTH;
      if (!reserve(&matrix, &capacity))
        return OUT_OF_MEMORY;
      add_cells(&cells, chosen, count, &matrix);
      FOR(i, WIDTH * matrix.num_eliminated)
        *entry_at(&matrix, i, i) = i < num_others ? (1 + SHIFT) * *entry_at(&matrix, i, i) : 1;
      int is_positive = eliminate_tiles(&matrix, rows);

      const int32_t *glob = members->columns + members->starts[slab];
      FOR(i, members->starts[slab + 1] - members->starts[slab])
        FOR(j, i + 1)
          *energies++ = is_positive ? *entry_at(&matrix, cells.place[glob[i]], cells.place[glob[j]]) : 0;
      FOR(c, count)
        FOR(i, cell_size) cells.place[dofmap[chosen[c] * cell_size + i]] = -1;
    }
    cells.matrices += num_cells * (cell_size * (cell_size + 1) / 2);
  }
  free(matrix.tiles);
  return 0;
}
