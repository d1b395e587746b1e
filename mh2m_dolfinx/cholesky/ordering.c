/* The minimum degree ordering of a small graph, with each node's neighbours as a set of bits.
 *
 * See George and Liu, "The evolution of the minimum degree ordering algorithm", SIAM Review 31
 * (1989). */
#include "lanes.h"

#define ELIMINATED INT16_MAX
#define BIT(i) ((uint64_t)1 << ((i) & 63))
/* Visits the members i of a set, given the list of its words that are not zero. */
#define FOR_MEMBERS(i, set)                                                                        \
  FOR(k, num_used)                                                                                 \
    for (uint64_t left = (set)[used[k]], i; left && (i = 64 * used[k] + __builtin_ctzll(left), 1); \
         left &= left - 1)

/* The first node of least degree. `least` has that of each 64 nodes, but for the changed ones. */
INLINE int64_t next_pivot(const int16_t *degrees, int16_t *least, int64_t words,
                          const int32_t *changed, int64_t num_changed) {
  FOR(k, num_changed) {
    int16_t found = ELIMINATED;
    FOR(i, 64) found = MIN(found, degrees[64 * changed[k] + i]);
    least[changed[k]] = found;
  }
  int32_t best = INT32_MAX;
  FOR(w, words) best = MIN(best, (int32_t)least[w] << 16 | (int32_t)w);
  int16_t place = 64;
  for (int16_t i = 0; i < 64; i++) {
    int16_t candidate = degrees[64 * (best & 0xFFFF) + i] == (int16_t)(best >> 16) ? i : 64;
    place = MIN(place, candidate);
  }
  return 64 * (best & 0xFFFF) + place;
}

/* Eliminates a node of least degree, which joins its neighbours to each other, and so on. `order`
 * gets the nodes that are not left out, and needs room for one more. There must be fewer than
 * 32,767. */
int64_t order_by_degree(const Sparse *pattern, const uint8_t *is_left_out, int32_t *order) {
  int64_t size = 0;
  SCRATCH(int32_t, nodes, pattern->num_rows + 1);
  SCRATCH(int32_t, number, pattern->num_rows);
  FOR(a, pattern->num_rows) {
    nodes[number[a] = size] = a;
    size += !is_left_out[a];
  }
  int64_t words = (size + 63) / 64, num_used = words;
  SCRATCH(uint64_t, sets, (size + 1) * words); /* each holds its own node too */
  SCRATCH(int16_t, degrees, 64 * words);
  SCRATCH(int16_t, least, words);
  SCRATCH(int32_t, used, words + 1);
  uint64_t *gone = sets + size * words;
  FOR(i, 64 * words) degrees[i] = i < size ? 0 : ELIMINATED;
  FOR(w, words) used[w] = w;
  FOR(i, size) {
    sets[i * words + i / 64] |= BIT(i);
    FOR_RANGE(k, pattern->starts[nodes[i]], pattern->starts[nodes[i] + 1]) {
      int32_t j = is_left_out[pattern->columns[k]] ? i : number[pattern->columns[k]];
      sets[i * words + j / 64] |= BIT(j);
    }
    FOR(w, words) degrees[i] += __builtin_popcountll(sets[i * words + w]);
  }

  for (int64_t step = 0; step < size;) {
    int64_t pivot = next_pivot(degrees, least, words, used, num_used), first_step = step;
    uint64_t *clique = sets + pivot * words;
    int16_t clique_size = degrees[pivot];
    num_used = 0;
    FOR(w, words) {
      used[num_used] = w;
      num_used += (clique[w] &= ~gone[w]) != 0;
    }
    FOR_MEMBERS(i, clique) {
      uint64_t *set = sets + i * words;
      int64_t added = 0;
      FOR(m, num_used) {
        added += __builtin_popcountll(clique[used[m]] & ~set[used[m]]);
        set[used[m]] |= clique[used[m]];
      }
      /* Nodes with no neighbour outside the clique go with the pivot, which is one of them. */
      order[step] = i;
      step += (degrees[i] += added) == clique_size;
    }
    FOR_MEMBERS(i, clique) degrees[i] -= step - first_step;
    FOR_RANGE(s, first_step, step) {
      gone[order[s] / 64] |= BIT(order[s]);
      degrees[order[s]] = ELIMINATED;
      order[s] = nodes[order[s]];
    }
  }
  return 0;
}
