/* Lower bounds on the energy of a glob, from the matrices of single cells. */
#pragma once
#include "condensation/cell_checks.h"

/* Replaces the leading `kept` rows of the lower triangle M (n, n) by the least energy for given
 * values there, up to a constant: the Schur complement H, less s s' / 1's for s = H 1. */
INLINE void keep_leading(int64_t n, int64_t kept, double *M, double *sums) {
  for (int64_t k = n - 1; k >= kept; k--) {
    double inverse = M[k * n + k] > 0 ? 1 / M[k * n + k] : 0;
    FOR(i, k) {
      double factor = M[k * n + i] * inverse;
      FOR(j, i + 1) M[i * n + j] -= factor * M[k * n + j];
    }
  }
  double trace = 0, total = 0;
  FOR(i, kept) {
    sums[i] = 0;
    FOR(j, kept) sums[i] += M[MAX(i, j) * n + MIN(i, j)];
    trace += M[i * n + i];
    total += sums[i];
  }
  /* A smaller total is round-off, or a reaction term that is too weak to matter. */
  if (total > 1e-10 * trace)
    FOR(i, kept)
      FOR(j, i) M[i * n + j] -= sums[i] * sums[j] / total;
}

/* Shares the energy of the cell in slot s equally among the globs that have several of its nodes,
 * and adds each one's least energy to N. Only the edges are kept, as the rows sum to zero.
 * `positions` has the cell's entries of K, and N counts its entries from `first_entry`. */
INLINE void add_least_energies(int64_t n, const wide *A, int64_t s, const int32_t *globs,
                               const int32_t *positions, int64_t first_entry, double *work,
                               double *N) {
  int32_t labels[n], order[n], shared[n], num_shared = 0;
  FOR(i, n) {
    labels[i] = globs[positions[in_triangle(i, i)]];
    int earlier = 0;
    FOR(j, i) earlier += labels[j] == labels[i];
    if (labels[i] >= 0 && earlier == 1)
      shared[num_shared++] = labels[i];
  }
  FOR(g, num_shared) {
    int64_t kept = 0, dropped = n;
    FOR(i, n) order[labels[i] == shared[g] ? kept++ : --dropped] = i;
    FOR(i, n)
      FOR(j, i + 1) work[i * n + j] = A[order[i] * n + order[j]][s];
    keep_leading(n, kept, work, work + n * n);
    FOR(i, kept)
      FOR(j, i)
        N[positions[in_triangle(order[i], order[j])] - first_entry] += work[i * n + j] / num_shared;
  }
}

/* For facet means: a star of conductances from the facets to one centre that has no more energy
 * than the cell, whose own mean is eliminated first. Its arms are a share of the diagonal of A, the
 * largest of those that are tried. Also gives the diagonal after that elimination. `work` holds 3
 * n² entries. */
static void find_star(int64_t n, int64_t num_facets, const wide *A, wide *work, wide *arms,
                      wide *diagonal) {
  int64_t m = num_facets;
  wide *B = work, *rest = work + m * m, total = {0}, shares = {0}, unused = {0};
  wide inverse = n > m ? 1 / A[n * n - 1] : (wide){0};
  FOR(i, m) {
    FOR(j, i + 1) B[i * m + j] = A[i * n + j] - A[i * n + n - 1] * A[j * n + n - 1] * inverse;
    diagonal[i] = B[i * m + i];
    total += A[i * n + i];
  }
  /* Just below what the best box and the best triangle allow. */
  double share = n > m ? 0.49 : 1.45;
  mask is_open = (mask){0} - 1;
  for (; share > 1e-8 && any(is_open); share *= 0.67) {
    FOR(i, m) {
      wide arm = share * A[i * n + i], part = arm / total;
      FOR(j, i + 1) rest[i * m + j] = B[i * m + j] + part * A[j * n + j];
      rest[i * m + i] -= arm;
    }
    mask fits = is_open & ~lacks_energy(m, rest, 1e-9 * total, rest + m * m, &unused);
    shares = choose(fits, WIDE(share), shares);
    is_open &= ~fits;
  }
  FOR(i, m) arms[i] = choose(is_open, (wide){0}, shares * A[i * n + i]);
}
