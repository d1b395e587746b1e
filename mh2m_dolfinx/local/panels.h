/* Triangular solves with a supernodal factor L, LANES at a time.
 *
 * A supernode is a row-major panel, with the inverse pivots on its diagonal. */
#pragma once
#include "lanes.h"

#define PANEL_WIDTH(s) (symbolic->first_column[(s) + 1] - symbolic->first_column[s])
#define PANEL_HEIGHT(s) (symbolic->first_row[(s) + 1] - symbolic->first_row[s])
#define PANEL_ROWS(s) (symbolic->rows + symbolic->first_row[s])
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

/* y = L⁻¹ y on the eliminated unknowns. The kept ones lose W times that. */
static inline void solve_lower(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  FOR(s, symbolic->num_factored) {
    const lanes *panel = L + symbolic->first_value[s];
    const int32_t *rows = PANEL_ROWS(s);
    lanes *own = y + symbolic->first_column[s];
    int64_t width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), i;
    if (width == 1) {
      lanes value = own[0] *= panel[0];
      for (i = 1; i < height; i++) y[rows[i]] -= panel[i] * value;
      continue;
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
}

/* The transpose of solve_lower. */
static inline void solve_upper(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  for (int64_t s = symbolic->num_factored - 1; s >= 0; s--) {
    const lanes *panel = L + symbolic->first_value[s];
    const int32_t *rows = PANEL_ROWS(s);
    lanes *own = y + symbolic->first_column[s];
    int64_t width = PANEL_WIDTH(s), i = PANEL_HEIGHT(s);
    if (width == 1) {
      lanes sum = own[0];
      while (--i) sum -= panel[i] * y[rows[i]];
      own[0] = sum * panel[0];
      continue;
    }
    for (; i - SOLVE_ROWS >= width; i -= SOLVE_ROWS)
      pull_rows(SOLVE_ROWS, width, panel + (i - SOLVE_ROWS) * width, rows + i - SOLVE_ROWS, y, own);
    for (; i > width; i--) pull_rows(1, width, panel + (i - 1) * width, rows + i - 1, y, own);
    while (i--) {
      lanes value = own[i] *= panel[i * width + i];
      FOR(k, i) own[k] -= panel[i * width + k] * value;
    }
  }
}
