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
