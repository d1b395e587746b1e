/* The pattern of the Cholesky factor of T' K T. */
#include "lanes.h"

/* Visits each entry below the diagonal in the first num_eliminated columns of the factor. Builds
 * the elimination tree and counts the entries by column. With rows given, also lists them for each
 * column j that has first_row[j] >= 0. On entry parent holds -1, or the tree, and counts 0. */
int64_t walk_factor(const NodeGraph *graph, const Sparse *basis, const Sparse *basis_transposed,
                    int64_t num_eliminated, int32_t *parent, int32_t *counts,
                    const int64_t *first_row, int32_t *rows) {
  /* The last row to reach each column and each node, counting from 1. */
  SCRATCH(int32_t, column_seen, num_eliminated);
  SCRATCH(int32_t, node_seen, graph->num_nodes);
  FOR(i, basis_transposed->num_rows) {
    FOR_RANGE(k, basis_transposed->starts[i], basis_transposed->starts[i + 1]) {
      int32_t a = basis_transposed->columns[k];
      FOR_RANGE(m, graph->starts[a], graph->starts[a + 1]) {
        int32_t b = graph->neighbours[m];
        if (node_seen[b] > i)
          continue;
        node_seen[b] = i + 1;
        FOR_RANGE(n, basis->starts[b], basis->starts[b + 1]) {
          int32_t j = basis->columns[n];
          for (; j < MIN(i, num_eliminated) && column_seen[j] <= i; j = parent[j]) {
            column_seen[j] = i + 1;
            counts[j]++;
            if (parent[j] < 0)
              parent[j] = i;
            if (rows && first_row[j] >= 0)
              rows[first_row[j] + counts[j]] = i;
          }
        }
      }
    }
  }
  return 0;
}

/* Groups the columns into panels, and returns their number. Eliminated columns go together if they
 * have the same rows, and the others form a dense triangle. The outputs have room for size + 1. */
int64_t find_supernodes(int64_t size, int64_t num_eliminated, int64_t max_width,
                        const int32_t *parent, const int32_t *counts, int64_t *first_column,
                        int64_t *first_row, int64_t *first_value) {
  int64_t s = 0;
  first_column[0] = first_row[0] = first_value[0] = 0;
  for (int64_t first = 0; first < size; first = first_column[++s]) {
    int is_eliminated = first < num_eliminated;
    int64_t limit = MIN(first + max_width, is_eliminated ? num_eliminated : size), j = first + 1;
    while (j < limit && (!is_eliminated || (parent[j - 1] == j && counts[j - 1] == counts[j] + 1)))
      j++;
    int64_t height = is_eliminated ? counts[first] + 1 : size - first;
    first_column[s + 1] = j;
    first_row[s + 1] = first_row[s] + height;
    first_value[s + 1] = first_value[s] + height * (j - first);
  }
  return s;
}

/* For each panel, lists the stretches of rows of earlier panels that lie in its columns. With
 * updates NULL, only counts them into first_update, which must then hold zeros. */
int64_t list_updates(int64_t num_factored, int64_t num_supernodes, const int64_t *first_column,
                     const int64_t *first_row, const int32_t *rows, int64_t *first_update,
                     int32_t *updates) {
  SCRATCH(int32_t, panel_of, first_column[num_supernodes]);
  SCRATCH(int64_t, counts, num_supernodes);
  FOR(s, num_supernodes) FOR_RANGE(j, first_column[s], first_column[s + 1]) panel_of[j] = s;
  FOR(s, num_factored) {
    const int32_t *own = rows + first_row[s];
    int64_t height = first_row[s + 1] - first_row[s], end = first_column[s + 1] - first_column[s];
    while (end < height) {
      int64_t begin = end, target = panel_of[own[begin]];
      while (end < height && own[end] < first_column[target + 1])
        end++;
      int64_t at = first_update[target] + counts[target]++;
      if (updates) {
        updates[3 * at] = s;
        updates[3 * at + 1] = begin;
        updates[3 * at + 2] = end;
      }
    }
  }
  FOR(s, num_supernodes) first_update[s + 1] = first_update[s] + counts[s];
  return 0;
}
