/* The Schur complement S = K_pp - K_pi K_ii⁻¹ K_ip onto the interface dofs, through K_ii = L L'.
 *
 * Vectors list the n interior dofs in the order of the factor, and then the interface dofs. */

/* An effective tensor has three or six load cases. */
#define GROUP 3
#include "cholesky/groups.h"

/* Visits some edges, with the first dofs of their ends. */
#define FOR_EDGES(a, b, edge, begin, end)                                                          \
  for (int64_t edge = (begin), a, b;                                                               \
       edge < (end) &&                                                                             \
       (a = block_size * schur->ends[2 * edge], b = block_size * schur->ends[2 * edge + 1], 1);    \
       edge++)
#define FOR_MIXED_EDGES(a, p, edge)                                                                \
  FOR_EDGES(a, p, edge, graph->first_mixed_edge, graph->first_interface_edge)

static const lanes *edges_of(const ImplicitSchur *schur, int64_t pack) {
  const NodeGraph *graph = schur->symbolic->graph;
  return schur->matrices + pack * graph->num_entries + graph->num_dofs * graph->block_size;
}

/* u_i -= K_ip u_p */
INLINE void load_interior(int64_t block_size, const ImplicitSchur *schur, const lanes *K,
                          lanes *u) {
  const NodeGraph *graph = schur->symbolic->graph;
  FOR_MIXED_EDGES(a, p, edge)
  FOR(i, block_size) {
    lanes sum = u[a + i];
    FOR(j, block_size) sum -= K[IN_BLOCK(edge, i, j)] * u[p + j];
    u[a + i] = sum;
  }
}

/* y_p -= K_pi y_i */
INLINE void load_interface(int64_t block_size, const ImplicitSchur *schur, const lanes *K,
                           lanes *y) {
  const NodeGraph *graph = schur->symbolic->graph;
  FOR_MIXED_EDGES(a, p, edge)
  FOR(j, block_size) {
    lanes sum = y[p + j];
    FOR(i, block_size) sum -= K[IN_BLOCK(edge, i, j)] * y[a + i];
    y[p + j] = sum;
  }
}

/* For loads F (element, dof): interior = L⁻¹ F_i, and condensed = F_p - K_pi K_ii⁻¹ F_i. */
int64_t implicit_eliminate(const ImplicitSchur *schur, const double *loads, lanes *interior,
                           double *condensed) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t n = symbolic->size;
  SCRATCH(lanes, y, graph->num_dofs);
  FOR(pack, num_packs(schur->num_elements)) {
    const lanes *K = edges_of(schur, pack), *L = schur->factors + pack * FACTOR_SIZE;
    pack_rows(loads, graph->num_dofs, schur->order, pack, schur->num_elements, y);
    solve_lower(symbolic, L, y);
    memcpy(interior + pack * n, y, n * sizeof(lanes));
    solve_upper(symbolic, L, y);
    BY_BLOCK_SIZE(load_interface, graph->block_size, schur, K, y);
    unpack_rows(y + n, graph->num_dofs - n, NULL, pack, schur->num_elements, condensed);
  }
  return 0;
}

/* Nodal values (element, dof): u_p = known, and u_i = L'⁻¹ (interior - L⁻¹ K_ip u_p). */
int64_t implicit_substitute(const ImplicitSchur *schur, const lanes *interior, const double *known,
                            double *values) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t n = symbolic->size;
  SCRATCH(lanes, u, graph->num_dofs);
  FOR(pack, num_packs(schur->num_elements)) {
    const lanes *K = edges_of(schur, pack), *L = schur->factors + pack * FACTOR_SIZE;
    memset(u, 0, n * sizeof(lanes));
    pack_rows(known, graph->num_dofs - n, NULL, pack, schur->num_elements, u + n);
    BY_BLOCK_SIZE(load_interior, graph->block_size, schur, K, u);
    solve_lower(symbolic, L, u);
    FOR(i, interior ? n : 0) u[i] += interior[pack * n + i];
    solve_upper(symbolic, L, u);
    unpack_rows(u, graph->num_dofs, schur->order, pack, schur->num_elements, values);
  }
  return 0;
}

/* Adds K_ab (u_b - u_a) to the force on a, and K_ba (u_a - u_b) to that on b, for some edges. */
INLINE void exchange(int64_t block_size, const ImplicitSchur *schur, const lanes *K, int64_t begin,
                     int64_t end, const lanes *restrict u, lanes *restrict forces) {
  FOR_EDGES(a, b, edge, begin, end)
    FOR(i, block_size) {
      lanes on_a = {0}, on_b = {0};
      FOR(j, block_size) {
        on_a += K[IN_BLOCK(edge, i, j)] * (u[b + j] - u[a + j]);
        on_b += K[IN_BLOCK(edge, j, i)] * (u[b + j] - u[a + j]);
      }
      forces[a + i] += on_a;
      forces[b + i] -= on_b;
    }
}

/* forces = r (u + c) on a stretch of dofs, for the packed row sums r and a translation c. */
INLINE void react(int64_t block_size, const ImplicitSchur *schur, const lanes *r, int64_t begin,
                  int64_t end, const lanes *u, const lanes *c, lanes *forces) {
  int64_t size = schur->symbolic->graph->num_dofs;
  memset(forces + begin, 0, (end - begin) * sizeof(lanes));
  FOR(j, schur->row_sums ? block_size : 0)
    FOR_RANGE(a, begin, end)
      forces[a] += r[j * size + schur->order[a]] * (u[twin(block_size, a, j)] + c[j]);
}

/* Solves with K_ii for up to GROUP vectors that lie `stride` apart. `work` has room for a group. */
static void solve_interior(const SymbolicFactor *symbolic, const lanes *L, int64_t count,
                           int64_t stride, lanes *vectors, lanes *work) {
  if (count == 1) {
    solve_lower(symbolic, L, vectors);
    solve_upper(symbolic, L, vectors);
    return;
  }
  FOR(i, symbolic->size)
    FOR(g, GROUP) work[GROUP * i + g] = g < count ? vectors[g * stride + i] : (lanes){0};
  lower_group(symbolic, L, work);
  upper_group(symbolic, L, work);
  FOR(i, symbolic->size)
    FOR(g, count) vectors[g * stride + i] = work[GROUP * i + g];
}

/* The vectors of one product. They lie end to end, as do those of the next one. */
typedef struct {
  lanes *x, *w, *forces, *c, *no_translation;
} Product;

INLINE Product product_at(lanes *room, int64_t size, int64_t block_size) {
  return (Product){room, room + size, room + 2 * size, room + 3 * size,
                   room + 3 * size + block_size};
}

/* products = S traces, both of shape (element, interface dof), as the forces on the interface dofs
 * of the extension u. With the row sums r and the value c at the base node, w = u - c is found
 * first. Then for each node a, with blocks r_a and K_ab,
 *
 *     force_a = r_a u_a + sum over b of K_ab (w_b - w_a),
 *
 * in which no translation causes round-off. The forces on the interior nodes are round-off, but as
 * large as the stiffest cells make it. With is_refined, they are condensed onto the interface dofs
 * too, which is one step of iterative refinement. */
INLINE void multiply_pack(int64_t block_size, const ImplicitSchur *schur, int64_t pack,
                          int64_t is_refined, int64_t count, int64_t most, int64_t stride,
                          const double *traces, const lanes *r, lanes *room, double *products) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t n = symbolic->size, size = graph->num_dofs, num_elements = schur->num_elements;
  int64_t step = 3 * size + 2 * block_size, is_at_rest = 1;
  const lanes *K = edges_of(schur, pack), *L = schur->factors + pack * FACTOR_SIZE;
#define FOR_PRODUCTS(g, v)                                                                         \
  FOR(g, count)                                                                                    \
    for (Product v = product_at(room + g * step, size, block_size); v.x; v.x = NULL)

  FOR_PRODUCTS(g, v) {
    pack_rows(traces + g * stride, size - n, NULL, pack, num_elements, v.x + n);
    is_at_rest &= is_zero(v.x + n, size - n);
  }
  if (is_at_rest) {
    FOR(g, count) unpack_rows(room + n, size - n, NULL, pack, num_elements, products + g * stride);
    return;
  }
  FOR_PRODUCTS(g, v) {
    FOR(l, LANES) {
      int64_t base = n + block_size * schur->base_nodes[element_in(pack, l, num_elements)];
      FOR(j, block_size) LANE(v.c[j], l) = LANE(v.x[base + j], l);
    }
    /* x is zero on the interior dofs, so these are the forces of c. */
    react(block_size, schur, r, 0, n, v.x, v.c, v.w);
    FOR(i, schur->row_sums ? n : 0) v.w[i] = -v.w[i];
    FOR_RANGE(p, n, size) v.w[p] = v.x[p] - v.c[p % block_size];
    load_interior(block_size, schur, K, v.w);
  }
  solve_interior(symbolic, L, count, step, room + size, room + most * step);

  FOR_PRODUCTS(g, v) {
    react(block_size, schur, r, n, size, v.x, v.no_translation, v.forces);
    exchange(block_size, schur, K, graph->first_interface_edge, graph->num_edges, v.x, v.forces);
    if (is_refined) {
      react(block_size, schur, r, 0, n, v.w, v.c, v.forces);
      exchange(block_size, schur, K, 0, graph->first_interface_edge, v.w, v.forces);
    } else {
      FOR_MIXED_EDGES(a, p, edge)
      FOR_BLOCK(j, i) v.forces[p + j] += K[IN_BLOCK(edge, i, j)] * (v.w[a + i] - v.w[p + i]);
    }
  }
  if (is_refined)
    solve_interior(symbolic, L, count, step, room + 2 * size, room + most * step);
  FOR_PRODUCTS(g, v) {
    if (is_refined)
      load_interface(block_size, schur, K, v.forces);
    unpack_rows(v.forces + n, size - n, NULL, pack, num_elements, products + g * stride);
  }
}

static int64_t multiply(const ImplicitSchur *schur, int64_t is_refined, int64_t num_traces,
                        int64_t stride, const double *traces, double *products) {
  int64_t block_size = schur->symbolic->graph->block_size, size = schur->symbolic->graph->num_dofs;
  int64_t most = MIN(num_traces, GROUP);
  SCRATCH(lanes, room, most * (3 * size + 2 * block_size) + (most > 1) * GROUP * size);
  SCRATCH(lanes, r, schur->row_sums ? block_size * size : 0);
  FOR(pack, num_packs(schur->num_elements)) {
    if (schur->row_sums)
      pack_rows(schur->row_sums, block_size * size, NULL, pack, schur->num_elements, r);
    for (int64_t first = 0; first < num_traces; first += GROUP)
      BY_BLOCK_SIZE(multiply_pack, block_size, schur, pack, is_refined,
                    MIN(GROUP, num_traces - first), most, stride, traces + first * stride, r, room,
                    products + first * stride);
  }
  return 0;
}

/* The products with S of several tiles. Their traces and products start at `starts`, and those for
 * the next of num_traces lie `stride` further on. */
int64_t implicit_multiply(int64_t num_tiles, const ImplicitSchur *tiles, const int64_t *starts,
                          int64_t is_refined, int64_t num_traces, int64_t stride,
                          const double *traces, double *products) {
  FOR(t, num_tiles)
    if (multiply(tiles + t, is_refined, num_traces, stride, traces + starts[t],
                 products + starts[t]))
      return OUT_OF_MEMORY;
  return 0;
}

/* For a scalar: lists the edges whose interface dofs are in one glob, with their entries of K and
 * of least_energies (element, interface edge), and counts them. dofs and labels have the shape
 * (element, interface dof). */
int64_t list_glob_edges(const ImplicitSchur *schur, const int32_t *dofs, const int32_t *labels,
                        const double *least_energies, int32_t *ends, double *dirichlet_matrix,
                        double *neumann_matrix, int64_t *starts) {
  const NodeGraph *graph = schur->symbolic->graph;
  int64_t n = schur->symbolic->size, num_interface = graph->num_nodes - n, count = 0,
          block_size = 1;
  FOR(e, schur->num_elements) {
    const lanes *K = edges_of(schur, e / LANES);
    FOR_EDGES(p, q, edge, graph->first_interface_edge, graph->num_edges) {
      int64_t first = e * num_interface + p - n, second = e * num_interface + q - n;
      ends[2 * count] = dofs[first];
      ends[2 * count + 1] = dofs[second];
      dirichlet_matrix[count] = LANE(K[edge], e % LANES);
      neumann_matrix[count] = *least_energies++;
      count += labels[first] == labels[second] && labels[first] >= 0;
    }
    starts[e + 1] = count;
  }
  return count;
}
