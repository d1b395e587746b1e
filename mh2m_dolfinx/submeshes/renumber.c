/* Numbering the vertices of each agglomerated element. */
#include "lanes.h"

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
