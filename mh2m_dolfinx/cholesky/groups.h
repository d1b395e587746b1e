/* The triangular solves of panels.h, for several loads at a time.
 *
 * A vector holds GROUP loads side by side, so that each entry of L is read once for all. */
#pragma once
#include "panels.h"

#ifndef GROUP
#define GROUP 4
#endif
#define GROUP_ROWS (12 / GROUP)

INLINE void push_group(int64_t num_rows, int64_t width, const lanes *panel, const int32_t *rows,
                       const lanes *own, lanes *y) {
  lanes sum[GROUP_ROWS][GROUP];
  FOR(r, num_rows)
    FOR(g, GROUP) sum[r][g] = y[GROUP * rows[r] + g];
  FOR(k, width)
    FOR(g, GROUP)
      FOR(r, num_rows) sum[r][g] -= panel[r * width + k] * own[GROUP * k + g];
  FOR(r, num_rows)
    FOR(g, GROUP) y[GROUP * rows[r] + g] = sum[r][g];
}

/* As solve_lower, for a GROUP of loads. */
static inline void lower_group(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  FOR(s, symbolic->num_factored) {
    const lanes *panel = L + symbolic->first_value[s];
    const int32_t *rows = PANEL_ROWS(s);
    lanes *own = y + GROUP * symbolic->first_column[s];
    int64_t width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), i;
    for (i = 0; i < width; i++) {
      lanes sum[GROUP];
      FOR(g, GROUP) sum[g] = own[GROUP * i + g];
      FOR(k, i)
        FOR(g, GROUP) sum[g] -= panel[i * width + k] * own[GROUP * k + g];
      FOR(g, GROUP) own[GROUP * i + g] = sum[g] * panel[i * width + i];
    }
    for (; i + GROUP_ROWS <= height; i += GROUP_ROWS)
      push_group(GROUP_ROWS, width, panel + i * width, rows + i, own, y);
    for (; i < height; i++) push_group(1, width, panel + i * width, rows + i, own, y);
  }
}

/* Subtracts from some columns of a panel what the rows below it give. */
INLINE void pull_group(int64_t num_columns, int64_t width, int64_t height, const lanes *columns,
                       const int32_t *rows, const lanes *y, lanes *own) {
  lanes sum[GROUP_ROWS][GROUP];
  FOR(c, num_columns)
    FOR(g, GROUP) sum[c][g] = own[GROUP * c + g];
  FOR_RANGE(i, width, height)
    FOR(g, GROUP)
      FOR(c, num_columns) sum[c][g] -= columns[i * width + c] * y[GROUP * rows[i] + g];
  FOR(c, num_columns)
    FOR(g, GROUP) own[GROUP * c + g] = sum[c][g];
}

/* As solve_upper, for a GROUP of loads. */
static inline void upper_group(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  for (int64_t s = symbolic->num_factored - 1; s >= 0; s--) {
    const lanes *panel = L + symbolic->first_value[s];
    lanes *own = y + GROUP * symbolic->first_column[s];
    int64_t width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), k = 0;
    for (; k + GROUP_ROWS <= width; k += GROUP_ROWS)
      pull_group(GROUP_ROWS, width, height, panel + k, PANEL_ROWS(s), y, own + GROUP * k);
    for (; k < width; k++)
      pull_group(1, width, height, panel + k, PANEL_ROWS(s), y, own + GROUP * k);
    while (k--) {
      lanes sum[GROUP];
      FOR(g, GROUP) sum[g] = own[GROUP * k + g];
      for (int64_t i = width - 1; i > k; i--)
        FOR(g, GROUP) sum[g] -= panel[i * width + k] * own[GROUP * i + g];
      FOR(g, GROUP) own[GROUP * k + g] = sum[g] * panel[k * width + k];
    }
  }
}
