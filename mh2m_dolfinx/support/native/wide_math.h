/* Functions of a register of numbers, for generated kernels. */
#pragma once
#include "lanes.h"

/* A function of C's library, lane by lane. */
#define EACH_1(function, x)                                                                        \
  ({                                                                                               \
    wide each_x = (x);                                                                             \
    FOR(l, WIDTH) each_x[l] = function(each_x[l]);                                                 \
    each_x;                                                                                        \
  })
#define EACH_2(function, x, y)                                                                     \
  ({                                                                                               \
    wide each_x = (x), each_y = (y);                                                               \
    FOR(l, WIDTH) each_x[l] = function(each_x[l], each_y[l]);                                      \
    each_x;                                                                                        \
  })

/* glibc has vector forms of a few, under the names of the x86-64 vector function ABI. */
#if defined(__GLIBC__) && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 222
#if defined(__AVX512F__) && WIDTH == 8
#define IN_GLIBC(arguments, function) _ZGVeN8##arguments##_##function
#elif defined(__AVX2__) && WIDTH == 4
#define IN_GLIBC(arguments, function) _ZGVdN4##arguments##_##function
#endif
#endif

#ifdef IN_GLIBC
wide IN_GLIBC(v, sin)(wide), IN_GLIBC(v, cos)(wide), IN_GLIBC(v, exp)(wide), IN_GLIBC(v, log)(wide);
wide IN_GLIBC(vv, pow)(wide, wide);
#define VECTOR_1(function, x) IN_GLIBC(v, function)(x)
#define VECTOR_2(function, x, y) IN_GLIBC(vv, function)(x, y)
#else
#define VECTOR_1 EACH_1
#define VECTOR_2 EACH_2
#endif
