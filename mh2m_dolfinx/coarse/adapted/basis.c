/* The responses of all globs to the data on their patches. */
#include "lanes.h"

/* Glob g has the dofs in row g of `globs`, the data in row g of `sources`, and the matrix
 * (source, dof) at matrices[g]. Adds to values (count, num_values) for data (count, num_data).
 * The data of globs that are not reached are zero. */
int64_t add_responses(const Sparse *globs, const Sparse *sources, const uint64_t *matrices,
                      const uint8_t *is_reached, int64_t count, int64_t num_data,
                      const double *data, int64_t num_values, double *values) {
  int64_t widest = 0;
  FOR(g, globs->num_rows) widest = MAX(widest, globs->starts[g + 1] - globs->starts[g]);
  SCRATCH(double, room, widest);
  double *restrict sums = room;
  FOR(g, globs->num_rows) {
    int64_t n = globs->starts[g + 1] - globs->starts[g];
    FOR(c, is_reached[g] ? count : 0) {
      const double *restrict row = AT(matrices[g]);
      FOR_RANGE(k, sources->starts[g], sources->starts[g + 1]) {
        double amount = data[c * num_data + sources->columns[k]];
        if (amount != 0)
          FOR(i, n) sums[i] += amount * row[i];
        row += n;
      }
      FOR(i, n) {
        values[c * num_values + globs->columns[globs->starts[g] + i]] += sums[i];
        sums[i] = 0;
      }
    }
  }
  return 0;
}
