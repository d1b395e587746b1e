/* What Python does with the matrices of all globs, side by side in one skyline matrix. */
#include "skyline.h"

/* Returns the number of pivots that are not positive. */
int64_t factor_skyline(const Skyline *matrix) { return factor_signed(*matrix, NULL); }

/* Adds dense blocks, whose lower triangles lie end to end. Row b of `places` has the rows of block
 * b in the matrix. A block is left out if they are -1. Zeros may lie outside the skyline. A row
 * comes twice if a period joins two dofs of a block. */
int64_t add_blocks(const Skyline *matrix, const Sparse *places, const double *values) {
  FOR(b, places->num_rows) {
    const int32_t *rows = places->columns + places->starts[b];
    int64_t n = places->starts[b + 1] - places->starts[b];
    FOR(i, rows[0] < 0 ? 0 : n)
      FOR(j, i + 1)
        if (values[i * (i + 1) / 2 + j] != 0)
          matrix->values[matrix->starts[MIN(rows[i], rows[j])] + abs(rows[i] - rows[j])] +=
              values[i * (i + 1) / 2 + j] * (1 + (i != j && rows[i] == rows[j]));
    values += n * (n + 1) / 2;
  }
  return 0;
}

/* x = (L D L')⁻¹ x */
int64_t solve_skyline(const Skyline *factor, double *restrict values) {
  Skyline matrix = *factor;
  FOR(j, matrix.size) {
    const double *column = matrix.values + matrix.starts[j];
    double known = values[j];
    FOR_RANGE(i, 1, COLUMN_HEIGHT(j)) values[j + i] -= column[i] * known;
    values[j] = known * column[0];
  }
  for (int64_t j = matrix.size - 1; j >= 0; j--) {
    const double *column = matrix.values + matrix.starts[j];
    double sum = values[j];
    for (int64_t i = COLUMN_HEIGHT(j) - 1; i > 0; i--) sum -= column[i] * values[j + i];
    values[j] = sum;
  }
  return 0;
}
