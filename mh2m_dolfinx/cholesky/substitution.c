/* Forward and back substitution with the factors of cholesky.c, for several loads at a time. */
#include "groups.h"

INLINE void multiply(const Sparse *matrix, const lanes *x, int64_t x_stride, lanes *y,
                     int64_t y_stride) {
  FOR(row, matrix->num_rows) {
    lanes sum = {0};
    FOR_RANGE(k, matrix->starts[row], matrix->starts[row + 1])
      sum += matrix->values[k] * x[matrix->columns[k] * x_stride];
    y[row * y_stride] = sum;
  }
}

/* As solve_lower. A point source reaches only the panels above it in the elimination tree. */
static void lower_sparse(const SymbolicFactor *symbolic, const lanes *L, lanes *y) {
  FOR(s, symbolic->num_factored)
    if (!is_zero(y + symbolic->first_column[s], PANEL_WIDTH(s)))
      lower_panel(symbolic, s, L, y);
}

/* Flags the panels that the values at some nodes need: those above them in the elimination tree. */
static int64_t find_needed(const SymbolicFactor *symbolic, int64_t num_wanted,
                           const int64_t *wanted, uint8_t *is_needed) {
  const Sparse *T = symbolic->basis;
  SCRATCH(uint8_t, is_reached, symbolic->size);
  FOR(i, num_wanted)
    FOR_RANGE(k, T->starts[wanted[i]], T->starts[wanted[i] + 1]) is_reached[T->columns[k]] = 1;
  FOR(s, symbolic->num_factored) {
    FOR(k, PANEL_WIDTH(s)) is_needed[s] |= is_reached[symbolic->first_column[s] + k];
    FOR(i, is_needed[s] ? PANEL_HEIGHT(s) : 0) is_reached[PANEL_ROWS(s)[i]] = 1;
  }
  return 0;
}

/* The loads from `first` on go in a whole group, or else one by one. */
static inline int64_t group_size(int64_t first, int64_t num_loads) {
  return first + GROUP <= num_loads ? GROUP : 1;
}

/* Eliminates from loads (element, dof). Leaves interiors (pack, eliminated, lane) for substitute,
 * and the condensed loads (element, kept). Each of these is given by its address. */
int64_t eliminate(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                  int64_t num_loads, const uint64_t *loads, const uint64_t *interiors,
                  const uint64_t *condensed) {
  int64_t num_dofs = symbolic->graph->num_dofs, n = symbolic->num_eliminated;
  int64_t kept = symbolic->size - n;
  SCRATCH(lanes, y, group_size(0, num_loads) * symbolic->size);
  SCRATCH(lanes, single, MAX(num_dofs, kept));
  FOR(pack, num_packs(num_elements))
    for (int64_t first = 0, count; first < num_loads; first += count) {
      count = group_size(first, num_loads);
      FOR(g, count) {
        pack_rows(AT(loads[first + g]), num_dofs, NULL, pack, num_elements, single);
        multiply(symbolic->basis_transposed, single, 1, y + g, count);
      }
      (count == 1 ? lower_sparse : lower_group)(symbolic, factors + pack * FACTOR_SIZE, y);
      FOR(g, count) {
        lanes *interior = (lanes *)AT(interiors[first + g]) + pack * n;
        FOR(i, n) interior[i] = y[i * count + g];
        FOR(i, kept) single[i] = y[(n + i) * count + g];
        unpack_rows(single, kept, NULL, pack, num_elements, AT(condensed[first + g]));
      }
    }
  return 0;
}

/* Nodal values (element, dof) from the kept unknowns (element, kept). An interior may be NULL. */
int64_t substitute(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                   int64_t num_loads, const uint64_t *interiors, const uint64_t *known,
                   const uint64_t *values) {
  int64_t num_dofs = symbolic->graph->num_dofs, n = symbolic->num_eliminated;
  int64_t kept = symbolic->size - n;
  SCRATCH(lanes, y, group_size(0, num_loads) * symbolic->size);
  SCRATCH(lanes, single, MAX(num_dofs, kept));
  FOR(pack, num_packs(num_elements))
    for (int64_t first = 0, count; first < num_loads; first += count) {
      count = group_size(first, num_loads);
      FOR(g, count) {
        const lanes *interior = (const lanes *)AT(interiors[first + g]);
        FOR(i, n) y[i * count + g] = interior ? interior[pack * n + i] : (lanes){0};
        pack_rows(AT(known[first + g]), kept, NULL, pack, num_elements, single);
        FOR(i, kept) y[(n + i) * count + g] = single[i];
      }
      (count == 1 ? solve_upper : upper_group)(symbolic, factors + pack * FACTOR_SIZE, y);
      FOR(g, count) {
        multiply(symbolic->basis, y + g, count, single, 1);
        unpack_rows(single, num_dofs, NULL, pack, num_elements, AT(values[first + g]));
      }
    }
  return 0;
}

/* Back substitution for one load, only at some nodes: values has the shape (element, wanted). */
int64_t substitute_at(const SymbolicFactor *symbolic, int64_t num_elements, const lanes *factors,
                      const lanes *interior, const double *known, int64_t num_wanted,
                      const int64_t *wanted, double *values) {
  const Sparse *T = symbolic->basis;
  int64_t n = symbolic->num_eliminated;
  SCRATCH(lanes, y, symbolic->size);
  SCRATCH(lanes, found, num_wanted);
  SCRATCH(uint8_t, is_needed, symbolic->num_factored);
  if (find_needed(symbolic, num_wanted, wanted, is_needed))
    return OUT_OF_MEMORY;
  FOR(pack, num_packs(num_elements)) {
    pack_rows(known, symbolic->size - n, NULL, pack, num_elements, y + n);
    for (int64_t s = symbolic->num_factored - 1; s >= 0; s--) {
      if (!is_needed[s])
        continue;
      FOR_RANGE(i, symbolic->first_column[s], symbolic->first_column[s + 1])
        y[i] = interior ? interior[pack * n + i] : (lanes){0};
      upper_panel(symbolic, s, factors + pack * FACTOR_SIZE, y);
    }
    FOR(i, num_wanted) {
      found[i] = (lanes){0};
      FOR_RANGE(k, T->starts[wanted[i]], T->starts[wanted[i] + 1])
        found[i] += T->values[k] * y[T->columns[k]];
    }
    unpack_rows(found, num_wanted, NULL, pack, num_elements, values);
  }
  return 0;
}
