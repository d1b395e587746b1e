/* Partial supernodal Cholesky of matrices with one pattern, LANES at a time.
 *
 * The leading unknowns are eliminated, which leaves the Schur complement in the trailing
 * block. A supernode is a row-major panel, with the inverse pivots on its diagonal. */
#include "lanes.h"

/* As many sums as fit in the vector registers. */
#define TILE_ROWS 4
#define TILE_COLUMNS (LANES == 8 ? 4 : 3)

static inline lanes row_product(const Sparse *matrix, int64_t row, const lanes *x) {
  lanes sum = {0};
  for (int64_t k = matrix->starts[row]; k < matrix->starts[row + 1]; k++)
    sum += matrix->values[k] * x[matrix->columns[k]];
  return sum;
}

static void multiply(const Sparse *matrix, const lanes *x, lanes *y) {
  FOR(row, matrix->num_rows) y[row] = row_product(matrix, row, x);
}

/* Subtracts source[begin:] source[begin:end]' from the target panel. */
static inline void update(const lanes *source, int64_t width, const int64_t *rows, int64_t height,
                          int64_t begin, int64_t end, lanes *target, const int64_t *row_offset) {
  if (width == 1) {
    for (int64_t i = begin; i < height; i++)
      for (int64_t j = begin; j < MIN(i + 1, end); j++)
        target[row_offset[rows[i]] + rows[j]] -= source[i] * source[j];
    return;
  }
  for (int64_t i = begin; i < height; i += TILE_ROWS) {
    const lanes *a[TILE_ROWS], *b[TILE_COLUMNS];
    FOR(r, TILE_ROWS) a[r] = source + MIN(i + r, height - 1) * width;
    for (int64_t j = begin; j < MIN(i + TILE_ROWS, end); j += TILE_COLUMNS) {
      lanes sum[TILE_ROWS][TILE_COLUMNS];
      FOR(c, TILE_COLUMNS) b[c] = source + MIN(j + c, end - 1) * width;
      FOR(r, TILE_ROWS) FOR(c, TILE_COLUMNS) sum[r][c] = a[r][0] * b[c][0];
      for (int64_t k = 1; k < width; k++)
        FOR(r, TILE_ROWS) FOR(c, TILE_COLUMNS) sum[r][c] += a[r][k] * b[c][k];
      FOR(r, TILE_ROWS) FOR(c, TILE_COLUMNS)
        if (i + r < height && j + c < end)
          target[row_offset[rows[i + r]] + rows[j + c]] -= sum[r][c];
    }
  }
}

static inline void solve_rows(const lanes *panel, int64_t width, lanes *rows, int64_t count,
                              int64_t num_columns) {
  FOR(j, num_columns) {
    lanes sum[TILE_ROWS];
    FOR(r, count) sum[r] = rows[r * width + j];
    FOR(k, j) FOR(r, count) sum[r] -= rows[r * width + k] * panel[j * width + k];
    FOR(r, count) rows[r * width + j] = sum[r] * panel[j * width + j];
  }
}

/* A pivot that is not positive leaves a value that is not finite on the diagonal. */
static void factor_panel(lanes *panel, int64_t width, int64_t height, lanes *pivot_sum) {
  FOR(i, width) {
    lanes *row = panel + i * width, pivot = row[i];
    solve_rows(panel, width, row, 1, i);
    FOR(k, i) pivot -= row[k] * row[k];
    FOR(l, LANES) pivot[l] = sqrt(pivot[l]);
    *pivot_sum += row[i] = 1 / pivot;
  }
  int64_t i = width;
  for (; i + TILE_ROWS <= height; i += TILE_ROWS)
    solve_rows(panel, width, panel + i * width, TILE_ROWS, width);
  for (; i < height; i++)
    solve_rows(panel, width, panel + i * width, 1, width);
}

#define WIDTH(s) (symbolic->first_column[(s) + 1] - symbolic->first_column[s])
#define HEIGHT(s) (symbolic->first_row[(s) + 1] - symbolic->first_row[s])
#define ROWS(s) (symbolic->rows + symbolic->first_row[s])

static lanes factor_pack(const SymbolicFactor *symbolic, lanes *L, int64_t *row_offset) {
  lanes pivot_sum = {0};
  FOR(t, symbolic->num_supernodes) {
    lanes *target = L + symbolic->first_value[t];
    FOR(i, HEIGHT(t)) row_offset[ROWS(t)[i]] = i * WIDTH(t) - symbolic->first_column[t];
    for (int64_t k = symbolic->first_update[t]; k < symbolic->first_update[t + 1]; k++) {
      const int64_t *u = symbolic->updates + 3 * k, s = u[0];
      update(L + symbolic->first_value[s], WIDTH(s), ROWS(s), HEIGHT(s), u[1], u[2], target,
             row_offset);
    }
    if (t < symbolic->num_factored)
      factor_panel(target, WIDTH(t), HEIGHT(t), &pivot_sum);
  }
  return pivot_sum;
}

/* matrices, factors: (pack, entry, lane). complements: (element, kept, kept). */
int64_t factor(const SymbolicFactor *symbolic, int64_t num_elements, int64_t num_entries, const lanes *matrices,
               lanes *factors, double *complements) {
  int64_t total = symbolic->first_value[symbolic->num_supernodes];
  int64_t stored = symbolic->first_value[symbolic->num_factored];
  int64_t kept = symbolic->size - symbolic->num_eliminated;
  lanes *L = new_lanes(total + symbolic->right_product->num_rows + symbolic->size);
  if (!L)
    return OUT_OF_MEMORY;
  lanes *KT = L + total;
  int64_t *row_offset = (int64_t *)(KT + symbolic->right_product->num_rows);
  FOR(pack, num_packs(num_elements)) {
    multiply(symbolic->right_product, matrices + pack * num_entries, KT);
    multiply(symbolic->left_product, KT, L);
    lanes breakdown = 0 * factor_pack(symbolic, L, row_offset);
    if (factors)
      memcpy(factors + pack * stored, L, stored * sizeof(lanes));
    FOR(l, MIN(LANES, num_elements - pack * LANES)) {
      double *S = complements + (pack * LANES + l) * kept * kept;
      for (int64_t t = symbolic->num_factored; t < symbolic->num_supernodes; t++) {
        int64_t first = symbolic->first_column[t] - symbolic->num_eliminated, width = WIDTH(t);
        FOR(i, HEIGHT(t)) FOR(j, MIN(i + 1, width))
          S[(first + i) * kept + first + j] = S[(first + j) * kept + first + i] =
              L[symbolic->first_value[t] + i * width + j][l];
      }
      S[0] += breakdown[l];
    }
  }
  free(L);
  return 0;
}

/* Eliminates from loads (element, node). Leaves interior (pack, eliminated, lane) for
 * substitute, and the condensed loads (element, kept). */
int64_t eliminate(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                  const double *loads, lanes *interior, double *condensed) {
  int64_t num_nodes = symbolic->basis->num_rows, n = symbolic->num_eliminated, kept = symbolic->size - n;
  lanes *y = new_lanes(symbolic->size + num_nodes);
  if (!y)
    return OUT_OF_MEMORY;
  lanes *F = y + symbolic->size;
  FOR(pack, num_packs(num_elements)) {
    FOR(l, LANES)
      FOR(i, num_nodes) F[i][l] = loads[element_in(pack, l, num_elements) * num_nodes + i];
    multiply(symbolic->basis_transposed, F, y);
    const lanes *row = factors + pack * symbolic->first_value[symbolic->num_factored];
    FOR(s, symbolic->num_factored) {
      lanes *own = y + symbolic->first_column[s];
      int64_t width = WIDTH(s);
      FOR(i, HEIGHT(s)) {
        lanes sum = y[ROWS(s)[i]];
        FOR(k, MIN(i, width)) sum -= row[k] * own[k];
        if (i < width)
          sum *= row[i];
        y[ROWS(s)[i]] = sum;
        row += width;
      }
    }
    memcpy(interior + pack * n, y, n * sizeof(lanes));
    FOR(l, MIN(LANES, num_elements - pack * LANES))
      FOR(i, kept) condensed[(pack * LANES + l) * kept + i] = y[n + i][l];
  }
  free(y);
  return 0;
}

/* Nodal values (element, node) from the kept unknowns (element, kept). */
int64_t substitute(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                   const lanes *interior, const double *known, double *values) {
  int64_t num_nodes = symbolic->basis->num_rows, n = symbolic->num_eliminated, kept = symbolic->size - n;
  lanes *y = new_lanes(symbolic->size + num_nodes);
  if (!y)
    return OUT_OF_MEMORY;
  lanes *u = y + symbolic->size;
  FOR(pack, num_packs(num_elements)) {
    memcpy(y, interior + pack * n, n * sizeof(lanes));
    FOR(l, LANES) FOR(i, kept) y[n + i][l] = known[element_in(pack, l, num_elements) * kept + i];
    const lanes *row = factors + (pack + 1) * symbolic->first_value[symbolic->num_factored];
    for (int64_t s = symbolic->num_factored - 1; s >= 0; s--) {
      lanes *own = y + symbolic->first_column[s];
      int64_t width = WIDTH(s);
      for (int64_t i = HEIGHT(s) - 1; i >= 0; i--) {
        row -= width;
        if (i < width)
          own[i] *= row[i];
        lanes value = y[ROWS(s)[i]];
        FOR(k, MIN(i, width)) own[k] -= row[k] * value;
      }
    }
    multiply(symbolic->basis, y, u);
    FOR(l, MIN(LANES, num_elements - pack * LANES))
      FOR(i, num_nodes) values[(pack * LANES + l) * num_nodes + i] = u[i][l];
  }
  free(y);
  return 0;
}
