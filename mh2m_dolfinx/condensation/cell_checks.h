/* Whether the matrix of a cell is finite, symmetric and positive. */
#pragma once
#include "lanes.h"

typedef struct {
  wide trace, total; /* the sums of the diagonal and of all entries */
  wide skew;         /* the largest (A_ij - A_ji)² */
} Summary;

INLINE Summary summarise(int64_t n, const wide *A) {
  Summary summary = {0};
  FOR(i, n) {
    wide row_sum = {0};
    FOR(j, n) row_sum += A[i * n + j];
    summary.trace += A[i * n + i];
    summary.total += row_sum;
    FOR(j, i) {
      wide skew = A[i * n + j] - A[j * n + i];
      summary.skew = choose((mask)(skew * skew > summary.skew), skew * skew, summary.skew);
    }
  }
  return summary;
}

/* A skew part couples a cell's strong direction to its weak one, so it is weighed against their
 * geometric mean, as far as round-off allows. `anisotropy` is their ratio. */
INLINE mask faults_of(Summary summary, wide anisotropy) {
  wide weight = choose((mask)(anisotropy < 1e4), anisotropy, WIDE(1e4));
  mask is_skew = (mask)(summary.skew * weight > 1e-20 * summary.trace * summary.trace);
  return (is_skew & NOT_SYMMETRIC) | ((mask)(summary.total - summary.total != 0) & NOT_FINITE);
}

/* The slots in which more than the constants lack energy, by the pivots of A = L D L'. The last
 * pivot may be zero, or short of that by `slack`. Also finds the largest 1 / pivot. */
INLINE mask lacks_energy(int64_t n, const wide *restrict A, wide slack, wide *restrict work,
                         wide *largest_inverse) {
  mask found = {0};
  FOR(i, n)
    FOR(j, i + 1) work[i * n + j] = A[i * n + j];
  FOR(k, n - 1) {
    found |= ~((mask)(work[k * n + k] > 1e-14 * A[k * n + k]) & (mask)(A[k * n + k] > 0));
    wide inverse = 1 / work[k * n + k];
    *largest_inverse = choose((mask)(inverse > *largest_inverse), inverse, *largest_inverse);
    FOR_RANGE(i, k + 1, n) {
      wide factor = work[i * n + k] * inverse;
      FOR_RANGE(j, k + 1, i + 1) work[i * n + j] -= factor * work[j * n + k];
    }
  }
  return found | (mask)(work[n * n - 1] < -slack);
}
