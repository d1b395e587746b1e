/* Partial supernodal Cholesky of matrices T' K T with one pattern, LANES at a time.
 *
 * The leading unknowns are eliminated, which leaves the Schur complement in the trailing block.
 * The left-looking supernodal method follows Ng and Peyton, SIAM J. Sci. Comput. 14 (1993). */
#include "panels.h"

/* As many sums as fit in the vector registers. */
#define TILE_ROWS 4
#define TILE_COLUMNS (WIDTH == 8 ? 4 : 3)
#define NARROW 4

/* A vector on the nodes, and the list of those where it is not zero. It is zero between uses. */
typedef struct {
  lanes *values;
  int32_t *nodes;
  uint8_t *is_listed;
} NodalVector;

/* Visits the dofs b in row a of K, and their entries. */
#define FOR_ROW(a, b, entry)                                                                       \
  FOR_RANGE(m, graph->starts[(a) / block_size], graph->starts[(a) / block_size + 1])               \
    for (int64_t part = 0, b, entry;                                                               \
         part < block_size && (b = graph->neighbours[m] * block_size + part,                       \
                              entry = entry_from(block_size, graph, (a) / block_size,              \
                                                 graph->entries[m], (a) % block_size, part),       \
                              1);                                                                  \
         part++)

/* Adds the lower part of column j of T' K T to its panel, for a T of any kind. */
INLINE void add_column(int64_t block_size, const SymbolicFactor *symbolic, const lanes *K,
                       int64_t j, const NodalVector *forces, lanes *panel,
                       const int64_t *row_offset) {
  const NodeGraph *graph = symbolic->graph;
  const Sparse *T = symbolic->basis, *columns = symbolic->basis_transposed;
  int64_t count = 0;
  FOR_RANGE(k, columns->starts[j], columns->starts[j + 1]) {
    int32_t a = columns->columns[k];
    FOR_ROW(a, b, entry) {
      forces->values[b] += columns->values[k] * K[entry];
      forces->nodes[count] = b;
      count += !forces->is_listed[b];
      forces->is_listed[b] = 1;
    }
  }
  FOR(k, count) {
    int32_t b = forces->nodes[k];
    FOR_RANGE(m, T->starts[b], T->starts[b + 1])
      if (T->columns[m] >= j)
        panel[row_offset[T->columns[m]] + j] += T->values[m] * forces->values[b];
    forces->values[b] = (lanes){0};
    forces->is_listed[b] = 0;
  }
}

/* Entry `place` of a panel gets `weight` times an entry of K. */
typedef struct {
  int32_t place, entry;
  double weight;
} Term;

static inline int is_one_node(const SymbolicFactor *symbolic, int64_t j) {
  return symbolic->basis_transposed->starts[j + 1] - symbolic->basis_transposed->starts[j] == 1;
}

static int64_t most_terms(const SymbolicFactor *symbolic) {
  const NodeGraph *graph = symbolic->graph;
  const Sparse *T = symbolic->basis, *columns = symbolic->basis_transposed;
  if (!T->values)
    return graph->num_entries + 1;
  int64_t count = 1, block_size = graph->block_size;
  FOR(j, symbolic->size)
    if (is_one_node(symbolic, j))
      FOR_ROW(columns->columns[columns->starts[j]], b, entry)
  count += T->starts[b + 1] - T->starts[b];
  return count;
}

/* Lists the terms of column j of T' K T, for an unknown that is one node. All packs reuse them. */
INLINE Term *list_terms(int64_t block_size, const SymbolicFactor *symbolic, int64_t j,
                        const int64_t *row_offset, Term *end) {
  const NodeGraph *graph = symbolic->graph;
  const Sparse *T = symbolic->basis, *columns = symbolic->basis_transposed;
  int32_t own = columns->starts[j], a = columns->columns[own];
  FOR_ROW(a, b, entry) {
    /* Each term is written, but only those of the lower part stay. That spares a branch. */
    if (!T->values) {
      int64_t i = T->columns[b];
      *end = (Term){row_offset[i] + j, entry, 1};
      end += (i >= j) & (i < symbolic->size);
      continue;
    }
    FOR_RANGE(k, T->starts[b], T->starts[b + 1]) {
      double weight = columns->values[own] * T->values[k];
      *end = (Term){row_offset[T->columns[k]] + j, entry, weight};
      end += T->columns[k] >= j;
    }
  }
  return end;
}

/* As `update`, for a source so narrow that one of its rows fits in the registers. */
INLINE void update_narrow(int64_t width, const lanes *source, const int32_t *rows, int64_t height,
                          int64_t begin, int64_t end, lanes *target, const int64_t *row_offset) {
  FOR_RANGE(j, begin, end) {
    lanes *column = target + rows[j], factors[NARROW];
    FOR(k, width) factors[k] = source[j * width + k];
    FOR_RANGE(i, j, height) {
      lanes *entry = column + row_offset[rows[i]], sum = *entry;
      FOR(k, width) sum -= source[i * width + k] * factors[k];
      *entry = sum;
    }
  }
}

/* As `update`, for one element and a full panel of a band: the registers hold parts of rows. */
static void update_band(const double *source, int64_t count, double *target) {
  wide columns[BAND_WIDTH][BAND_VECTORS];
  FOR(k, BAND_WIDTH)
    FOR(j, BAND_WIDTH) ((double *)columns[k])[j] = j < count ? source[j * BAND_WIDTH + k] : 0;
  FOR(i, count) {
    wide *row = (wide *)(target + i * BAND_WIDTH), sum[BAND_VECTORS];
    FOR(v, BAND_VECTORS) sum[v] = row[v];
    FOR(k, BAND_WIDTH)
      FOR(v, BAND_VECTORS) sum[v] -= source[i * BAND_WIDTH + k] * columns[k][v];
    FOR(v, BAND_VECTORS) row[v] = sum[v];
  }
}

/* As `update`, for one element: the registers hold a few columns of the target. */
static void update_columns(const double *source, int64_t width, const int32_t *rows, int64_t height,
                           int64_t begin, int64_t end, double *target, const int64_t *row_offset) {
  wide columns[width];
  for (int64_t j = begin; j < end; j += WIDTH) {
    int64_t count = MIN(WIDTH, end - j);
    int is_whole = count == WIDTH && rows[j + count - 1] - rows[j] == WIDTH - 1;
    FOR(k, width)
      FOR(l, WIDTH) ((double *)(columns + k))[l] = source[MIN(j + l, end - 1) * width + k];
    for (int64_t i = j; i < height; i += TILE_ROWS) {
      wide sums[TILE_ROWS] = {0};
      FOR(k, width)
        FOR(r, TILE_ROWS) sums[r] += source[MIN(i + r, height - 1) * width + k] * columns[k];
      FOR(r, MIN(TILE_ROWS, height - i)) {
        double *row = target + row_offset[rows[i + r]];
        if (is_whole)
          *(wide *)(row + rows[j]) -= sums[r];
        else
          FOR(l, count) row[rows[j + l]] -= ((double *)(sums + r))[l];
      }
    }
  }
}

/* Subtracts source[begin:] source[begin:end]' from the target panel. */
static inline void update(const lanes *source, int64_t width, const int32_t *rows, int64_t height,
                          int64_t begin, int64_t end, lanes *target, const int64_t *row_offset) {
  switch (width) {
  case 1: return update_narrow(1, source, rows, height, begin, end, target, row_offset);
  case 2: return update_narrow(2, source, rows, height, begin, end, target, row_offset);
  case 3: return update_narrow(3, source, rows, height, begin, end, target, row_offset);
  case 4: return update_narrow(4, source, rows, height, begin, end, target, row_offset);
  }
  if (LANES == 1 && end - begin >= TILE_COLUMNS)
    return update_columns((const double *)source, width, rows, height, begin, end, (double *)target,
                          row_offset);
  for (int64_t i = begin; i < height; i += TILE_ROWS) {
    const lanes *a[TILE_ROWS], *b[TILE_COLUMNS];
    FOR(r, TILE_ROWS) a[r] = source + MIN(i + r, height - 1) * width;
    for (int64_t j = begin; j < MIN(i + TILE_ROWS, end); j += TILE_COLUMNS) {
      lanes sum[TILE_ROWS][TILE_COLUMNS];
      FOR(c, TILE_COLUMNS) b[c] = source + MIN(j + c, end - 1) * width;
      FOR(r, TILE_ROWS)
        FOR(c, TILE_COLUMNS) sum[r][c] = a[r][0] * b[c][0];
      FOR_RANGE(k, 1, width)
        FOR(r, TILE_ROWS)
          FOR(c, TILE_COLUMNS) sum[r][c] += a[r][k] * b[c][k];
      FOR(r, TILE_ROWS)
        FOR(c, TILE_COLUMNS)
          if (i + r < height && j + c < end)
            target[row_offset[rows[i + r]] + rows[j + c]] -= sum[r][c];
    }
  }
}

INLINE void solve_rows(const lanes *panel, int64_t width, lanes *rows, int64_t count,
                       int64_t num_columns) {
  FOR(j, num_columns) {
    lanes sum[TILE_ROWS];
    FOR(r, count) sum[r] = rows[r * width + j];
    FOR(k, j)
      FOR(r, count) sum[r] -= rows[r * width + k] * panel[j * width + k];
    FOR(r, count) rows[r * width + j] = sum[r] * panel[j * width + j];
  }
}

/* A pivot that is not positive makes pivot_sum not finite. */
INLINE void factor_panel(lanes *panel, int64_t width, int64_t height, lanes *pivot_sum) {
  FOR(i, width) {
    lanes *row = panel + i * width, pivot = row[i];
    solve_rows(panel, width, row, 1, i);
    FOR(k, i) pivot -= row[k] * row[k];
    FOR(l, LANES) LANE(pivot, l) = sqrt(LANE(pivot, l));
    *pivot_sum += row[i] = 1 / pivot;
  }
  int64_t i = width;
  for (; i + TILE_ROWS <= height; i += TILE_ROWS)
    solve_rows(panel, width, panel + i * width, TILE_ROWS, width);
  for (; i < height; i++) solve_rows(panel, width, panel + i * width, 1, width);
}

/* Copies a panel of the trailing block to both triangles of S (kept, kept), for one lane. */
static void write_complement(const SymbolicFactor *symbolic, int64_t t, const lanes *panel,
                             int64_t lane, double *S) {
  int64_t kept = symbolic->size - symbolic->num_eliminated, width = PANEL_WIDTH(t);
  int64_t first = symbolic->first_column[t] - symbolic->num_eliminated;
  FOR(i, PANEL_HEIGHT(t))
    FOR(j, MIN(i + 1, width))
      S[(first + i) * kept + first + j] = S[(first + j) * kept + first + i] =
          LANE(panel[i * width + j], lane);
}

/* Left-looking: each panel is formed, updated by the earlier ones, and factored.
 * complements has the shape (element, kept, kept). */
static int64_t factor_packs(const SymbolicFactor *symbolic, int64_t num_elements,
                            const lanes *matrices, lanes *factors, double *complements,
                            uint8_t *is_singular) {
  int64_t block_size = symbolic->graph->block_size;
  int64_t num_dofs = symbolic->graph->num_dofs, kept = symbolic->size - symbolic->num_eliminated;
  SCRATCH(lanes, trailing, kept ? kept * PANEL_WIDTH(symbolic->num_factored) : 0);
  SCRATCH(int64_t, row_offset, MAX(symbolic->size, num_dofs));
  SCRATCH(Term, terms, most_terms(symbolic));
  SCRATCH(int64_t, first_term, symbolic->num_supernodes + 1);
  SCRATCH(lanes, values, num_dofs);
  SCRATCH(int32_t, nodes, num_dofs + 1);
  SCRATCH(uint8_t, is_listed, num_dofs);
  NodalVector forces = {values, nodes, is_listed};
  FOR(pack, num_packs(num_elements)) {
    const lanes *K = matrices + pack * symbolic->graph->num_entries;
    lanes *L = factors + pack * FACTOR_SIZE, pivot_sum = {0};
    int64_t num_used = MIN(LANES, num_elements - pack * LANES);
    FOR(t, symbolic->num_supernodes) {
      int64_t first = symbolic->first_column[t], width = PANEL_WIDTH(t), height = PANEL_HEIGHT(t);
      lanes *panel = t < symbolic->num_factored ? L + symbolic->first_value[t] : trailing;
      memset(panel, 0, width * height * sizeof(lanes));
      FOR(i, height) row_offset[PANEL_ROWS(t)[i]] = i * width - first;
      if (pack == 0) {
        Term *end = terms + first_term[t];
        FOR_RANGE(j, first, first + width)
          if (is_one_node(symbolic, j))
            end = BY_BLOCK_SIZE(list_terms, block_size, symbolic, j, row_offset, end);
        first_term[t + 1] = end - terms;
      }
      FOR_RANGE(k, first_term[t], first_term[t + 1])
        panel[terms[k].place] += terms[k].weight * K[terms[k].entry];
      FOR_RANGE(j, first, first + width)
        if (!is_one_node(symbolic, j))
          BY_BLOCK_SIZE(add_column, block_size, symbolic, K, j, &forces, panel, row_offset);
      FOR_RANGE(k, symbolic->first_update[t], symbolic->first_update[t + 1]) {
        const int32_t *u = symbolic->updates + 3 * k, s = u[0];
        const lanes *source = L + symbolic->first_value[s];
        if (IS_BAND(t))
          update_band((double *)source + u[1] * BAND_WIDTH, PANEL_HEIGHT(s) - u[1],
                      (double *)panel);
        else
          update(source, PANEL_WIDTH(s), PANEL_ROWS(s), PANEL_HEIGHT(s), u[1], u[2], panel,
                 row_offset);
      }
      if (IS_BAND(t))
        factor_panel(panel, BAND_WIDTH, height, &pivot_sum);
      else if (t < symbolic->num_factored)
        factor_panel(panel, width, height, &pivot_sum);
      else
        FOR(l, num_used)
          write_complement(symbolic, t, panel, l, complements + (pack * LANES + l) * kept * kept);
    }
    FOR(l, num_used) is_singular[pack * LANES + l] = !isfinite(LANE(pivot_sum, l));
  }
  return 0;
}

/* The same for a graph that may have dropped its rows. */
int64_t factor(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *matrices,
               lanes *factors, double *complements, uint8_t *is_singular) {
  NodeGraph graph = *symbolic->graph;
  SymbolicFactor with_rows = *symbolic;
  with_rows.graph = &graph;
  int64_t size = graph.starts ? 0 : graph.num_nodes + 2 * graph.num_edges;
  SCRATCH(int32_t, rows, 2 * size + graph.num_nodes + 1);
  if (!graph.starts) {
    graph.neighbours = rows;
    graph.entries = rows + size;
    graph.starts = rows + 2 * size;
    if (list_neighbours(graph.num_nodes, graph.num_edges, graph.ends, rows + 2 * size, rows,
                        rows + size))
      return OUT_OF_MEMORY;
  }
  return factor_packs(&with_rows, num_elements, matrices, factors, complements, is_singular);
}
