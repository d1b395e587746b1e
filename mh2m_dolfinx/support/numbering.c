/* Numbering distinct keys in time proportional to their count. */
#include "lanes.h"

/* Numbers the keys in order of first appearance, lists the distinct ones, and counts them. */
int64_t number_keys(int64_t count, const uint64_t *keys, int32_t *numbers, uint64_t *distinct) {
  int bits = 1;
  while ((int64_t)1 << bits < count + count / 4 + 1)
    bits++;
  /* Open addressing. A slot holds its key's number, counting from 1. */
  SCRATCH(int32_t, table, (int64_t)1 << bits);
  int64_t num_distinct = 0;
  FOR(i, count) {
    if (i + 16 < count)
      __builtin_prefetch(table + (keys[i + 16] * 0x9E3779B97F4A7C15 >> (64 - bits)));
    uint64_t slot = keys[i] * 0x9E3779B97F4A7C15 >> (64 - bits);
    while (table[slot] && distinct[table[slot] - 1] != keys[i])
      slot = (slot + 1) & (((uint64_t)1 << bits) - 1);
    if (!table[slot]) {
      distinct[num_distinct] = keys[i];
      table[slot] = ++num_distinct;
    }
    numbers[i] = table[slot] - 1;
  }
  return num_distinct;
}
