/* Integer loops that NumPy cannot vectorise. */
#include "lanes.h"

/* Visits each entry below the diagonal in the first n columns of the Cholesky factor of a
 * lower triangle given by rows. Builds the elimination tree and counts the entries by column.
 * With rows given, also lists them for each column j that has first_row[j] >= 0.
 * On entry parent and visited hold -1, and counts 0. */
int64_t walk_factor(int64_t size, int64_t n, const int64_t *starts, const int64_t *columns,
                    int64_t *parent, int64_t *visited, int64_t *counts, const int64_t *first_row,
                    int64_t *rows) {
  FOR(i, size) {
    for (int64_t k = starts[i]; k < starts[i + 1]; k++)
      for (int64_t j = columns[k]; j < MIN(i, n) && visited[j] != i; j = parent[j]) {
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

/* Renumbers each stretch of entries from 0, in order of first appearance, and lists its
 * distinct entries. On entry seen holds -1 for every possible entry. */
int64_t renumber_stretches(int64_t num_stretches, const int64_t *starts, const int32_t *entries,
                           int64_t *seen, int32_t *renumbered, int32_t *distinct,
                           int64_t *first_distinct) {
  int64_t count = 0;
  FOR(s, num_stretches) {
    first_distinct[s] = count;
    for (int64_t k = starts[s]; k < starts[s + 1]; k++) {
      if (seen[entries[k]] < first_distinct[s]) {
        seen[entries[k]] = count;
        distinct[count++] = entries[k];
      }
      renumbered[k] = seen[entries[k]] - first_distinct[s];
    }
  }
  first_distinct[num_stretches] = count;
  return 0;
}
