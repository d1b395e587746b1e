/* Telling parallelograms and parallelepipeds from other cells. */
#include "lanes.h"

/* The first box whose vertices (cell, 2^dim) are not sums of its edges at vertex 0, or num_cells.
 */
int64_t find_distorted(int64_t num_cells, int64_t dim, const int32_t *cells, const double *x) {
  FOR(cell, num_cells)
    FOR(i, dim) {
      const int32_t *vertices = cells + (cell << dim);
      double origin = x[3 * (int64_t)vertices[0] + i], edges[3], size = 0;
      FOR(j, dim) size += fabs(edges[j] = x[3 * (int64_t)vertices[1 << j] + i] - origin);
      FOR_RANGE(v, 3, 1 << dim) {
        double miss = x[3 * (int64_t)vertices[v] + i] - origin;
        FOR(j, dim) miss -= (v >> j & 1) * edges[j];
        if (fabs(miss) > 1e-6 * size + 1e-15 * fabs(origin))
          return cell;
      }
    }
  return num_cells;
}
