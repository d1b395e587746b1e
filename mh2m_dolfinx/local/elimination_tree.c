/* The pattern of a Cholesky factor. */
#include "lanes.h"

/* Visits each entry below the diagonal in the first num_eliminated columns of the Cholesky factor of a
 * lower triangle given by rows. Builds the elimination tree and counts the entries by column.
 * With rows given, also lists them for each column j that has first_row[j] >= 0.
 * On entry parent and visited hold -1, and counts 0. */
int64_t walk_factor(int64_t size, int64_t num_eliminated, const int64_t *starts, const int64_t *columns,
                    int64_t *parent, int64_t *visited, int64_t *counts, const int64_t *first_row,
                    int64_t *rows) {
  FOR(i, size) {
    for (int64_t k = starts[i]; k < starts[i + 1]; k++)
      for (int64_t j = columns[k]; j < MIN(i, num_eliminated) && visited[j] != i; j = parent[j]) {
        visited[j] = i;
        counts[j]++;
        if (parent[j] < 0)
          parent[j] = i;
        if (rows && first_row[j] >= 0)
          rows[first_row[j] + counts[j]] = i;
      }
  }
  return 0;
}
