/* The minimum degree ordering of a small graph, with each node's neighbours as a set of bits. */
#include "lanes.h"

#define ELIMINATED INT16_MAX

/* Eliminates a node of least degree, which joins its neighbours to each other, and so on.
 * Returns the entries of the factor. There must be fewer than 32,767 nodes. */
int64_t order_by_degree(const Sparse *pattern, int64_t *order) {
  int64_t size = pattern->num_rows, words = (size + 63) / 64, entries = 0;
  SCRATCH(uint64_t, sets, size * words);
  SCRATCH(int16_t, degrees, 64 * words);
  SCRATCH(int16_t, least, words); /* of the degrees in each word's nodes */
  SCRATCH(int32_t, used_words, words + 1);
  FOR(i, 64 * words) degrees[i] = i < size ? 0 : ELIMINATED;
  FOR(i, size) {
    /* Each set holds its own node too. */
    sets[i * words + i / 64] |= (uint64_t)1 << i % 64;
    FOR_RANGE(k, pattern->starts[i], pattern->starts[i + 1])
      sets[i * words + pattern->columns[k] / 64] |= (uint64_t)1 << pattern->columns[k] % 64;
    FOR(w, words) degrees[i] += __builtin_popcountll(sets[i * words + w]);
  }
  int64_t num_used = words;
  FOR(w, words) used_words[w] = w;
  FOR(step, size) {
    FOR(k, num_used) {
      int16_t found = ELIMINATED;
      FOR(i, 64) found = MIN(found, degrees[64 * used_words[k] + i]);
      least[used_words[k]] = found;
    }
    int64_t word = 0;
    FOR(w, words) word = least[w] < least[word] ? w : word;
    int16_t place = 64;
    for (int16_t i = 0; i < 64; i++) {
      int16_t candidate = degrees[64 * word + i] == least[word] ? i : 64;
      place = MIN(place, candidate);
    }
    int64_t pivot = order[step] = 64 * word + place;
    entries += degrees[pivot];

    uint64_t *clique = sets + pivot * words, own = (uint64_t)1 << place;
    num_used = 0;
    FOR(w, words) {
      used_words[num_used] = w;
      num_used += clique[w] != 0;
    }
    clique[word] ^= own;
    degrees[pivot] = ELIMINATED;
    FOR(k, num_used) for (uint64_t left = clique[used_words[k]]; left; left &= left - 1) {
      int64_t i = 64 * used_words[k] + __builtin_ctzll(left), added = -1;
      uint64_t *set = sets + i * words;
      set[word] ^= own;
      FOR(m, num_used) {
        int32_t w = used_words[m];
        added += __builtin_popcountll(clique[w] & ~set[w]);
        set[w] |= clique[w];
      }
      degrees[i] += added;
    }
  }
  return entries;
}
