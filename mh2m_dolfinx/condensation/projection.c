/* P' S P = P' K_pp P - Y' Y with Y = L⁻¹ K_ip P, for the modes P that touch each element.
 *
 * Elements differ in their modes. So these loops take one element at a time, and fill the vector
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

/* Y = L⁻¹ Y. A mode reaches only some supernodes: is_reached says which rows are not zero. */
static void solve_blocks(const SymbolicFactor *symbolic, const double *L, Block *Y,
                         uint8_t *is_reached) {
  FOR(s, symbolic->num_factored) {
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

static int64_t list_common(const uint8_t *left, const uint8_t *right, int64_t begin, int64_t end,
                           int32_t *rows) {
  int64_t count = 0;
  FOR_RANGE(i, begin, end) {
    rows[count] = i;
    count += left[i] & right[i];
  }
  return count;
}

/* For a block of modes P on the interface rows of Y: forces = K_pp P, and Y_i = K_ip P. */
INLINE void multiply_modes(int64_t block_size, const ImplicitSchur *schur, const double *K,
                           Block *Y, uint8_t *reached, Block *forces) {
  const NodeGraph *graph = schur->symbolic->graph;
  const double *edges = K + IN_BLOCK(graph->num_nodes, 0, 0);
  FOR_RANGE(p, schur->symbolic->size, graph->num_dofs) {
    forces[p] = (Block){0};
    FOR(j, block_size)
      add_scaled(forces + p, K[schur->order[p] * block_size + j], Y + twin(block_size, p, j));
  }
  FOR_RANGE(edge, graph->first_mixed_edge, graph->num_edges) {
    int64_t a = block_size * schur->ends[2 * edge], p = block_size * schur->ends[2 * edge + 1];
    int is_mixed = edge < graph->first_interface_edge;
    FOR(j, block_size) {
      if (is_mixed && reached[p + j])
        FOR(i, block_size) {
          add_scaled(Y + a + i, edges[IN_BLOCK(edge, i, j)], Y + p + j);
          reached[a + i] = 1;
        }
      if (!is_mixed && reached[p + j])
        FOR(i, block_size) add_scaled(forces + a + i, edges[IN_BLOCK(edge, i, j)], Y + p + j);
      if (!is_mixed && reached[a + j])
        FOR(i, block_size) add_scaled(forces + p + i, edges[IN_BLOCK(edge, j, i)], Y + a + j);
    }
  }
}

/* One element. Z has the blocks of [Y; P], and forces those of K_pp P, each with a row for each
 * dof. On entry they hold only P, and is_reached marks its rows. */
static void project(const ImplicitSchur *schur, const double *K, const double *L, int64_t num_modes,
                    Block *Z, Block *forces, uint8_t *is_reached, int32_t *rows, double *out) {
  const NodeGraph *graph = schur->symbolic->graph;
  int64_t n = schur->symbolic->size, size = graph->num_dofs;
  for (int64_t b = 0; b * BLOCK < num_modes; b++) {
    Block *Y = Z + b * size;
    uint8_t *reached = is_reached + b * size;
    BY_BLOCK_SIZE(multiply_modes, graph->block_size, schur, K, Y, reached, forces);
    solve_blocks(schur->symbolic, L, Y, reached);

    FOR(a, b + 1) {
      const uint8_t *other = is_reached + a * size;
      Block on_interface[BLOCK], inside[BLOCK];
      multiply_blocks(Z + a * size, forces, rows, list_common(other, other, n, size, rows),
                      on_interface);
      multiply_blocks(Z + a * size, Y, rows, list_common(other, reached, 0, n, rows), inside);
      FOR_RANGE(j, b * BLOCK, MIN((b + 1) * BLOCK, num_modes))
        FOR_RANGE(i, a * BLOCK, MIN((a + 1) * BLOCK, j + 1))
          out[i * num_modes + j] = out[j * num_modes + i] =
              MODE(on_interface[i % BLOCK], j % BLOCK) - MODE(inside[i % BLOCK], j % BLOCK);
    }
  }
}

/* The entries of one element of a pack, side by side. They are copied to `room` if need be. */
INLINE const double *one_lane(const lanes *packed, int64_t count, int64_t element, double *room) {
  if (LANES == 1)
    return (const double *)packed;
  FOR(k, count) room[k] = LANE(packed[k], element % LANES);
  return room;
}

/* dofs (element, interface dof) gives the row of `modes` at each interface dof. Element e has the
 * sorted modes element_modes[first_mode[e] : first_mode[e + 1]], and its matrix starts at
 * first_entry[e]. */
int64_t implicit_project(const ImplicitSchur *schur, const int32_t *dofs, const Sparse *modes,
                         const int32_t *first_mode, const int32_t *element_modes,
                         const int64_t *first_entry, double *projected) {
  const SymbolicFactor *symbolic = schur->symbolic;
  int64_t n = symbolic->size, size = symbolic->graph->num_dofs, most = 0;
  int64_t num_entries = symbolic->graph->num_entries;
  FOR(e, schur->num_elements) most = MAX(most, first_mode[e + 1] - first_mode[e]);
  SCRATCH(Block, Z, (most / BLOCK + 1) * size);
  SCRATCH(uint8_t, is_reached, (most / BLOCK + 1) * size);
  SCRATCH(Block, forces, size);
  SCRATCH(int32_t, rows, size + 1);
  SCRATCH(double, unpacked, LANES > 1 ? num_entries + FACTOR_SIZE : 0);
  FOR(e, schur->num_elements) {
    const int32_t *own = element_modes + first_mode[e];
    int64_t num_modes = first_mode[e + 1] - first_mode[e], pack = e / LANES;
    if (!num_modes)
      continue;
    const double *K = one_lane(schur->matrices + pack * num_entries, num_entries, e, unpacked);
    const double *L = one_lane(schur->factors + pack * FACTOR_SIZE, FACTOR_SIZE, e,
                               LANES > 1 ? unpacked + num_entries : NULL);
    memset(Z, 0, (num_modes + BLOCK - 1) / BLOCK * size * sizeof(Block));
    memset(is_reached, 0, (num_modes + BLOCK - 1) / BLOCK * size);
    FOR_RANGE(p, n, size) {
      int32_t dof = dofs[e * (size - n) + p - n];
      int64_t j = 0;
      FOR_RANGE(k, modes->starts[dof], modes->starts[dof + 1]) {
        while (own[j] < modes->columns[k]) j++;
        MODE(Z[j / BLOCK * size + p], j % BLOCK) = modes->values[k];
        is_reached[j / BLOCK * size + p] = 1;
      }
    }
    project(schur, K, L, num_modes, Z, forces, is_reached, rows, projected + first_entry[e]);
  }
  return 0;
}
