/* The Schur complement of a sum of dense element matrices, by the multifrontal method (Duff and
 * Reid, ACM Trans. Math. Softw. 9, 1983).
 *
 * The elements are the leaves of a binary tree. The *front* of a node is the sum of what its two
 * children leave, and it eliminates the unknowns that no element beyond it holds. Unknowns are
 * ranked by that node, so the eliminated ones come first in each front. A front is the lower
 * triangle of a matrix by columns, as LAPACK has it. */
#include "lanes.h"

typedef void gemm(const char *, const char *, int *, int *, int *, double *, double *, int *,
                  double *, int *, double *, double *, int *);
typedef void syrk(const char *, const char *, int *, int *, double *, double *, int *, double *,
                  double *, int *);
typedef void trsm(const char *, const char *, const char *, const char *, int *, int *, double *,
                  double *, int *, double *, int *);
typedef void potrf(const char *, int *, double *, int *, int *);

typedef struct {
  const Blocks *blocks;
  int64_t num_elements;
  const int32_t *elements;
  int64_t num_kept, size, num_observed;
  const int32_t *dofs;
} Patch;

typedef struct {
  int size, num_eliminated;
  int32_t parent, children[2];
  int32_t *ranks; /* of its unknowns, rising */
  double *matrix;
} Front;

/* The dofs of the patch's elements, end to end. */
typedef struct {
  int64_t *first;   /* by element */
  int32_t *element; /* by entry */
  int32_t *unknown; /* by entry: its place in the patch's list, or a number beyond that */
  int32_t *last;    /* by unknown: its entries as a linked list, counting from 1 */
  int32_t *earlier; /* by entry */
} Entries;

#define FOR_ENTRIES(k, u)                                                                          \
  for (int32_t k = entries->last[u] - 1; k >= 0; k = entries->earlier[k] - 1)

/* Joins, again and again, the two fronts that would leave the fewest unknowns. */
static int64_t plant_tree(const Patch *patch, const Entries *entries, Front *fronts) {
  int64_t n = patch->num_elements;
  SCRATCH(int64_t, shared, n *n);
  SCRATCH(int64_t, sizes, n);
  SCRATCH(int32_t, top, n); /* the highest node so far of each group, or -1 */
  FOR(u, patch->size) FOR_ENTRIES(k, u) {
      sizes[entries->element[k]] += entries->earlier[entries->last[u] - 1] > 0;
      FOR_ENTRIES(m, u) shared[entries->element[k] * n + entries->element[m]]++;
    }
  FOR(e, n) top[e] = e;
  FOR_RANGE(node, n, 2 * n - 1) {
    int64_t a = 0, b = 0, least = INT64_MAX;
    FOR(i, n)
      FOR(j, top[i] < 0 ? 0 : i) {
        int64_t size = shared[i * n + j] ? sizes[i] + sizes[j] - 2 * shared[i * n + j] : INT32_MAX;
        if (top[j] >= 0 && size < least)
          a = i, b = j, least = size;
      }
    sizes[a] += sizes[b] - 2 * shared[a * n + b];
    FOR(j, n) shared[j * n + a] = shared[a * n + j] += shared[b * n + j];
    fronts[node].children[0] = top[a];
    fronts[node].children[1] = top[b];
    fronts[top[a]].parent = fronts[top[b]].parent = node;
    top[a] = node;
    top[b] = -1;
  }
  return 0;
}

/* Lists the unknowns by the node that eliminates them. The kept ones come last, in their order. */
static int64_t rank_unknowns(const Patch *patch, const Entries *entries, Front *fronts,
                             int32_t *by_rank) {
  int64_t num_nodes = 2 * patch->num_elements - 1;
  SCRATCH(int32_t, node_of, patch->size);
  SCRATCH(int32_t, next, num_nodes + 1);
  FOR(u, patch->num_kept) node_of[u] = num_nodes;
  FOR_RANGE(u, patch->num_kept, patch->size) {
    int32_t node = entries->element[entries->last[u] - 1];
    FOR_ENTRIES(k, u)
    for (int32_t other = entries->element[k]; other != node;) {
      int32_t *lower = other < node ? &other : &node;
      *lower = fronts[*lower].parent;
    }
    fronts[node_of[u] = node].num_eliminated++;
  }
  FOR(node, num_nodes) next[node + 1] = next[node] + fronts[node].num_eliminated;
  FOR(u, patch->size) by_rank[next[node_of[u]]++] = u;
  return 0;
}

/* The union of what the children leave. */
static void merge_ranks(Front *front, const Front *left, const Front *right) {
  int i = left->num_eliminated, j = right->num_eliminated;
  while (i < left->size || j < right->size) {
    int32_t a = i < left->size ? left->ranks[i] : INT32_MAX;
    int32_t b = j < right->size ? right->ranks[j] : INT32_MAX;
    front->ranks[front->size++] = MIN(a, b);
    i += a <= b;
    j += b <= a;
  }
}

/* The dofs of a glob lie together in both fronts, so the rows move in long runs. */
static void add_child(Front *front, const Front *child, int32_t *places, int32_t *run_ends) {
  for (int i = child->num_eliminated, place = 0; i < child->size; places[i++] = place)
    while (front->ranks[place] < child->ranks[i]) place++;
  for (int i = child->size - 1; i >= child->num_eliminated; i--)
    run_ends[i] = i + 1 < child->size && places[i + 1] == places[i] + 1 ? run_ends[i + 1] : i + 1;
  FOR_RANGE(j, child->num_eliminated, child->size)
    for (int64_t i = j; i < child->size; i = run_ends[i]) {
      double *restrict target = front->matrix + (int64_t)places[j] * front->size + places[i];
      const double *restrict source = child->matrix + j * child->size + i;
      FOR(k, run_ends[i] - i) target[k] += source[k];
    }
}

/* Returns whether the pivots were positive. */
static int eliminate_front(const Blas *blas, Front *front) {
  int n = front->size, m = front->num_eliminated, rest = n - m, failed = 0;
  double one = 1, minus_one = -1, *A = front->matrix;
  if (m)
    ((potrf *)blas->dpotrf)("L", &m, A, &n, &failed);
  if (m && rest && !failed) {
    ((trsm *)blas->dtrsm)("R", "L", "T", "N", &rest, &m, &one, A, &n, A + m, &n);
    ((syrk *)blas->dsyrk)("L", "N", &rest, &m, &minus_one, A + m, &n, &one, A + m + (int64_t)m * n,
                          &n);
  }
  return !failed;
}

/* X_eliminated = -L11'⁻¹ L21' X_rest, for X of shape (unknown, kept). */
static void substitute_front(const Blas *blas, const Front *front, const int32_t *by_rank, int kept,
                             double *X, double *room) {
  int n = front->size, m = front->num_eliminated, rest = n - m;
  double one = 1, minus_one = -1, *known = room + (int64_t)m * kept;
  if (!m)
    return;
  memset(room, 0, (int64_t)m * kept * sizeof(double));
  FOR_RANGE(i, m, n)
    memcpy(room + i * kept, X + (int64_t)by_rank[front->ranks[i]] * kept, kept * sizeof(double));
  ((gemm *)blas->dgemm)("N", "N", &kept, &m, &rest, &minus_one, known, &kept, front->matrix + m, &n,
                        &one, room, &kept);
  ((trsm *)blas->dtrsm)("R", "L", "N", "N", &kept, &m, &one, front->matrix, &n, room, &kept);
  FOR(i, m)
    memcpy(X + (int64_t)by_rank[front->ranks[i]] * kept, room + i * kept, kept * sizeof(double));
}

#define IS_OBSERVED(u) ((u) >= patch->size && (u) < patch->size + patch->num_observed)

/* The rows of X for the observed dofs: the forces S X there. */
static int64_t observe(const Patch *patch, const Entries *entries, const Blas *blas, double *X) {
  int kept = patch->num_kept;
  memset(X + patch->size * kept, 0, patch->num_observed * kept * sizeof(double));
  FOR(e, patch->num_observed ? patch->num_elements : 0) {
    const int32_t *unknowns = entries->unknown + entries->first[e];
    const double *S = AT(patch->blocks->matrices[patch->elements[e]]);
    int n = entries->first[e + 1] - entries->first[e], count = 0;
    FOR(i, n) count += IS_OBSERVED(unknowns[i]);
    if (!count)
      continue;
    SCRATCH(double, values, (int64_t)n *kept + (int64_t)count * (n + kept));
    double *rows = values + (int64_t)n * kept, *forces = rows + (int64_t)count * n, one = 1;
    for (int64_t i = 0, row = 0; i < n; i++)
      if (unknowns[i] < patch->size)
        memcpy(values + i * kept, X + (int64_t)unknowns[i] * kept, kept * sizeof(double));
      else if (IS_OBSERVED(unknowns[i]))
        memcpy(rows + n * row++, S + i * n, n * sizeof(double));
    ((gemm *)blas->dgemm)("N", "N", &kept, &count, &n, &one, values, &kept, rows, &n, &one, forces,
                          &kept);
    FOR(i, n)
      FOR(k, IS_OBSERVED(unknowns[i]) ? kept : 0) X[(int64_t)unknowns[i] * kept + k] += *forces++;
  }
  return 0;
}

static int64_t condense(const Patch *patch, const Entries *entries, const Blas *blas, double shift,
                        int64_t capacity, double *work, double *complement, double *extension) {
  int64_t n = patch->num_elements, num_nodes = 2 * n - 1, kept = patch->num_kept;
  SCRATCH(Front, fronts, num_nodes);
  SCRATCH(int32_t, by_rank, patch->size);
  SCRATCH(int32_t, ranks, entries->first[n] + (n - 1) * patch->size);
  SCRATCH(int32_t, columns, entries->first[n]); /* of S, for the unknowns of each leaf */
  SCRATCH(int32_t, places, 2 * patch->size);
  if (plant_tree(patch, entries, fronts) || rank_unknowns(patch, entries, fronts, by_rank))
    return OUT_OF_MEMORY;

  FOR(rank, patch->size) FOR_ENTRIES(k, by_rank[rank]) {
      int64_t e = entries->element[k], place = entries->first[e] + fronts[e].size++;
      ranks[place] = rank;
      columns[place] = k - entries->first[e];
    }
  int64_t needed = 0, widest = 0;
  FOR(node, num_nodes) {
    Front *front = fronts + node;
    front->ranks = ranks + entries->first[MIN(node, n)] + MAX(node - n, 0) * patch->size;
    if (node >= n)
      merge_ranks(front, fronts + front->children[0], fronts + front->children[1]);
    front->matrix = work + needed;
    needed += (int64_t)front->size * front->size;
    widest = MAX(widest, front->size);
  }
  if (needed + widest * kept > capacity)
    return needed + widest * kept;

  FOR(node, num_nodes) {
    Front *front = fronts + node;
    int64_t size = front->size;
    if (node < n) {
      const int32_t *own = columns + entries->first[node];
      const double *S = AT(patch->blocks->matrices[patch->elements[node]]);
      FOR(j, size) {
        const double *row = S + own[j] * (entries->first[node + 1] - entries->first[node]);
        FOR_RANGE(i, j, size) front->matrix[j * size + i] = row[own[i]];
        front->matrix[j * size + j] += shift * fabs(row[own[j]]);
      }
    } else {
      FOR(j, size) memset(front->matrix + j * size + j, 0, (size - j) * sizeof(double));
      FOR(side, 2) add_child(front, fronts + front->children[side], places, places + patch->size);
    }
    if (!eliminate_front(blas, front))
      return NOT_POSITIVE;
  }

  const Front *root = fronts + num_nodes - 1;
  const double *corner = root->matrix + (int64_t)root->num_eliminated * (root->size + 1);
  FOR(j, kept)
    FOR_RANGE(i, j, kept)
      complement[i * kept + j] = complement[j * kept + i] = corner[j * root->size + i];
  if (!extension)
    return 0;
  FOR(k, kept * kept) extension[k] = k % (kept + 1) == 0;
  for (int64_t node = num_nodes - 1; node >= 0; node--)
    substitute_front(blas, fronts + node, by_rank, kept, extension, work + needed);
  return observe(patch, entries, blas, extension);
}

/* Round-off can cost a matrix its definiteness. Its diagonal is then raised by these shares. */
static const double SHIFTS[] = {0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3, 1};

static int64_t condense_patch(const Patch *patch, const Blas *blas, int64_t capacity, double *work,
                              double *complement, double *extension) {
  const Sparse *dofs = patch->blocks->dofs;
  int64_t num_listed = patch->size + patch->num_observed;
  SCRATCH(int64_t, first, patch->num_elements + 1);
  FOR(e, patch->num_elements)
    first[e + 1] =
        first[e] + dofs->starts[patch->elements[e] + 1] - dofs->starts[patch->elements[e]];
  int64_t count = first[patch->num_elements];
  SCRATCH(uint64_t, keys, 2 * (num_listed + count));
  SCRATCH(int32_t, numbers, num_listed + count);
  SCRATCH(int32_t, element, count);
  SCRATCH(int32_t, last, num_listed + count);
  SCRATCH(int32_t, earlier, count);
  FOR(u, num_listed) keys[u] = patch->dofs[u];
  FOR(e, patch->num_elements)
    FOR_RANGE(k, first[e], first[e + 1]) {
      keys[num_listed + k] = dofs->columns[dofs->starts[patch->elements[e]] + k - first[e]];
      element[k] = e;
    }
  if (number_keys(num_listed + count, keys, numbers, keys + num_listed + count) == OUT_OF_MEMORY)
    return OUT_OF_MEMORY;
  Entries entries = {first, element, numbers + num_listed, last, earlier};
  FOR(k, count) {
    earlier[k] = last[entries.unknown[k]];
    last[entries.unknown[k]] = k + 1;
  }
  int64_t result = NOT_POSITIVE;
  for (size_t i = 0; i < sizeof SHIFTS / sizeof *SHIFTS && result == NOT_POSITIVE; i++)
    result = condense(patch, &entries, blas, SHIFTS[i], capacity, work, complement, extension);
  return result;
}

/* Writes the complements (patch, kept, kept). Unless its address is 0, each patch's extension
 * (size + observed, kept) gets the values of least energy for a one at each kept unknown, and then
 * their forces on the observed dofs.
 *
 * Returns 0, NOT_POSITIVE, or the room that `work` needs if that is above `capacity`. */
int64_t condense_patches(const PatchProblems *problems, const Blas *blas, int64_t capacity,
                         double *work, double *complements, const uint64_t *extensions) {
  const int32_t *starts = problems->elements->starts;
  int64_t kept = problems->num_kept, result = 0;
  for (int64_t p = 0; p < problems->count && !result; p++) {
    int64_t row = problems->rows[p];
    Patch patch = {problems->blocks,
                   starts[row + 1] - starts[row],
                   problems->elements->columns + starts[row],
                   kept,
                   problems->sizes[p],
                   problems->num_observed[p],
                   problems->dofs + problems->first_dof[p]};
    result = condense_patch(&patch, blas, capacity, work, complements + p * kept * kept,
                            AT(extensions[p]));
  }
  return result;
}
