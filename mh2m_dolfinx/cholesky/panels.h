/* Triangular solves with a supernodal factor L, LANES at a time.
 *
 * A supernode is a row-major panel, with the inverse pivots on its diagonal. */
#pragma once
#include "lanes.h"

#define PANEL_WIDTH(s) (symbolic->first_column[(s) + 1] - symbolic->first_column[s])
#define PANEL_HEIGHT(s) (symbolic->first_row[(s) + 1] - symbolic->first_row[s])
#define PANEL_ROWS(s) (symbolic->rows + symbolic->first_row[s])
/* A full panel of a band has a known width and successive rows, which the compiler can use. */
#define IS_BAND(s) (LANES == 1 && symbolic->is_band && PANEL_WIDTH(s) == BAND_WIDTH)
#define FACTOR_SIZE (symbolic->first_value[symbolic->num_factored])

/* Several rows at a time hide the latency of each sum. */
#define SOLVE_ROWS 4

INLINE void push_rows(int64_t count, int64_t width, const lanes *panel, const int32_t *rows,
                      const lanes *own, lanes *y) {
  lanes sum[SOLVE_ROWS];
  FOR(r, count) sum[r] = y[rows[r]];
  FOR(k, width)
    FOR(r, count) sum[r] -= panel[r * width + k] * own[k];
  FOR(r, count) y[rows[r]] = sum[r];
}

INLINE void pull_rows(int64_t count, int64_t width, const lanes *panel, const int32_t *rows,
                      const lanes *y, lanes *own) {
  lanes known[SOLVE_ROWS];
  FOR(r, count) known[r] = y[rows[r]];
  FOR(k, width) {
    lanes sum = own[k];
    FOR(r, count) sum -= panel[r * width + k] * known[r];
    own[k] = sum;
  }
}

/* One panel of a band and y from its first column on. The registers hold parts of rows. */
enum { BAND_VECTORS = BAND_WIDTH / WIDTH, ROWS_AHEAD = 32 };

INLINE void lower_band(const double *restrict panel, int64_t height, double *restrict y) {
  FOR(i, BAND_WIDTH) {
    double sum = y[i];
    __builtin_prefetch(panel + (i + ROWS_AHEAD) * BAND_WIDTH);
    FOR(k, i) sum -= panel[i * BAND_WIDTH + k] * y[k];
    y[i] = sum * panel[i * BAND_WIDTH + i];
  }
  wide own[BAND_VECTORS];
  FOR(k, BAND_WIDTH) own[k / WIDTH][k % WIDTH] = y[k];
  FOR_RANGE(i, BAND_WIDTH, height) {
    const wide *row = (const wide *)panel + i * BAND_VECTORS;
    __builtin_prefetch(row + ROWS_AHEAD * BAND_VECTORS);
    wide sums = row[0] * own[0];
    FOR_RANGE(v, 1, BAND_VECTORS) sums += row[v] * own[v];
    double even = sums[0], odd = sums[1];
    for (int64_t l = 2; l < WIDTH; l += 2) even += sums[l], odd += sums[l + 1];
    y[i] -= even + odd;
  }
}

INLINE void upper_band(const double *restrict panel, int64_t height, double *restrict y) {
  wide sums[BAND_VECTORS] = {0};
  for (int64_t i = height - 1; i >= BAND_WIDTH; i--)
    FOR(v, BAND_VECTORS) sums[v] += ((const wide *)panel)[i * BAND_VECTORS + v] * y[i];
  double own[BAND_WIDTH];
  FOR(k, BAND_WIDTH) own[k] = y[k] - sums[k / WIDTH][k % WIDTH];
  for (int64_t i = BAND_WIDTH - 1; i >= 0; i--) {
    y[i] = own[i] * panel[i * BAND_WIDTH + i];
    FOR(k, i) own[k] -= panel[i * BAND_WIDTH + k] * y[i];
  }
}

INLINE void lower_panel(const SymbolicFactor *symbolic, int64_t s, const lanes *L, lanes *y) {
  const lanes *panel = L + symbolic->first_value[s];
  const int32_t *rows = PANEL_ROWS(s);
  lanes *own = y + symbolic->first_column[s];
  int64_t width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), i;
  if (IS_BAND(s))
    return lower_band((const double *)panel, height, (double *)own);
  if (width == 1) {
    lanes value = own[0] *= panel[0];
    for (i = 1; i < height; i++) y[rows[i]] -= panel[i] * value;
    return;
  }
  for (i = 0; i < width; i++) {
    lanes sum = own[i];
    FOR(k, i) sum -= panel[i * width + k] * own[k];
    own[i] = sum * panel[i * width + i];
  }
  for (; i + SOLVE_ROWS <= height; i += SOLVE_ROWS)
    push_rows(SOLVE_ROWS, width, panel + i * width, rows + i, own, y);
  for (; i < height; i++) push_rows(1, width, panel + i * width, rows + i, own, y);
}

INLINE void upper_panel(const SymbolicFactor *symbolic, int64_t s, const lanes *L, lanes *y) {
  const lanes *panel = L + symbolic->first_value[s];
  const int32_t *rows = PANEL_ROWS(s);
  lanes *own = y + symbolic->first_column[s];
  int64_t width = PANEL_WIDTH(s), i = PANEL_HEIGHT(s);
  if (IS_BAND(s))
    return upper_band((const double *)panel, i, (double *)own);
  if (width == 1) {
    lanes sum = own[0];
    while (--i) sum -= panel[i] * y[rows[i]];
    own[0] = sum * panel[0];
    return;
  }
  for (; i - SOLVE_ROWS >= width; i -= SOLVE_ROWS)
    pull_rows(SOLVE_ROWS, width, panel + (i - SOLVE_ROWS) * width, rows + i - SOLVE_ROWS, y, own);
  for (; i > width; i--) pull_rows(1, width, panel + (i - 1) * width, rows + i - 1, y, own);
  while (i--) {
    lanes value = own[i] *= panel[i * width + i];
    FOR(k, i) own[k] -= panel[i * width + k] * value;
  }
}

/* y = L⁻¹ y on the eliminated unknowns. The kept ones lose W times that. */
static inline void solve_lower(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  FOR(s, symbolic->num_factored) lower_panel(symbolic, s, L, y);
}

/* The transpose of solve_lower. */
static inline void solve_upper(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  for (int64_t s = symbolic->num_factored - 1; s >= 0; s--) upper_panel(symbolic, s, L, y);
}

static inline int is_zero(const lanes *x, int64_t count) {
  FOR(i, count)
    FOR(l, LANES)
      if (LANE(x[i], l) != 0)
        return 0;
  return 1;
}
