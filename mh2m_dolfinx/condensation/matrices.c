/* Assembles the matrices K of like submeshes.
 *
 * Cell matrices are never stored. So this loop also checks each one, and shows it to the spectral
 * coarse space, which would otherwise have to compute half of them again. */
#include "cell_checks.h"
#include "coarse/spectral/cell_energies.h"
#include "forms/cell_tensors.h"

static void record_faults(const Slots *slots, mask faults, const Inspection *inspection) {
  FOR(s, WIDTH) {
    int64_t *state = inspection->faults + 2 * slots->element[s];
    if (!state[0]) {
      state[0] = faults[s];
      state[1] = slots->cell[s];
    }
  }
}

/* Whether each cell has an edge between two interface dofs. */
static void find_interface_cells(const NodeGraph *graph, int64_t num_cells, int64_t triangle,
                                 uint8_t *flags) {
  FOR(cell, num_cells)
    FOR(k, triangle)
      flags[cell] |=
          graph->positions[cell * triangle + k] >= graph->num_nodes + graph->first_interface_edge;
}

/* Adds the facet integrals to the cell integrals in A, which has room for three matrices. */
static __attribute__((noinline)) void add_facet_terms(const Slots *slots, int64_t n,
                                                      const Inspection *inspection, wide *A,
                                                      mask *faults) {
  wide *on_facets = A + n * n, *work = A + 2 * n * n, unused = {0};
  if (!tabulate(slots, n * n, 1, on_facets))
    return;
  FOR(i, n * n) A[i] += on_facets[i];
  Summary summary = summarise(n, on_facets);
  *faults |= faults_of(summary, WIDE(1.0));
  *faults |= (mask)(summary.total < -1e-12 * summary.trace) & NOT_DEFINITE;
  if (inspection && inspection->is_indefinite) {
    mask is_indefinite = inspection->motions->block_size > 1
                             ? is_negative(n, A, 1e-15 * n * n, (wide){0}, work)
                             : lacks_energy(n, A, 1e-15 * n * n * A[n * n - 1], work, &unused);
    FOR(s, WIDTH) inspection->is_indefinite[slots->element[s]] |= is_indefinite[s] != 0;
  }
}

static __attribute__((noinline)) void record_stars(const Slots *slots, int64_t n, wide *A,
                                                   const Inspection *inspection) {
  int64_t m = inspection->num_facets;
  wide arms[m], diagonal[m];
  find_star(n, m, A, A + n * n, arms, diagonal);
  FOR(s, WIDTH)
    FOR(i, m) {
      int64_t at = (slots->element[s] * slots->form->num_cells + slots->cell[s]) * m + i;
      inspection->arms[at] = arms[i][s];
      inspection->arm_diagonals[at] = diagonal[i][s];
    }
}

/* Adds the matrices of the cells of a vector to K, block by block. */
INLINE void scatter_blocks(int64_t block_size, const Slots *slots, const NodeGraph *graph,
                           int64_t n, const wide *A, lanes *K) {
  int64_t num_nodes = n / block_size, triangle = num_nodes * (num_nodes + 1) / 2;
  FOR(c, slots->num_cells) {
    int64_t cell = slots->cell[c * LANES];
    FOR(a, num_nodes)
      FOR(b, a + 1) {
        int32_t node = graph->cell_nodes[cell * num_nodes + a];
        int64_t block = graph->positions[cell * triangle + in_triangle(a, b)];
        FOR_BLOCK(i, j) {
          int64_t row = a * block_size + i, column = b * block_size + j;
          const wide *entry = A + MAX(row, column) * n + MIN(row, column);
          K[entry_from(block_size, graph, node, block, i, j)] += ((const lanes *)entry)[c];
        }
      }
  }
}

/* Assembles the matrices K, and inspects each cell's unless `inspection` is NULL. */
INLINE int64_t add_matrices(int64_t cell_size, int64_t n, const Form *form, const NodeGraph *graph,
                            lanes *matrices, const Inspection *inspection) {
  int64_t num_entries = graph->num_entries, triangle = n * (n + 1) / 2;
  int is_vector = n != cell_size && graph->block_size > 1;
  int64_t num_interface_edges = graph->num_edges - graph->first_interface_edge;
  NEW_SLOTS(slots, form, n * n);
  SCRATCH(wide, A, 4 * n * n);
  wide *work = A + n * n;
  int has_facets = 0;
  FOR(k, form->num_integrals) has_facets |= form->integrals[k].on_facets;
  SCRATCH(uint8_t, has_globs, form->num_cells);
  if (inspection && inspection->globs)
    find_interface_cells(graph, form->num_cells, triangle, has_globs);

  FOR(pack, num_packs(form->num_elements)) {
    lanes *K = memset(matrices + pack * num_entries, 0, num_entries * sizeof(lanes));
    wide stiffness = {0}, anisotropy = {0}, softest = WIDE((double)INFINITY);
    enter_pack(&slots, pack);
    for (int64_t cell = 0; cell < form->num_cells; cell += CELLS_AT_ONCE) {
      enter_cells(&slots, cell_size, cell);
      if (!tabulate(&slots, n * n, 0, A))
        memset(A, 0, n * n * sizeof(wide));
      mask faults = {0}, is_distinct;
      FOR(s, WIDTH) is_distinct[s] = -(s / LANES < slots.num_cells);
      if (inspection) {
        Summary summary = summarise(n, A);
        wide inverse = {0};
        mask is_weak = is_vector
                           ? lacks_stiffness(n, inspection->motions, cell_size, slots.coordinates,
                                             A, summary.trace, work, &inverse)
                           : lacks_energy(n, A, 1e-9 * summary.trace, work, &inverse);
        wide ratio = summary.trace * inverse;
        wide weakest = choose((mask)(ratio > 100), 100 / inverse, summary.trace);
        faults = faults_of(summary, choose(is_weak, WIDE(1.0), ratio)) | (is_weak & NOT_DEFINITE);
        anisotropy = choose((mask)(ratio > anisotropy), ratio, anisotropy);
        FOR(s, inspection->flatness ? WIDTH : 0)
          inspection->flatness[slots.element[s] * form->num_cells + slots.cell[s]] =
              ratio[s] * summary.trace[s];
        softest = choose((mask)(weakest < softest), weakest, softest);
        stiffness += choose(is_distinct, summary.trace, (wide){0});
      }
      if (has_facets)
        add_facet_terms(&slots, n, inspection, A, &faults);
      if (inspection && any(faults))
        record_faults(&slots, faults, inspection);
      if (inspection && inspection->arms)
        record_stars(&slots, n, A, inspection);
      if (is_vector)
        BY_BLOCK_SIZE(scatter_blocks, graph->block_size, &slots, graph, n, A, K);
      FOR(i, is_vector ? 0 : n)
        FOR(j, i + 1)
          scatter(&slots, graph->positions, triangle, in_triangle(i, j), A[i * n + j], K);
      FOR(s, WIDTH) {
        int64_t element = pack * LANES + s % LANES;
        if (has_globs[slots.cell[s]] && is_distinct[s] && element < form->num_elements)
          add_least_energies(n, A, s, inspection->globs + element * graph->num_nodes,
                             graph->positions + slots.cell[s] * triangle,
                             num_entries - num_interface_edges, (double *)work,
                             inspection->least_energies + element * num_interface_edges);
      }
    }
    FOR(s, inspection ? WIDTH : 0) {
      int64_t element = pack * LANES + s % LANES;
      if (element < form->num_elements) {
        inspection->softest[element] = fmin(inspection->softest[element], softest[s]);
        inspection->stiffness[element] += stiffness[s];
        inspection->anisotropy[element] = fmax(inspection->anisotropy[element], anisotropy[s]);
      }
    }
  }
  return 0;
}

int64_t assemble_matrices(const Form *form, int64_t num_dofs, const NodeGraph *graph,
                          lanes *matrices, const Inspection *inspection) {
  return SPECIALISED(add_matrices, num_dofs, graph, matrices, inspection);
}

/* The lower triangles of some cells' matrices. `places` has the row of each cell in `matrices`
 * (element, count, lower triangle), or -1. Of the inspection, only is_indefinite is filled in. */
int64_t list_matrices(const Form *form, int64_t num_dofs, const int32_t *places, int64_t count,
                      double *matrices, const Inspection *inspection) {
  int64_t n = num_dofs;
  NEW_SLOTS(slots, form, n * n);
  SCRATCH(wide, A, 3 * n * n);
  FOR(pack, num_packs(form->num_elements)) {
    enter_pack(&slots, pack);
    for (int64_t cell = 0; cell < form->num_cells; cell += CELLS_AT_ONCE) {
      int is_wanted = 0;
      FOR_RANGE(c, cell, MIN(cell + CELLS_AT_ONCE, form->num_cells)) is_wanted |= places[c] >= 0;
      if (!is_wanted)
        continue;
      enter_cells(&slots, form->cell_size, cell);
      if (!tabulate(&slots, n * n, 0, A))
        memset(A, 0, n * n * sizeof(wide));
      add_facet_terms(&slots, n, inspection, A, &(mask){0});
      FOR(s, WIDTH) {
        int64_t place = places[slots.cell[s]];
        if (place < 0)
          continue;
        double *out = matrices + (slots.element[s] * count + place) * (n * (n + 1) / 2);
        FOR(i, n)
          FOR(j, i + 1) *out++ = ((const double *)(A + i * n + j))[s];
      }
    }
  }
  return 0;
}
