/* A hash of a large array, at the speed of the memory. */
#include "lanes.h"

#define STREAMS 4
#define WORDS_AHEAD 256

/* Folds the two halves of a 128-bit product, in which each bit of the factors reaches many. */
static inline uint64_t mix(uint64_t state, uint64_t first, uint64_t second) {
  unsigned __int128 product = (unsigned __int128)(first ^ 0xE7037ED1A0B428DB) * (second ^ state);
  return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Writes the state of each stream. The streams take turns, so their products overlap in time. */
int64_t fingerprint(int64_t count, const uint64_t *words, uint64_t *states) {
  uint64_t state[STREAMS];
  FOR(s, STREAMS) state[s] = scramble(s);
  int64_t i = 0;
  for (; i + 2 * STREAMS <= count; i += 2 * STREAMS) {
    /* Read past the caches, which hold what the next solve needs. */
    __builtin_prefetch(words + i + WORDS_AHEAD, 0, 0);
    FOR(s, STREAMS) state[s] = mix(state[s], words[i + 2 * s], words[i + 2 * s + 1]);
  }
  for (; i < count; i++) state[0] = mix(state[0], words[i], 0);
  memcpy(states, state, sizeof state);
  return 0;
}
