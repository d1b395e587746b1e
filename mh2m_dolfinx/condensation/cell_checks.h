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

/* Takes `count` steps of the factorisation L D L' of a lower triangle, in place. Returns the slots
 * with a pivot that is lost beside the diagonal of A, and finds the largest 1 / pivot. */
INLINE mask eliminate_leading(int64_t n, int64_t count, const wide *restrict A, wide *restrict work,
                              wide *largest_inverse) {
  mask found = {0};
  FOR(k, count) {
    found |= ~((mask)(work[k * n + k] > 1e-14 * A[k * n + k]) & (mask)(A[k * n + k] > 0));
    wide inverse = 1 / work[k * n + k];
    *largest_inverse = choose((mask)(inverse > *largest_inverse), inverse, *largest_inverse);
    FOR_RANGE(i, k + 1, n) {
      wide factor = work[i * n + k] * inverse;
      FOR_RANGE(j, k + 1, i + 1) work[i * n + j] -= factor * work[j * n + k];
    }
  }
  return found;
}

/* The slots in which more than the constants lack energy. The last pivot may be zero, or short of
 * that by `slack`. Also finds the largest 1 / pivot. */
INLINE mask lacks_energy(int64_t n, const wide *restrict A, wide slack, wide *restrict work,
                         wide *largest_inverse) {
  FOR(i, n)
    FOR(j, i + 1) work[i * n + j] = A[i * n + j];
  mask found = eliminate_leading(n, n - 1, A, work, largest_inverse);
  return found | (mask)(work[n * n - 1] < -slack);
}

/* The slots in which A is not definite, even with more on its diagonal. */
static __attribute__((noinline)) mask is_negative(int64_t n, const wide *restrict A, double share,
                                                  wide slack, wide *restrict work) {
  wide unused = {0};
  FOR(i, n) {
    FOR(j, i) work[i * n + j] = A[i * n + j];
    work[i * n + i] = (1 + share) * A[i * n + i] + slack;
  }
  return eliminate_leading(n, n, A, work, &unused);
}

/* An orthogonal basis Q (motion, n) of the motions that leave the last node at rest, and their
 * squared lengths. */
static void find_rotations(int64_t n, const CellMotions *motions, int64_t cell_size,
                           const wide *coordinates, wide *Q, wide *squares) {
  int64_t block_size = motions->block_size, num_nodes = n / block_size;
  const double *last = motions->weights + (num_nodes - 1) * cell_size;
  FOR(node, num_nodes) {
    wide arm[3] = {0};
    FOR(v, cell_size)
      FOR(j, 3)
        arm[j] += (motions->weights[node * cell_size + v] - last[v]) *
                  (coordinates[3 * v + j] - coordinates[j]);
    FOR(m, motions->num_gradients)
      FOR(i, block_size) {
        const double *G = motions->gradients + 3 * (m * block_size + i);
        Q[m * n + node * block_size + i] = G[0] * arm[0] + G[1] * arm[1] + G[2] * arm[2];
      }
  }
  FOR(m, motions->num_gradients)
    FOR(earlier, m + 1) {
      wide product = {0};
      FOR(i, n) product += Q[m * n + i] * Q[earlier * n + i];
      if (earlier == m)
        squares[m] = product;
      else
        FOR(i, n) Q[m * n + i] -= product / squares[earlier] * Q[earlier * n + i];
    }
}

/* As lacks_energy, for the motions of a vector. The last node is held, and each other motion gets a
 * spring. What is left must be definite. `work` holds 3 n² entries. */
static __attribute__((noinline)) mask lacks_stiffness(int64_t n, const CellMotions *motions,
                                                      int64_t cell_size, const wide *coordinates,
                                                      const wide *restrict A, wide trace,
                                                      wide *restrict work, wide *largest_inverse) {
  mask found = is_negative(n, A, 0, 1e-9 * trace, work);
  wide *Q = work + n * n, *squares = Q + n * n;
  find_rotations(n, motions, cell_size, coordinates, Q, squares);
  FOR(i, n)
    FOR(j, i + 1) work[i * n + j] = A[i * n + j];
  FOR(m, motions->num_gradients) {
    wide spring = trace / (double)n / squares[m];
    FOR(i, n) {
      wide factor = spring * Q[m * n + i];
      FOR(j, i + 1) work[i * n + j] += factor * Q[m * n + j];
    }
  }
  return found | eliminate_leading(n, n - motions->block_size, A, work, largest_inverse);
}
