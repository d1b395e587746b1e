/* The forces S P = K_pp P - K_pi K_ii⁻¹ K_ip P of the modes P on each substructure, and P' S P.
 *
 * Substructures differ in their modes. So these loops take one at a time, and fill the vector
 * registers with a block of modes. */
#include "cholesky/panels.h"

#define BLOCK_VECTORS 2
#define BLOCK (BLOCK_VECTORS * WIDTH)

typedef struct {
  wide part[BLOCK_VECTORS];
} Block;

#define MODE(block, j) ((double *)(block).part)[j]

/* target += factor * source */
INLINE void add_scaled(Block *target, double factor, const Block *source) {
  FOR(v, BLOCK_VECTORS) target->part[v] += factor * source->part[v];
}

INLINE void push_blocks(int64_t count, int64_t width, const double *panel, const int32_t *rows,
                        const Block *own, Block *Y) {
  Block sum[SOLVE_ROWS];
  FOR(r, count)
    FOR(v, BLOCK_VECTORS) sum[r].part[v] = Y[rows[r]].part[v];
  FOR(k, width)
    FOR(r, count) add_scaled(sum + r, -panel[r * width + k], own + k);
  FOR(r, count)
    FOR(v, BLOCK_VECTORS) Y[rows[r]].part[v] = sum[r].part[v];
}

/* Y = L⁻¹ Y on some panels. A mode reaches only some: is_reached says which rows are not zero. */
static void lower_blocks(const SymbolicFactor *symbolic, int64_t begin, int64_t end,
                         const double *L, Block *Y, uint8_t *is_reached) {
  FOR_RANGE(s, begin, end) {
    const double *panel = L + symbolic->first_value[s];
    const int32_t *rows = PANEL_ROWS(s);
    int64_t first = symbolic->first_column[s], width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), i;
    uint8_t is_needed = 0;
    FOR(k, width) is_needed |= is_reached[first + k];
    if (!is_needed)
      continue;
    /* The rows below these lie further up the elimination tree, and are reached from them. */
    FOR(k, MIN(width + 1, height)) is_reached[rows[k]] = 1;
    Block *own = Y + first;
    for (i = 0; i < width; i++) {
      Block sum = own[i];
      FOR(k, i) add_scaled(&sum, -panel[i * width + k], own + k);
      FOR(v, BLOCK_VECTORS) own[i].part[v] = sum.part[v] * panel[i * width + i];
    }
    for (; i + SOLVE_ROWS <= height; i += SOLVE_ROWS)
      push_blocks(SOLVE_ROWS, width, panel + i * width, rows + i, own, Y);
    for (; i < height; i++) push_blocks(1, width, panel + i * width, rows + i, own, Y);
  }
}

/* Subtracts from some columns of a panel what its rows from `first` on give. */
INLINE void pull_blocks(int64_t count, int64_t width, int64_t first, int64_t height,
                        const double *columns, const int32_t *rows, const Block *Y, Block *own) {
  Block sum[SOLVE_ROWS];
  FOR(c, count)
    FOR(v, BLOCK_VECTORS) sum[c].part[v] = own[c].part[v];
  FOR_RANGE(i, first, height)
    FOR(c, count) add_scaled(sum + c, -columns[i * width + c], Y + rows[i]);
  for (int64_t c = count - 1; c >= 0; c--) {
    const double *row = columns + (first - count + c) * width;
    FOR(v, BLOCK_VECTORS) own[c].part[v] = sum[c].part[v] *= row[c];
    FOR(k, c) add_scaled(sum + k, -row[k], sum + c);
  }
}

/* Y = L'⁻¹ Y on some panels. */
static void upper_blocks(const SymbolicFactor *symbolic, int64_t begin, int64_t end,
                         const double *L, Block *Y) {
  for (int64_t s = end - 1; s >= begin; s--) {
    const double *panel = L + symbolic->first_value[s];
    Block *own = Y + symbolic->first_column[s];
    int64_t width = PANEL_WIDTH(s), height = PANEL_HEIGHT(s), k = width;
    for (; k >= SOLVE_ROWS; k -= SOLVE_ROWS)
      pull_blocks(SOLVE_ROWS, width, k, height, panel + k - SOLVE_ROWS, PANEL_ROWS(s), Y,
                  own + k - SOLVE_ROWS);
    for (; k; k--) pull_blocks(1, width, k, height, panel + k - 1, PANEL_ROWS(s), Y, own + k - 1);
  }
}

/* gram[i] = the sum over the listed rows of left[row][i] * right[row], for each mode i of left. */
static void multiply_blocks(const Block *left, const Block *right, const int32_t *rows,
                            int64_t num_rows, Block *gram) {
  for (int64_t i = 0; i < BLOCK; i += SOLVE_ROWS) {
    Block sum[SOLVE_ROWS] = {0};
    FOR(k, num_rows)
      FOR(r, SOLVE_ROWS) add_scaled(sum + r, MODE(left[rows[k]], i + r), right + rows[k]);
    FOR(r, SOLVE_ROWS) gram[i + r] = sum[r];
  }
}

/* One substructure of an element. An entry of K_pp counts in the first one that has both its nodes.
 * Dofs go by their places in the order of the factor, and those on the interface count from zero.
 */
typedef struct {
  uint64_t bit;
  int64_t first_panel, end_panel, num_dofs, num_edges;
  int32_t *dofs, *edges; /* those on the interface, and those that end there */
} Substructure;

static inline uint64_t members_at(const ImplicitSchur *schur, int64_t node) {
  return schur->members ? schur->members[node] : 1;
}

static inline int is_first(uint64_t bit, uint64_t members) { return (members & -members) == bit; }

/* Moves on to the next substructure, whose interior nodes follow those of the last. */
static void advance(const ImplicitSchur *schur, Substructure *own, int64_t *next_node) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t block_size = graph->block_size, n = symbolic->size / block_size, s = own->first_panel;
  uint64_t bit = own->bit = own->bit ? own->bit << 1 : 1;
  while (s < symbolic->num_factored && symbolic->first_column[s + 1] <= *next_node * block_size)
    s++;
  own->first_panel = s;
  while (*next_node < n && members_at(schur, *next_node) == bit) ++*next_node;
  while (s < symbolic->num_factored && symbolic->first_column[s] < *next_node * block_size) s++;
  own->end_panel = s;

  own->num_dofs = 0;
  FOR_RANGE(node, n, graph->num_nodes)
    FOR(i, members_at(schur, node) & bit ? block_size : 0)
      own->dofs[own->num_dofs++] = (node - n) * block_size + i;
}

/* Sorts the edges that have an interface node by their substructures. */
static void sort_edges(const ImplicitSchur *schur, int32_t *starts, int32_t *edges) {
  const NodeGraph *graph = schur->symbolic->graph;
#define HOLDER(edge)                                                                               \
  __builtin_ctzll(members_at(schur, schur->ends[2 * (edge)]) &                                     \
                  members_at(schur, schur->ends[2 * (edge) + 1]))
  FOR_RANGE(edge, graph->first_mixed_edge, graph->num_edges) starts[HOLDER(edge) + 2]++;
  FOR(k, 64) starts[k + 2] += starts[k + 1];
  FOR_RANGE(edge, graph->first_mixed_edge, graph->num_edges)
    edges[starts[HOLDER(edge) + 1]++] = edge;
}

/* forces = S P for a block of modes. Y is zero on entry and on return. */
INLINE void find_forces(int64_t block_size, const ImplicitSchur *schur, const Substructure *own,
                        const double *K, const double *L, const Block *P, const uint8_t *has_modes,
                        Block *Y, uint8_t *is_reached, Block *forces) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const double *edges = K + IN_BLOCK(symbolic->graph->num_nodes, 0, 0);
  int64_t n = symbolic->size, first = symbolic->first_column[own->first_panel];
  int64_t count = symbolic->first_column[own->end_panel] - first, num_mixed = 0;
  memset(is_reached + first, 0, count);
  FOR(k, own->num_dofs) {
    int64_t p = own->dofs[k];
    forces[p] = (Block){0};
    FOR(j, is_first(own->bit, members_at(schur, (n + p) / block_size)) ? block_size : 0)
      add_scaled(forces + p, K[schur->order[n + p] * block_size + j], P + twin(block_size, p, j));
  }
  FOR(k, own->num_edges) {
    int64_t edge = own->edges[k], a = block_size * schur->ends[2 * edge];
    int64_t p = block_size * schur->ends[2 * edge + 1] - n;
    num_mixed += a < n;
    FOR(j, block_size) {
      if (has_modes[p + j])
        FOR(i, block_size) {
          add_scaled(a < n ? Y + a + i : forces + a - n + i, edges[IN_BLOCK(edge, i, j)],
                     P + p + j);
          is_reached[a + i] = 1;
        }
      if (a >= n && has_modes[a - n + j])
        FOR(i, block_size) add_scaled(forces + p + i, edges[IN_BLOCK(edge, j, i)], P + a - n + j);
    }
  }
  lower_blocks(symbolic, own->first_panel, own->end_panel, L, Y, is_reached);
  upper_blocks(symbolic, own->first_panel, own->end_panel, L, Y);
  FOR(k, num_mixed) {
    int64_t edge = own->edges[k], a = block_size * schur->ends[2 * edge];
    int64_t p = block_size * schur->ends[2 * edge + 1] - n;
    FOR_BLOCK(j, i) add_scaled(forces + p + j, -edges[IN_BLOCK(edge, i, j)], Y + a + i);
  }
  memset(Y + first, 0, count * sizeof(Block));
}

/* Room for one substructure at a time. P and has_modes have a stretch for each block of modes. */
typedef struct {
  Block *P, *Y, *forces;
  uint8_t *has_modes, *is_reached;
  int32_t *rows;
} Room;

static void read_modes(const Projection *projection, int64_t s, const Substructure *own,
                       int64_t size, const Room *room) {
  const Sparse *modes = projection->modes, *touching = projection->touching;
  const int32_t *own_modes = touching->columns + touching->starts[s];
  FOR(k, own->num_dofs) {
    int32_t p = own->dofs[k], dof = projection->dofs->columns[projection->dofs->starts[s] + k];
    for (int64_t b = 0; b * BLOCK < touching->starts[s + 1] - touching->starts[s]; b++) {
      room->P[b * size + p] = (Block){0};
      room->has_modes[b * size + p] = 0;
    }
    int64_t j = 0;
    FOR_RANGE(m, modes->starts[dof], modes->starts[dof + 1]) {
      while (own_modes[j] < modes->columns[m]) j++;
      MODE(room->P[j / BLOCK * size + p], j % BLOCK) = modes->values[m];
      room->has_modes[j / BLOCK * size + p] = 1;
    }
  }
}

/* Substructure s of the projection. */
static void project(const ImplicitSchur *schur, const Projection *projection, int64_t s,
                    const Substructure *own, const double *K, const double *L, const Room *room) {
  const NodeGraph *graph = schur->symbolic->graph;
  int64_t n = schur->symbolic->size, size = graph->num_dofs - n;
  int64_t num_modes = projection->touching->starts[s + 1] - projection->touching->starts[s];
  double *out = projection->entries + projection->first_entry[s], scale = 0;
  if (!num_modes)
    return;
  read_modes(projection, s, own, size, room);
  /* Single precision has a narrow range. */
  FOR(k, projection->forces ? own->num_dofs : 0) {
    int64_t dof = schur->order[n + own->dofs[k]];
    projection->scales[s] = scale =
        fmax(scale, K[dof * graph->block_size + dof % graph->block_size]);
  }
  for (int64_t b = 0; b * BLOCK < num_modes; b++) {
    int64_t width = MIN(BLOCK, num_modes - b * BLOCK);
    BY_BLOCK_SIZE(find_forces, graph->block_size, schur, own, K, L, room->P + b * size,
                  room->has_modes + b * size, room->Y, room->is_reached, room->forces);
    FOR(k, projection->forces ? own->num_dofs : 0) {
      float *row = projection->forces + projection->first_force[s] + k * num_modes + b * BLOCK;
      FOR(j, width) row[j] = MODE(room->forces[own->dofs[k]], j) * (1 / scale);
    }
    FOR(a, b + 1) {
      int64_t count = 0;
      FOR(k, own->num_dofs) {
        room->rows[count] = own->dofs[k];
        count += room->has_modes[a * size + own->dofs[k]];
      }
      Block gram[BLOCK];
      multiply_blocks(room->P + a * size, room->forces, room->rows, count, gram);
      FOR_RANGE(j, b * BLOCK, b * BLOCK + width)
        FOR_RANGE(i, a * BLOCK, MIN((a + 1) * BLOCK, j + 1))
          out[i * num_modes + j] = out[j * num_modes + i] = MODE(gram[i % BLOCK], j % BLOCK);
    }
  }
}

/* The entries of each element of a pack, side by side. They are copied to `room` if need be. */
INLINE const double *by_element(const lanes *packed, int64_t count, double *room) {
  if (LANES == 1)
    return (const double *)packed;
  int64_t k = 0;
  for (; k + LANES <= count; k += LANES)
    FOR(l, LANES)
      FOR(i, LANES) room[l * count + k + i] = ((const double *)(packed + k + i))[l];
  for (; k < count; k++)
    FOR(l, LANES) room[l * count + k] = LANE(packed[k], l);
  return room;
}

/* The substructures of these elements are those of the projection from `first` on. */
int64_t implicit_project(const ImplicitSchur *schur, const Projection *projection, int64_t first) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t n = symbolic->size, size = graph->num_dofs - n, most = 0;
  uint64_t all = 1;
  FOR(node, schur->members ? graph->num_nodes : 0) all |= schur->members[node];
  int64_t count = 64 - __builtin_clzll(all);
  const int32_t *starts = projection->touching->starts + first;
  FOR(s, schur->num_elements * count) most = MAX(most, starts[s + 1] - starts[s]);
  SCRATCH(Block, blocks, n + (most / BLOCK + 2) * size);
  SCRATCH(uint8_t, flags, n + (most / BLOCK + 2) * size);
  SCRATCH(int32_t, lists, 2 * size + 1);
  SCRATCH(int32_t, edges, graph->num_edges - graph->first_mixed_edge);
  SCRATCH(double, unpacked, LANES > 1 ? LANES * (graph->num_entries + FACTOR_SIZE) : 0);
  Room room = {blocks + n + size, blocks, blocks + n, flags + n + size, flags, lists + size};
  int32_t first_edge[66] = {0};
  sort_edges(schur, first_edge, edges);
  FOR(pack, num_packs(schur->num_elements)) {
    const double *L = by_element(schur->factors + pack * FACTOR_SIZE, FACTOR_SIZE, unpacked);
    const double *K = by_element(schur->matrices + pack * graph->num_entries, graph->num_entries,
                                 LANES > 1 ? unpacked + LANES * FACTOR_SIZE : NULL);
    FOR(l, MIN(LANES, schur->num_elements - pack * LANES)) {
      Substructure own = {.dofs = lists};
      int64_t next_node = 0;
      FOR(k, count) {
        advance(schur, &own, &next_node);
        own.edges = edges + first_edge[k];
        own.num_edges = first_edge[k + 1] - first_edge[k];
        project(schur, projection, first++, &own, K + l * graph->num_entries, L + l * FACTOR_SIZE,
                &room);
      }
    }
  }
  return 0;
}
