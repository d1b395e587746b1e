/* Numbering distinct keys in time proportional to their count. */
#include "lanes.h"

/* Open addressing in 2^bits slots, each with its key's number, counting from 1. */
INLINE int32_t *slot_of(uint64_t key, int32_t *table, int bits, const uint64_t *distinct) {
  uint64_t slot = key * 0x9E3779B97F4A7C15 >> (64 - bits);
  while (table[slot] && distinct[table[slot] - 1] != key)
    slot = (slot + 1) & (((uint64_t)1 << bits) - 1);
  return table + slot;
}

/* Numbers the keys in order of first appearance, lists the distinct ones, and counts them. */
int64_t number_keys(int64_t count, const uint64_t *keys, int32_t *numbers, uint64_t *distinct) {
  int64_t num_distinct = 0, i = 0;
  /* The table grows when it is half full, so that it stays in the cache if few keys differ. */
  for (int bits = 10; i < count; bits += 2) {
    SCRATCH(int32_t, table, (int64_t)1 << bits);
    FOR(k, num_distinct) *slot_of(distinct[k], table, bits, distinct) = k + 1;
    for (; i < count && 2 * num_distinct < (int64_t)1 << bits; i++) {
      int32_t *slot = slot_of(keys[i], table, bits, distinct);
      if (!*slot) {
        distinct[num_distinct] = keys[i];
        *slot = ++num_distinct;
      }
      numbers[i] = *slot - 1;
    }
  }
  return num_distinct;
}
