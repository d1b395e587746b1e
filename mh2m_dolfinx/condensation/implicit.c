/* The Schur complement S = K_pp - K_pi K_ii⁻¹ K_ip onto the interface dofs, through K_ii = L L'.
 *
 * Vectors list the n interior dofs in the order of the factor, and then the interface dofs. */
#include "cholesky/panels.h"

/* Visits some edges, with the first dofs of their ends. */
#define FOR_EDGES(a, b, edge, begin, end)                                                          \
  for (int64_t edge = (begin), a, b; edge < (end) && (a = block_size * schur->ends[2 * edge],      \
                                                     b = block_size * schur->ends[2 * edge + 1], 1); \
       edge++)
#define FOR_MIXED_EDGES(a, p, edge)                                                                \
  FOR_EDGES(a, p, edge, graph->first_mixed_edge, graph->first_interface_edge)

static const lanes *edges_of(const ImplicitSchur *schur, int64_t pack) {
  const NodeGraph *graph = schur->symbolic->graph;
  return schur->matrices + pack * graph->num_entries + graph->num_dofs * graph->block_size;
}

/* u_i -= K_ip u_p */
INLINE void load_interior(int64_t block_size, const ImplicitSchur *schur, const lanes *K, lanes *u) {
  const NodeGraph *graph = schur->symbolic->graph;
  FOR_MIXED_EDGES(a, p, edge)
    FOR(i, block_size) {
      lanes sum = u[a + i];
      FOR(j, block_size) sum -= K[IN_BLOCK(edge, i, j)] * u[p + j];
      u[a + i] = sum;
    }
}

/* y_p -= K_pi y_i */
INLINE void load_interface(int64_t block_size, const ImplicitSchur *schur, const lanes *K, lanes *y) {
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

/* products = S traces, both of shape (element, interface dof), as the forces on the interface dofs
 * of the extension u. With the row sums r and the value c at the base node, w = u - c is found
 * first. Then for each node a, with blocks r_a and K_ab,
 *
 *     force_a = r_a u_a + sum over b of K_ab (w_b - w_a),
 *
 * in which no translation causes round-off. The forces on the interior nodes are round-off, but as
 * large as the stiffest cells make it. With is_refined, they are condensed onto the interface dofs
 * too, which is one step of iterative refinement. */
INLINE int64_t multiply(int64_t block_size, const ImplicitSchur *schur, int64_t is_refined,
                        const double *traces, double *products) {
  const SymbolicFactor *symbolic = schur->symbolic;
  const NodeGraph *graph = symbolic->graph;
  int64_t n = symbolic->size, size = graph->num_dofs, num_elements = schur->num_elements;
  SCRATCH(lanes, x, size + 2 * block_size);
  SCRATCH(lanes, w, size);
  SCRATCH(lanes, r, schur->row_sums ? block_size * size : 0);
  SCRATCH(lanes, forces, size);
  lanes *c = x + size, *no_translation = c + block_size;
  FOR(pack, num_packs(num_elements)) {
    const lanes *K = edges_of(schur, pack), *L = schur->factors + pack * FACTOR_SIZE;
    pack_rows(traces, size - n, NULL, pack, num_elements, x + n);
    if (is_zero(x + n, size - n)) {
      unpack_rows(x + n, size - n, NULL, pack, num_elements, products);
      continue;
    }
    if (schur->row_sums)
      pack_rows(schur->row_sums, block_size * size, NULL, pack, num_elements, r);
    FOR(l, LANES) {
      int64_t base = n + block_size * schur->base_nodes[element_in(pack, l, num_elements)];
      FOR(j, block_size) LANE(c[j], l) = LANE(x[base + j], l);
    }

    /* x is zero on the interior dofs, so these are the forces of c. */
    react(block_size, schur, r, 0, n, x, c, w);
    FOR(i, schur->row_sums ? n : 0) w[i] = -w[i];
    FOR_RANGE(p, n, size) w[p] = x[p] - c[p % block_size];
    load_interior(block_size, schur, K, w);
    solve_lower(symbolic, L, w);
    solve_upper(symbolic, L, w);

    react(block_size, schur, r, n, size, x, no_translation, forces);
    exchange(block_size, schur, K, graph->first_interface_edge, graph->num_edges, x, forces);
    if (is_refined) {
      react(block_size, schur, r, 0, n, w, c, forces);
      exchange(block_size, schur, K, 0, graph->first_interface_edge, w, forces);
      solve_lower(symbolic, L, forces);
      solve_upper(symbolic, L, forces);
      load_interface(block_size, schur, K, forces);
    } else {
      FOR_MIXED_EDGES(a, p, edge)
        FOR_BLOCK(j, i) forces[p + j] += K[IN_BLOCK(edge, i, j)] * (w[a + i] - w[p + i]);
    }
    unpack_rows(forces + n, size - n, NULL, pack, num_elements, products);
  }
  return 0;
}

/* The products with S of several tiles, whose traces and products start at `starts`. */
int64_t implicit_multiply(int64_t num_tiles, const ImplicitSchur *tiles, const int64_t *starts,
                          int64_t is_refined, const double *traces, double *products) {
  FOR(t, num_tiles)
    if (BY_BLOCK_SIZE(multiply, tiles->symbolic->graph->block_size, tiles + t, is_refined,
                      traces + starts[t], products + starts[t]))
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
  int64_t n = schur->symbolic->size, num_interface = graph->num_nodes - n, count = 0, block_size = 1;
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
