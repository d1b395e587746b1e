/* The vector types of the C loops.
 *
 * `wide` fills a vector register. `lanes` has one value for each of LANES coarse elements that
 * share a topology. The library is built twice: with LANES = WIDTH, and with LANES = 1. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef WIDTH
#ifdef __AVX512F__
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#endif
#ifndef LANES
#define LANES WIDTH
#endif

typedef double wide __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH), aligned(8)));
#if LANES == 1
typedef double lanes;
#define LANE(x, l) (x)
#else
typedef wide lanes;
#define LANE(x, l) (x)[l]
#endif

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define FOR_RANGE(i, begin, end) for (int64_t i = (begin); i < (end); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
/* The array of doubles at an address from Python. */
#define AT(address) ((double *)(uintptr_t)(address))
#define INLINE static inline __attribute__((always_inline))

/* A number in every lane, or a vector as it is. */
#define WIDE(x) ((x) - (wide){0})

INLINE wide choose(mask condition, wide if_true, wide if_false) {
  return (wide)(((mask)if_true & condition) | ((mask)if_false & ~condition));
}

INLINE int any(mask flags) {
  int64_t found = 0;
  FOR(l, WIDTH) found |= flags[l];
  return found != 0;
}

/* Zeroed memory that starts on a cache line, and is freed at the end of the block. */
#define SCRATCH(type, name, count)                                                                 \
  type *name __attribute__((cleanup(free_scratch))) = new_scratch((count) * sizeof(type));         \
  if (!name)                                                                                       \
  return OUT_OF_MEMORY

static inline void *new_scratch(size_t bytes) {
  bytes = (bytes / 64 + 1) * 64;
  void *memory = aligned_alloc(64, bytes);
  return memory ? memset(memory, 0, bytes) : NULL;
}

static inline void free_scratch(void *address) {
  void *memory;
  memcpy(&memory, address, sizeof memory);
  free(memory);
}

/* The SplitMix64 hash. */
static inline uint64_t scramble(uint64_t z) {
  z += 0x9E3779B97F4A7C15;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
  return z ^ (z >> 31);
}

/* The element in a lane. Spare lanes of the last pack repeat the last element. */
static inline int64_t element_in(int64_t pack, int64_t lane, int64_t num_elements) {
  return MIN(pack * LANES + lane, num_elements - 1);
}

static inline int64_t num_packs(int64_t num_elements) { return (num_elements + LANES - 1) / LANES; }

/* From rows (element, size) to one pack. Entry i comes from column order[i], or i if NULL. */
INLINE void pack_rows(const double *rows, int64_t size, const int32_t *order, int64_t pack,
                      int64_t num_elements, lanes *packed) {
  const double *row[LANES];
  FOR(l, LANES) row[l] = rows + element_in(pack, l, num_elements) * size;
  FOR(i, size) {
    lanes entry;
    FOR(l, LANES) LANE(entry, l) = row[l][order ? order[i] : i];
    packed[i] = entry;
  }
}

/* The reverse of pack_rows. */
INLINE void unpack_rows(const lanes *packed, int64_t size, const int32_t *order, int64_t pack,
                        int64_t num_elements, double *rows) {
  FOR(l, MIN(LANES, num_elements - pack * LANES)) {
    double *row = rows + (pack * LANES + l) * size;
    FOR(i, size) row[order ? order[i] : i] = LANE(packed[i], l);
  }
}

/* The dof at the node of a that has the component of b. For a scalar it is a. */
INLINE int64_t twin(uint32_t block_size, uint32_t a, uint32_t b) {
  return a - a % block_size + b % block_size;
}

/* Visits the entries (i, j) of a block. */
#define FOR_BLOCK(i, j)                                                                            \
  FOR(i, block_size)                                                                               \
    FOR(j, block_size)
/* Entry (i, j) of one of the blocks of a matrix. */
#define IN_BLOCK(block, i, j) (((block) * block_size + (i)) * block_size + (j))

/* Calls an INLINE function whose first argument is the block size, known when compiling. */
#define BY_BLOCK_SIZE(function, block_size, ...)                                                   \
  (block_size == 1   ? function(1, __VA_ARGS__)                                                    \
   : block_size == 2 ? function(2, __VA_ARGS__)                                                    \
   : block_size == 3 ? function(3, __VA_ARGS__)                                                    \
                     : function(block_size, __VA_ARGS__))

/* The place of entry (i, j) of a symmetric matrix, in its lower triangle by rows. */
INLINE int64_t in_triangle(int64_t i, int64_t j) {
  return MAX(i, j) * (MAX(i, j) + 1) / 2 + MIN(i, j);
}

#include "native.h"

/* Where K has entry (i, j) of a block, for i at the node a. */
INLINE int64_t entry_from(int64_t block_size, const NodeGraph *graph, int32_t a, int64_t block,
                          int64_t i, int64_t j) {
  int64_t edge = block - graph->num_nodes;
  int is_flipped = block_size > 1 && edge >= 0 && graph->ends[2 * edge] != a;
  return is_flipped ? IN_BLOCK(block, j, i) : IN_BLOCK(block, i, j);
}
