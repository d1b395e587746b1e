/* One value for each of LANES coarse elements, which share a topology. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef LANES
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))

#include "native.h"

/* Zeroed memory that starts on a cache line. */
static inline lanes *new_lanes(int64_t count) {
  size_t bytes = (count * sizeof(lanes) / 64 + 1) * 64;
  void *memory = aligned_alloc(64, bytes);
  return memory ? memset(memory, 0, bytes) : NULL;
}

/* The element in a lane. Spare lanes of the last pack repeat the last element. */
static inline int64_t element_in(int64_t pack, int64_t lane, int64_t num_elements) {
  return MIN(pack * LANES + lane, num_elements - 1);
}

static inline int64_t num_packs(int64_t num_elements) {
  return (num_elements + LANES - 1) / LANES;
}
