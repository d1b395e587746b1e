/* The restriction of a load to some modes. */
#include "lanes.h"

/* y += P' x for the first rows of P, and x of shape (row, width). Rows of zeros cost nothing. */
int64_t add_transposed_product(const Sparse *matrix, int64_t num_rows, int64_t width,
                               const double *restrict x, double *restrict y) {
  FOR(i, num_rows) {
    if (width == 1 && x[i] != 0)
      FOR_RANGE(k, matrix->starts[i], matrix->starts[i + 1])
        y[matrix->columns[k]] += matrix->values[k] * x[i];
    else if (width > 1)
      FOR_RANGE(k, matrix->starts[i], matrix->starts[i + 1])
        FOR(c, width) y[matrix->columns[k] * width + c] += matrix->values[k] * x[i * width + c];
  }
  return 0;
}

/* The stored forces S P are read in strips of so many rows. */
#define STRIP 8

typedef float narrow __attribute__((vector_size(4 * WIDTH), aligned(4)));

/* sums += x W for some rows of W. The last register of each row may reach into the next one. */
INLINE void add_rows(int64_t num_rows, int64_t width, const float *W, const double *x, wide *sums) {
  for (int64_t j = 0; j < width; j += WIDTH) {
    wide sum = {0};
    FOR(i, num_rows)
      sum += x[i] * __builtin_convertvector(*(const narrow *)(W + i * width + j), wide);
    sums[j / WIDTH] += sum;
  }
}

/* y -= (S P)' x for traces that lie `stride` apart. y has the shape (mode, trace), and `places`
 * gives its row for each mode. The forces must have a spare register at their end. */
int64_t subtract_work(const Projection *projection, int64_t num_traces, int64_t stride,
                      const double *traces, const int32_t *places, double *y) {
  const Sparse *dofs = projection->dofs, *touching = projection->touching;
  int64_t most = 0;
  FOR(s, dofs->num_rows) most = MAX(most, touching->starts[s + 1] - touching->starts[s]);
  SCRATCH(wide, sums, most / WIDTH + 1);
  FOR(s, dofs->num_rows) {
    const float *W = projection->forces + projection->first_force[s];
    const int32_t *own = dofs->columns + dofs->starts[s];
    const int32_t *modes = touching->columns + touching->starts[s];
    int64_t size = dofs->starts[s + 1] - dofs->starts[s];
    int64_t width = touching->starts[s + 1] - touching->starts[s];
    FOR(t, num_traces) {
      memset(sums, 0, (width / WIDTH + 1) * sizeof(wide));
      for (int64_t i = 0; i < size; i += STRIP) {
        double x[STRIP];
        FOR(k, MIN(STRIP, size - i)) x[k] = traces[t * stride + own[i + k]];
        if (i + STRIP <= size)
          add_rows(STRIP, width, W + i * width, x, sums);
        else
          add_rows(size - i, width, W + i * width, x, sums);
      }
      FOR(j, width)
        y[places[modes[j]] * num_traces + t] -= projection->scales[s] * ((double *)sums)[j];
    }
  }
  return 0;
}
