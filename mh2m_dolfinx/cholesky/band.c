/* An order and a pattern that make the factor of a small graph a band.
 *
 * The order is that of Cuthill and McKee, Proc. 24th ACM National Conference, 1969. */
#include "lanes.h"

/* Appends the nodes that can be reached from `start` to the queue, level by level, and gives them
 * this stamp. Nodes with that stamp or a later one are not entered. Returns the new end. */
static int64_t visit(const Sparse *pattern, int32_t start, uint8_t stamp, uint8_t *stamps,
                     int32_t *queue, int64_t end) {
  queue[end] = start;
  stamps[start] = stamp;
  for (int64_t next = end++; next < end; next++)
    FOR_RANGE(k, pattern->starts[queue[next]], pattern->starts[queue[next] + 1]) {
      int32_t b = queue[end] = pattern->columns[k];
      end += stamps[b] < stamp;
      stamps[b] = MAX(stamps[b], stamp);
    }
  return end;
}

/* The Cuthill-McKee order of the nodes that are not left out: by their distance from a far corner.
 * `order` needs room for one more. */
int64_t order_by_levels(const Sparse *pattern, const uint8_t *is_left_out, int32_t *order) {
  enum { UNSEEN, SEEN, ORDERED };
  SCRATCH(uint8_t, stamps, pattern->num_rows);
  FOR(a, pattern->num_rows) stamps[a] = is_left_out[a] ? ORDERED : UNSEEN;
  int64_t count = 0;
  FOR(a, pattern->num_rows)
    if (stamps[a] == UNSEEN) {
      int32_t farthest = order[visit(pattern, a, SEEN, stamps, order, count) - 1];
      count = visit(pattern, farthest, ORDERED, stamps, order, count);
    }
  return 0;
}

/* As find_panels, for a T that is a permutation. Each panel has BAND_WIDTH columns, and every row
 * down to the last that it or an earlier panel needs. */
int64_t find_band(const SymbolicFactor *symbolic, int64_t capacity) {
  const NodeGraph *graph = symbolic->graph;
  int64_t size = symbolic->size, count = 0, last_row = 0;
  for (int64_t first = 0; first < size; first += BAND_WIDTH, count++) {
    int64_t end = MIN(first + BAND_WIDTH, size);
    FOR_RANGE(j, first, end) {
      int32_t a = symbolic->basis_transposed->columns[j];
      FOR_RANGE(m, graph->starts[a], graph->starts[a + 1]) {
        int64_t i = symbolic->basis->columns[graph->neighbours[m]];
        last_row = MAX(last_row, i < size ? i : 0);
      }
    }
    int64_t height = last_row + 1 - first;
    if (symbolic->first_row[count] + height > capacity)
      return 0;
    FOR(i, height) symbolic->rows[symbolic->first_row[count] + i] = first + i;
    symbolic->first_column[count + 1] = end;
    symbolic->first_row[count + 1] = symbolic->first_row[count] + height;
    symbolic->first_value[count + 1] = symbolic->first_value[count] + height * (end - first);
  }
  return count;
}
