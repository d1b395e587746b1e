/* The pairs of nodes that share a cell. */
#include "lanes.h"

/* Visits the cells that hold node a as their i-th. */
#define FOR_CELLS_AT(a, cell, i)                                                                   \
  for (uint32_t place = last_place[a], cell, i;                                                    \
       place && (cell = (place - 1) / num_dofs, i = (place - 1) % num_dofs, 1);                    \
       place = earlier_place[place - 1])

/* Numbers the edges: first those with no interface node, then with one, then with two. first_edge
 * gets the four bounds. A matrix stores its diagonal and then its edges, and positions says where.
 */
INLINE int64_t number_edges(int64_t num_dofs, int64_t num_cells, const int32_t *restrict dofmap,
                            int64_t num_nodes, const uint8_t *restrict is_interface,
                            int32_t *restrict positions, int32_t *restrict ends,
                            int64_t *first_edge) {
  int64_t triangle = num_dofs * (num_dofs + 1) / 2, num_edges = 0;
  /* The places in dofmap that hold each node, as linked lists that count from 1. */
  SCRATCH(int32_t, last_place, num_nodes);
  SCRATCH(int32_t, earlier_place, num_cells *num_dofs);
  FOR(place, num_cells * num_dofs) {
    earlier_place[place] = last_place[dofmap[place]];
    last_place[dofmap[place]] = place + 1;
  }

  SCRATCH(int32_t, edge_to, num_nodes);
  SCRATCH(int32_t, seen_from, num_nodes);
  SCRATCH(int32_t, lower, num_nodes + 1);
  int64_t counts[3] = {0};
  /* Each edge belongs to its higher node. Branches here would be coin tosses. */
  FOR(a, num_nodes) {
    int64_t count = 0;
    FOR_CELLS_AT(a, cell, i)
    FOR(j, num_dofs) {
      int32_t b = lower[count] = dofmap[cell * num_dofs + j];
      count += (b < a) & (seen_from[b] != a);
      seen_from[b] = a;
    }
    FOR(k, count) {
      ends[2 * num_edges] = lower[k];
      ends[2 * num_edges + 1] = a;
      edge_to[lower[k]] = num_nodes + num_edges++;
      counts[is_interface[a] + is_interface[lower[k]]]++;
    }
    edge_to[a] = a;
    /* An entry whose other node is higher is written again in that node's turn. */
    FOR_CELLS_AT(a, cell, i)
    FOR(j, num_dofs)
      positions[cell * triangle + in_triangle(i, j)] = edge_to[dofmap[cell * num_dofs + j]];
  }

  SCRATCH(int32_t, found, 2 * num_edges);
  SCRATCH(int32_t, new_entry, num_nodes + num_edges);
  memcpy(found, ends, 2 * num_edges * sizeof(int32_t));
  FOR(a, num_nodes) new_entry[a] = a;
  first_edge[0] = 0;
  FOR(kind, 3) first_edge[kind + 1] = first_edge[kind] + counts[kind];
  memcpy(counts, first_edge, sizeof counts);
  FOR(edge, num_edges) {
    int64_t is_flipped = is_interface[found[2 * edge]];
    int64_t place = counts[is_flipped + is_interface[found[2 * edge + 1]]]++;
    FOR(side, 2) ends[2 * place + side] = found[2 * edge + (side ^ is_flipped)];
    new_entry[num_nodes + edge] = num_nodes + place;
  }
  FOR(k, num_cells * triangle) positions[k] = new_entry[positions[k]];
  return 0;
}

int64_t find_edges(int64_t num_cells, int64_t num_dofs, const int32_t *dofmap, int64_t num_nodes,
                   const uint8_t *is_interface, int32_t *positions, int32_t *ends,
                   int64_t *first_edge) {
#define WITH_DOFS(n)                                                                               \
  number_edges(n, num_cells, dofmap, num_nodes, is_interface, positions, ends, first_edge)
  return num_dofs == 3   ? WITH_DOFS(3)
         : num_dofs == 4 ? WITH_DOFS(4)
         : num_dofs == 8 ? WITH_DOFS(8)
                         : WITH_DOFS(num_dofs);
}

/* The matrix by rows, each with its diagonal entry last. On entry starts holds zeros. */
int64_t list_neighbours(int64_t num_nodes, int64_t num_edges, const int32_t *ends, int32_t *starts,
                        int32_t *neighbours, int32_t *entries) {
  SCRATCH(int32_t, next, num_nodes);
  FOR(k, 2 * num_edges) starts[ends[k] + 1]++;
  FOR(a, num_nodes) {
    next[a] = starts[a];
    starts[a + 1] += starts[a] + 1;
    neighbours[starts[a + 1] - 1] = entries[starts[a + 1] - 1] = a;
  }
  FOR(k, 2 * num_edges) {
    int32_t at = next[ends[k]]++;
    neighbours[at] = ends[k ^ 1];
    entries[at] = num_nodes + k / 2;
  }
  return 0;
}

INLINE lanes magnitude_of(lanes x) {
#if LANES == 1
  return fabs(x);
#else
  return choose((mask)(x < 0), -x, x);
#endif
}

/* The energy of an edge from a to b, with d = u_b - u_a, is  u_a' (K - K') d - d' K d. */
INLINE int64_t add_energies(int64_t block_size, const NodeGraph *graph, int64_t num_elements,
                            const lanes *matrices, const double *values, double *energies,
                            double *magnitudes) {
  SCRATCH(lanes, u, graph->num_dofs);
  FOR(pack, num_packs(num_elements)) {
    const lanes *K = matrices + pack * graph->num_entries + IN_BLOCK(graph->num_nodes, 0, 0);
    pack_rows(values, graph->num_dofs, NULL, pack, num_elements, u);
    lanes energy = {0}, magnitude = {0};
    FOR(edge, graph->num_edges) {
      const lanes *u_a = u + block_size * graph->ends[2 * edge];
      const lanes *u_b = u + block_size * graph->ends[2 * edge + 1];
      lanes own = {0}, sizes = {0};
      FOR_BLOCK(i, j) {
        lanes entry = K[IN_BLOCK(edge, i, j)], d_i = u_b[i] - u_a[i], d_j = u_b[j] - u_a[j];
        own -= entry * d_i * d_j;
        if (i != j)
          own += (entry - K[IN_BLOCK(edge, j, i)]) * u_a[i] * d_j;
        if (magnitudes)
          sizes += magnitude_of(entry * (d_i * d_i + d_j * d_j) / 2);
      }
      energy += own;
      magnitude += sizes;
    }
    unpack_rows(&energy, 1, NULL, pack, num_elements, energies);
    if (magnitudes)
      unpack_rows(&magnitude, 1, NULL, pack, num_elements, magnitudes);
  }
  return 0;
}

/* For each element, u' K u without the row sums of K, for u of shape (element, dof). Unless it is
 * NULL, `magnitudes` gets the sum of |K| d² over the edges. */
int64_t edge_energies(const NodeGraph *graph, int64_t num_elements, const lanes *matrices,
                      const double *values, double *energies, double *magnitudes) {
  return BY_BLOCK_SIZE(add_energies, graph->block_size, graph, num_elements, matrices, values,
                       energies, magnitudes);
}
