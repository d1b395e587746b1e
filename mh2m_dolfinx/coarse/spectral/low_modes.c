/* The low modes of N v = λ K v on each glob, with a proof that none is missing.
 * low_modes.py has the mathematics.
 *
 * A block of vectors has the shape (dof, stride) in `wide`s, with a vector in each lane. */
#include "skyline.h"

#define ENTRY(block, i, j) ((double *)((block) + (i) * stride))[j]

/* Inverse iteration shrinks the error of a mode without energy by this factor in each step. */
#define SHIFT 1e-5
#define MIN_STEPS 3
#define MAX_STEPS 24
/* Motions, whose values are of order one, are the same on a glob if they differ by less. */
#define SAME_MOTION 1e-9

/* The matrices of one glob, and room for two more. */
typedef struct {
  Skyline K, N, shifted, indefinite;
  double *diagonal; /* of K */
  double *motions;
  int64_t num_motions, rank;
} Glob;

#define MOTION(i, m) glob->motions[(i) * glob->num_motions + (m)]

static int64_t most_entries(const GlobPencils *pencils) {
  const int64_t *starts = pencils->neumann_matrix->starts, *first = pencils->first_dof;
  int64_t most = 0;
  FOR(g, pencils->num_globs) most = MAX(most, starts[first[g + 1]] - starts[first[g]]);
  return most;
}

/* `room` holds three times most_entries. */
static Glob glob_of(const GlobPencils *pencils, int64_t g, double *room) {
  int64_t first = pencils->first_dof[g], n = pencils->first_dof[g + 1] - first;
  const int64_t *starts = pencils->neumann_matrix->starts + first, count = starts[n] - starts[0];
  Glob glob = {{n, pencils->dirichlet_matrix->starts + first, pencils->dirichlet_matrix->values},
               {n, starts, pencils->neumann_matrix->values},
               {n, starts, room - starts[0]},
               {n, starts, room + count - starts[0]},
               room + 2 * count,
               pencils->motions + first * pencils->num_motions,
               pencils->num_motions,
               pencils->ranks[g]};
  FOR(j, n) glob.diagonal[j] = glob.K.values[glob.K.starts[j]];
  return glob;
}

/* target = N + factor K */
static void combine(const Glob *glob, double factor, Skyline target) {
  const int64_t *starts = target.starts, *own = glob->K.starts;
  if (own[target.size] - own[0] == starts[target.size] - starts[0]) {
    FOR_RANGE(k, starts[0], starts[target.size])
      target.values[k] = glob->N.values[k] + factor * glob->K.values[k - starts[0] + own[0]];
    return;
  }
  FOR_RANGE(k, starts[0], starts[target.size]) target.values[k] = glob->N.values[k];
  FOR(j, target.size)
    FOR(i, own[j + 1] - own[j]) target.values[starts[j] + i] += factor * glob->K.values[own[j] + i];
}

/* Moves a basis of the motions to the front, and returns its size. On a short or a straight glob,
 * some of them coincide. */
static int64_t find_basis(const Glob *glob) {
  int64_t n = glob->K.size, rank = 0;
  FOR(m, glob->num_motions) {
    int64_t pivot = 0;
    FOR(i, n) pivot = fabs(MOTION(i, m)) > fabs(MOTION(pivot, m)) ? i : pivot;
    double largest = MOTION(pivot, m);
    if (!(fabs(largest) > SAME_MOTION))
      continue;
    FOR(i, n) MOTION(i, rank) = MOTION(i, m) / largest;
    FOR_RANGE(later, m + 1, glob->num_motions) {
      double share = MOTION(pivot, later);
      FOR(i, n) MOTION(i, later) -= share * MOTION(i, rank);
    }
    rank++;
  }
  return rank;
}

/* Replaces a dense N by the least energy up to the motions: N -= s s' / z's with s = N z, for each
 * z. They are first made orthogonal in the diagonal of K. `s` has room for a vector. */
static void release_motions(const Glob *glob, double *s) {
  int64_t n = glob->K.size;
  double squares[glob->num_motions];
  FOR(m, glob->rank) {
    FOR(earlier, m + 1) {
      double product = 0;
      FOR(i, n) product += MOTION(i, m) * glob->diagonal[i] * MOTION(i, earlier);
      if (earlier == m)
        squares[m] = product;
      else
        FOR(i, n) MOTION(i, m) -= product / squares[earlier] * MOTION(i, earlier);
    }
    double *z = s + n, energy = 0;
    FOR(i, n) s[i] = 0, z[i] = MOTION(i, m);
    FOR(j, n) {
      const double *column = glob->N.values + glob->N.starts[j] - j;
      s[j] += dot(n - j, column + j, z + j);
      FOR_RANGE(i, j + 1, n) s[i] += column[i] * z[j];
      energy += z[j] * s[j];
    }
    /* Less than this is round-off, or the shift that the slabs have. */
    if (energy > 1e-10 * squares[m])
      FOR(j, n) {
        double *column = glob->N.values + glob->N.starts[j] - j, factor = s[j] / energy;
        FOR_RANGE(i, j, n) column[i] -= factor * s[i];
      }
  }
}

/* Factors N - μ K into glob->indefinite, for μ just above `bound`, and returns the number of
 * eigenvalues below μ; or -1 if no such factorisation is stable. */
static int64_t count_below(const Glob *glob, double bound) {
  int64_t count = -1;
  for (int attempt = 1; attempt <= 4 && count < 0; attempt++) {
    combine(glob, -bound * (1 + 0.00731 * attempt), glob->indefinite);
    count = factor_signed(glob->indefinite, glob->diagonal);
  }
  return count;
}

/* The number of modes that each glob needs at most. The motions are always among them. */
int64_t count_modes(const GlobPencils *pencils, int64_t *counts) {
  SCRATCH(double, room, 3 * most_entries(pencils));
  FOR(g, pencils->num_globs) {
    Glob glob = glob_of(pencils, g, room);
    int64_t rank = glob.rank = pencils->ranks[g] = find_basis(&glob);
    if (pencils->is_dense)
      release_motions(&glob, room);
    int64_t count = count_below(&glob, pencils->threshold);
    counts[g] = count < 0 ? glob.K.size : MAX(count, rank);
  }
  return 0;
}

/* Recombines k vectors so that each is 1 at a dof where the others are 0: Gauss-Jordan elimination
 * on the columns. The pivots are the entries with the most energy. */
static void make_nodal(const Glob *glob, int64_t k, int64_t stride, wide *X) {
  FOR(j, k) {
    int64_t pivot = 0;
    double largest = 0;
    FOR(i, glob->K.size) {
      double energy = ENTRY(X, i, j) * ENTRY(X, i, j) * glob->diagonal[i];
      /* The margin keeps round-off from deciding between equals. */
      if (energy > 1.000001 * largest) {
        largest = energy;
        pivot = i;
      }
    }
    wide factors[stride], keep[stride];
    double inverse = 1 / ENTRY(X, pivot, j);
    FOR(v, stride) factors[v] = X[pivot * stride + v] * inverse;
    FOR(v, stride) keep[v] = WIDE(1.0);
    ENTRY(factors, 0, j) = -inverse;
    ENTRY(keep, 0, j) = 0;
    FOR(i, glob->K.size) {
      double entry = ENTRY(X, i, j);
      FOR(v, stride) X[i * stride + v] = X[i * stride + v] * keep[v] - entry * factors[v];
    }
    FOR(other, k) ENTRY(X, pivot, other) = other == j;
  }
}

/* Whether A = N - μ K is positive on all x with U'x = 0. By Haynsworth's inertia formula (Linear
 * Algebra Appl. 1, 1968), it is if U' A⁻¹ U has as many negative eigenvalues as A. `room` has space
 * for k (k + 3) numbers. */
static int is_positive_without(const Glob *glob, int64_t negatives, int64_t k, int64_t stride,
                               const wide *U, wide *work, int64_t *starts, double *room) {
  solve_block(glob->indefinite, stride, U, work);
  Skyline gram = {k, starts, room + k};
  starts[0] = 0;
  FOR(j, k) {
    starts[j + 1] = starts[j] + k - j;
    FOR_RANGE(v, j / WIDTH, stride) {
      wide sum = {0};
      FOR(i, glob->K.size) sum += ENTRY(U, i, j) * work[i * stride + v];
      FOR_RANGE(m, MAX(j, v * WIDTH), MIN(k, (v + 1) * WIDTH))
        gram.values[starts[j] + m - j] = sum[m % WIDTH];
    }
    room[j] = fabs(gram.values[starts[j]]);
  }
  int64_t count = factor_signed(gram, room);
  FOR(j, k)
    if (!isfinite(gram.values[starts[j]]))
      return 0;
  return count == negatives;
}

/* The first vectors of a block become the motions, which inverse iteration leaves as they are. */
static void start_with_motions(const Glob *glob, int64_t stride, wide *X) {
  FOR(i, glob->K.size)
    FOR(m, glob->rank) ENTRY(X, i, m) = MOTION(i, m);
}

/* Subspace iteration for k modes in X, after count_below has found the negatives for the bound.
 * Returns whether they are proved. */
static int64_t iterate(const Glob *glob, double lower_bound, int64_t negatives,
                       const uint64_t *seeds, int64_t k, int64_t stride, wide *X) {
  int64_t n = glob->K.size, is_proved = 0;
  SCRATCH(wide, U, 2 * n * stride);
  SCRATCH(int64_t, starts, k + 1);
  SCRATCH(double, room, k *(k + 3));
  wide *work = U + n * stride;
  combine(glob, SHIFT * lower_bound, glob->shifted);
  FOR(j, n) glob->shifted.values[glob->shifted.starts[j]] += 1e-14 * glob->diagonal[j];
  factor_signed(glob->shifted, NULL);

  /* The other vectors start with equal energy everywhere. */
  FOR(i, n) {
    double scale = 0x1p-63 / sqrt(glob->diagonal[i]);
    FOR_RANGE(j, glob->rank, k) ENTRY(X, i, j) = scale * (int64_t)scramble(seeds[i] + j);
  }
  for (int step = 1; step <= MAX_STEPS && negatives >= 0 && !is_proved; step++) {
    multiply_block(glob->K, stride, X, U);
    if (step >= MIN_STEPS)
      is_proved = is_positive_without(glob, negatives, k, stride, U, work, starts, room);
    solve_block(glob->shifted, stride, U, X);
    start_with_motions(glob, stride, X);
    make_nodal(glob, k, stride, X);
  }
  return is_proved;
}

/* The modes (dof, mode) of glob g. Their count is lowered if the motions will do. */
static int64_t modes_of(const GlobPencils *pencils, int64_t g, const uint64_t *seeds,
                        int64_t *count, double *room, double *modes) {
  Glob glob = glob_of(pencils, g, room);
  int64_t n = glob.K.size, is_proved = 1;
  int64_t negatives = *count > glob.rank ? count_below(&glob, pencils->lower_bound) : glob.rank;
  int64_t k = *count = negatives == glob.rank ? glob.rank : *count,
          stride = (k + WIDTH - 1) / WIDTH;
  if (k == n || (k == 1 && glob.num_motions == 1)) {
    FOR(i, n)
      FOR(j, k) modes[i * k + j] = k == 1 || i == j;
    return 1;
  }
  SCRATCH(wide, X, n * stride);
  start_with_motions(&glob, stride, X);
  if (k == glob.rank)
    make_nodal(&glob, k, stride, X);
  else if ((is_proved = iterate(&glob, pencils->lower_bound, negatives, seeds, k, stride, X)) < 0)
    return OUT_OF_MEMORY;
  FOR(i, n)
    FOR(j, k) is_proved &= isfinite(modes[i * k + j] = ENTRY(X, i, j)) != 0;
  return is_proved;
}

/* Glob g gets up to counts[g] modes, and the arrays (dof, mode) lie end to end. A count that equals
 * the rank must come from count_modes. seeds has a random number for each dof. */
int64_t find_modes(const GlobPencils *pencils, const uint64_t *seeds, int64_t *counts,
                   double *modes, uint8_t *is_proved) {
  SCRATCH(double, room, 3 * most_entries(pencils));
  FOR(g, pencils->num_globs) {
    int64_t first = pencils->first_dof[g];
    int64_t outcome = modes_of(pencils, g, seeds + first, counts + g, room, modes);
    if (outcome == OUT_OF_MEMORY)
      return outcome;
    is_proved[g] = outcome;
    modes += (pencils->first_dof[g + 1] - first) * counts[g];
  }
  return 0;
}
