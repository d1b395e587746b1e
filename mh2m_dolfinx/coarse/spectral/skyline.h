/* Symmetric matrices by columns. Each holds the rows from its diagonal down to a last one, which is
 * no higher than that of the column before. */
#pragma once
#include "lanes.h"

#define COLUMN_HEIGHT(j) (matrix.starts[(j) + 1] - matrix.starts[j])
/* Factors that grow by more than this have lost too many digits to prove anything. */
#define MAX_GROWTH 1e6
/* Columns of these heights are eliminated several at a time. */
enum { PANEL = 8, LOW_COLUMN = 3 * PANEL, HIGH_COLUMN = 512 };

INLINE double dot(int64_t n, const double *left, const double *right) {
  wide sums = {0};
  int64_t whole = n / WIDTH;
  FOR(v, whole) sums += ((const wide *)left)[v] * ((const wide *)right)[v];
  double sum = 0;
  FOR(l, WIDTH) sum += sums[l];
  FOR_RANGE(i, whole * WIDTH, n) sum += left[i] * right[i];
  return sum;
}

/* Eliminates column j from the columns before `end`. Returns whether no update is too large. */
INLINE int eliminate_column(Skyline matrix, int64_t j, int64_t end, const double *scale) {
  double *restrict column = matrix.values + matrix.starts[j], inverse = 1 / column[0];
  int64_t height = COLUMN_HEIGHT(j), is_stable = 1;
  FOR_RANGE(i, 1, MIN(height, end - j)) {
    double factor = column[i] * inverse, *restrict target = matrix.values + matrix.starts[j + i];
    FOR(k, height - i) target[k] -= factor * column[i + k];
  }
  FOR_RANGE(i, 1, scale ? height : 0)
    is_stable &= fabs(column[i] * inverse * column[i]) <= MAX_GROWTH * scale[j + i];
  column[0] = inverse;
  FOR_RANGE(i, 1, height) column[i] *= inverse;
  return is_stable;
}

/* Updates the later columns by the PANEL columns from j on, which have been eliminated from each
 * other. Each entry is then read once for all of them. */
static void update_by_panel(Skyline matrix, int64_t j) {
  int64_t first = j + PANEL, height = COLUMN_HEIGHT(first - 1) - 1;
  double L[PANEL][HIGH_COLUMN], pivots[PANEL];
  FOR(c, PANEL) {
    const double *column = matrix.values + matrix.starts[j + c];
    int64_t count = MAX(COLUMN_HEIGHT(j + c) - (PANEL - c), 0);
    pivots[c] = 1 / column[0];
    memcpy(L[c], column + PANEL - c, count * sizeof(double));
    memset(L[c] + count, 0, (height - count) * sizeof(double));
  }
  /* Counted from the last row, the registers hold the same rows of L for all columns. */
  int64_t end = height;
  for (; end >= WIDTH; end -= WIDTH) {
    wide rows[PANEL];
    FOR(c, PANEL) rows[c] = *(const wide *)(L[c] + end - WIDTH) * pivots[c];
    FOR(i, end) {
      wide sum = {0};
      FOR(c, PANEL) sum += rows[c] * L[c][i];
      double *target = matrix.values + matrix.starts[first + i] + end - WIDTH - i;
      if (i <= end - WIDTH)
        *(wide *)target -= sum;
      else
        FOR_RANGE(l, i + WIDTH - end, WIDTH) target[l] -= sum[l];
    }
  }
  FOR(i, end)
    FOR_RANGE(k, i, end) {
      double sum = 0;
      FOR(c, PANEL) sum += L[c][k] * pivots[c] * L[c][i];
      matrix.values[matrix.starts[first + i] + k - i] -= sum;
    }
}

/* Factors A = L D L' in place, without pivoting, and leaves 1 / D on the diagonal. Returns the
 * number of negative pivots, which is that of negative eigenvalues. If `scale` is given, returns -1
 * when an update exceeds MAX_GROWTH times it. */
static inline int64_t factor_signed(Skyline matrix, const double *scale) {
  int64_t negatives = 0, is_stable = 1;
  for (int64_t j = 0, width; j < matrix.size; j += width) {
    int is_panel = COLUMN_HEIGHT(j) >= LOW_COLUMN && COLUMN_HEIGHT(j + PANEL - 1) <= HIGH_COLUMN;
    width = is_panel ? PANEL : 1;
    FOR_RANGE(k, j, j + width) {
      negatives += !(matrix.values[matrix.starts[k]] > 0);
      is_stable &= eliminate_column(matrix, k, is_panel ? j + PANEL : matrix.size, scale);
    }
    if (is_panel)
      update_by_panel(matrix, j);
  }
  return is_stable ? negatives : -1;
}

/* X = (L D L')⁻¹ loads, for blocks of the shape (row, stride). */
static inline void solve_block(Skyline matrix, int64_t stride, const wide *loads, wide *X) {
  memcpy(X, loads, matrix.size * stride * sizeof(wide));
  for (wide *x = X; x < X + stride; x++) {
    FOR(j, matrix.size) {
      const double *column = matrix.values + matrix.starts[j];
      wide known = x[j * stride];
      FOR_RANGE(i, 1, COLUMN_HEIGHT(j)) x[(j + i) * stride] -= column[i] * known;
      x[j * stride] = known * column[0];
    }
    for (int64_t j = matrix.size - 1; j >= 0; j--) {
      const double *column = matrix.values + matrix.starts[j];
      /* Several sums hide the latency of each. */
      wide sums[4] = {x[j * stride]};
      int64_t i = COLUMN_HEIGHT(j) - 1;
      for (; i >= 4; i -= 4)
        FOR(k, 4) sums[k] -= column[i - k] * x[(j + i - k) * stride];
      for (; i > 0; i--) sums[0] -= column[i] * x[(j + i) * stride];
      x[j * stride] = sums[0] + (sums[1] + sums[2] + sums[3]);
    }
  }
}

static inline void multiply_block(Skyline matrix, int64_t stride, const wide *X, wide *products) {
  memset(products, 0, matrix.size * stride * sizeof(wide));
  FOR(v, stride)
    FOR(j, matrix.size) {
      const double *column = matrix.values + matrix.starts[j];
      wide own = X[j * stride + v], sum = column[0] * own;
      FOR_RANGE(i, 1, COLUMN_HEIGHT(j)) {
        if (column[i] == 0)
          continue;
        sum += column[i] * X[(j + i) * stride + v];
        products[(j + i) * stride + v] += column[i] * own;
      }
      products[j * stride + v] += sum;
    }
}
