/* Products with the dense matrices S of the elements. */
#include "lanes.h"

/* For each node i, with blocks s_i and S_ij: y_i = s_i x_i + the sum over j of S_ij (x_j - x_i),
 * which loses no digits to a translation. The row sums s for each component lie `stride` apart.
 * `own` has room for block_size vectors. Returns whether x is anywhere other than zero. */
INLINE int multiply(int64_t block_size, int64_t n, const double *restrict S,
                    const double *restrict s, int64_t stride, const double *restrict x,
                    double *restrict own, double *restrict y) {
  int64_t is_zero = 1, j = 0;
  FOR(i, n) is_zero &= x[i] == 0;
  FOR(i, n) y[i] = 0;
  if (is_zero)
    return 0;
  FOR(c, block_size)
    FOR(i, n) own[c * n + i] = x[twin(block_size, i, c)];
  for (; j + 4 <= n; j += 4)
    FOR(i, n) {
      double sum = y[i];
      FOR(k, 4) sum += S[(j + k) * n + i] * (x[j + k] - own[(j + k) % block_size * n + i]);
      y[i] = sum;
    }
  for (; j < n; j++)
    FOR(i, n) y[i] += S[j * n + i] * (x[j] - own[j % block_size * n + i]);
  FOR(c, s ? block_size : 0)
    FOR(i, n) y[i] += s[c * stride + i] * own[c * n + i];
  return 1;
}

static int multiply_element(const Blocks *blocks, int64_t e, const double *row_sums,
                            const double *x, double *work, double *y) {
  const int32_t *starts = blocks->dofs->starts;
  return BY_BLOCK_SIZE(multiply, blocks->block_size, starts[e + 1] - starts[e],
                       AT(blocks->matrices[e]), row_sums ? row_sums + starts[e] : NULL,
                       starts[blocks->dofs->num_rows], x, work, y);
}

static int64_t most_dofs(const Sparse *dofs) {
  int64_t most = 0;
  FOR(e, dofs->num_rows) most = MAX(most, dofs->starts[e + 1] - dofs->starts[e]);
  return most;
}

/* S x for each element. traces, products and each row of row_sums (component, dof) have the dofs of
 * all elements end to end. */
int64_t multiply_differences(const Blocks *blocks, const double *row_sums, const double *traces,
                             double *products) {
  const int32_t *starts = blocks->dofs->starts;
  SCRATCH(double, work, blocks->block_size *most_dofs(blocks->dofs));
  FOR(e, blocks->dofs->num_rows)
    multiply_element(blocks, e, row_sums, traces + starts[e], work, products + starts[e]);
  return 0;
}

/* Adds S x to `loads`, for traces x on the skeleton's dofs. Both are (num_traces, size). */
int64_t apply_blocks(const Blocks *blocks, const double *row_sums, int64_t num_traces, int64_t size,
                     const double *traces, double *loads) {
  const int32_t *starts = blocks->dofs->starts;
  int64_t widest = most_dofs(blocks->dofs);
  SCRATCH(double, x, (2 + blocks->block_size) * widest);
  double *y = x + widest, *work = y + widest;
  FOR(e, blocks->dofs->num_rows)
    FOR(k, num_traces) {
      const int32_t *dofs = blocks->dofs->columns + starts[e];
      int64_t n = starts[e + 1] - starts[e];
      FOR(i, n) x[i] = traces[k * size + dofs[i]];
      if (multiply_element(blocks, e, row_sums, x, work, y))
        FOR(i, n) loads[k * size + dofs[i]] += y[i];
    }
  return 0;
}

/* rows[place of mode m] += P[dof, m] source[i], for each dof i of an element and its modes m. */
static void add_rows(const Sparse *modes, const int32_t *own_modes, int64_t n, const int32_t *dofs,
                     const double *restrict source, int64_t width, double *restrict rows) {
  FOR(i, n) {
    int64_t place = 0;
    FOR_RANGE(k, modes->starts[dofs[i]], modes->starts[dofs[i] + 1]) {
      while (own_modes[place] < modes->columns[k]) place++;
      FOR(j, width) rows[place * width + j] += modes->values[k] * source[i * width + j];
    }
  }
}

/* P' S P of the chosen elements. Row e of `touching` has the sorted modes of element e, and its
 * matrix starts at first_entry[e]. */
int64_t project_blocks(const Blocks *blocks, int64_t count, const int64_t *chosen,
                       const Sparse *modes, const Sparse *touching, const int64_t *first_entry,
                       double *projected) {
  FOR(c, count) {
    int64_t e = chosen[c], n = blocks->dofs->starts[e + 1] - blocks->dofs->starts[e];
    int64_t m = touching->starts[e + 1] - touching->starts[e];
    const int32_t *dofs = blocks->dofs->columns + blocks->dofs->starts[e];
    const int32_t *own_modes = touching->columns + touching->starts[e];
    SCRATCH(double, PtS, 2 * m * n);
    double *SP = PtS + m * n, *out = memset(projected + first_entry[e], 0, m * m * sizeof(double));
    add_rows(modes, own_modes, n, dofs, AT(blocks->matrices[e]), n, PtS);
    FOR(i, n)
      FOR(j, m) SP[i * m + j] = PtS[j * n + i];
    add_rows(modes, own_modes, n, dofs, SP, m, out);
  }
  return 0;
}
