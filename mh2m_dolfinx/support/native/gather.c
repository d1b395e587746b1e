/* Picking rows of an array, and the transpose. */
#include "lanes.h"

INLINE int64_t copy_rows(int64_t row_bytes, int64_t index_bytes, int64_t num_rows,
                         const uint8_t *rows, int64_t count, const uint8_t *indices, uint8_t *out) {
  FOR(i, count) {
    int64_t row = index_bytes == 4 ? ((const int32_t *)indices)[i] : ((const int64_t *)indices)[i];
    if (row < 0 || row >= num_rows)
      return 1;
    memcpy(out + i * row_bytes, rows + row * row_bytes, row_bytes);
  }
  return 0;
}

#define WITH_ROWS_OF(bytes) copy_rows(bytes, index_bytes, num_rows, rows, count, indices, out)

/* out[i] = rows[indices[i]]. Returns 1 if an index is out of range. */
int64_t gather_rows(int64_t row_bytes, int64_t num_rows, const uint8_t *rows, int64_t index_bytes,
                    int64_t count, const uint8_t *indices, uint8_t *out) {
  switch (row_bytes) {
  case 1: return WITH_ROWS_OF(1);
  case 3: return WITH_ROWS_OF(3);
  case 4: return WITH_ROWS_OF(4);
  case 8: return WITH_ROWS_OF(8);
  case 16: return WITH_ROWS_OF(16);
  case 24: return WITH_ROWS_OF(24);
  default: return WITH_ROWS_OF(row_bytes);
  }
}

int64_t scatter_add(int64_t count, const int32_t *places, const double *values, double *sums) {
  FOR(i, count) sums[places[i]] += values[i];
  return 0;
}
