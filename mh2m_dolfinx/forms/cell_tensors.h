/* Runs the kernels that FFCx generates, on a register of cells at a time.
 *
 * A *slot* of the register holds one cell of one element. With LANES = WIDTH, the slots have the
 * same cell of different elements. With LANES = 1, they have successive cells of one element. */
#pragma once
#include "lanes.h"

#define CELLS_AT_ONCE (WIDTH / LANES)
#define MAX_COORDINATES 24

typedef void (*kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int *facet, const uint8_t *permutation,
                       void *custom_data);
typedef void (*wide_kernel)(wide *tensor, const wide *coefficients, const double *constants,
                            const wide *coordinates);

typedef struct {
  const Form *form;
  int64_t size;       /* of a cell's tensor */
  lanes *x;           /* (vertex, 3), followed by the anchors */
  wide *coefficients; /* (width) */
  wide *spare;        /* a tensor */
  wide coordinates[MAX_COORDINATES];
  int64_t element[WIDTH], cell[WIDTH];
  int64_t num_cells; /* the distinct ones; spare slots repeat the last */
} Slots;

#define NEW_SLOTS(slots, form, tensor_size)                                                        \
  SCRATCH(lanes, slots##_x, 3 * (form->num_vertices + form->num_anchors));                         \
  SCRATCH(wide, slots##_data, form->width + (tensor_size));                                        \
  Slots slots = {form, tensor_size, slots##_x, slots##_data, slots##_data + form->width}

static __attribute__((noinline)) void enter_pack(Slots *slots, int64_t pack) {
  const Form *form = slots->form;
  FOR(s, WIDTH) slots->element[s] = element_in(pack, s % LANES, form->num_elements);
  lanes *anchors = slots->x + (form->weights ? 3 * form->num_vertices : 0);
  pack_rows(form->anchors, 3 * form->num_anchors, NULL, pack, form->num_elements, anchors);
  if (!form->weights)
    return;
  FOR(v, form->num_vertices) {
    lanes sum[3] = {0};
    FOR(a, form->num_anchors)
      FOR(i, 3) sum[i] += form->weights[v * form->num_anchors + a] * anchors[3 * a + i];
    FOR(i, 3) slots->x[3 * v + i] = sum[i];
  }
}

INLINE void enter_cells(Slots *slots, int64_t cell_size, int64_t first_cell) {
  const Form *form = slots->form;
  slots->num_cells = MIN(CELLS_AT_ONCE, form->num_cells - first_cell);
  FOR(s, WIDTH) slots->cell[s] = MIN(first_cell + s / LANES, form->num_cells - 1);
  FOR(v, cell_size)
    FOR(i, 3) {
      wide x;
#if LANES == WIDTH
      x = slots->x[3 * form->cells[first_cell * cell_size + v] + i];
#else
      FOR(s, WIDTH) x[s] = slots->x[3 * form->cells[slots->cell[s] * cell_size + v] + i];
#endif
      slots->coordinates[3 * v + i] = x;
    }
  FOR(k, form->width) {
    wide value;
    FOR(s, WIDTH)
      value[s] =
          form->coefficients[(slots->element[s] * form->num_cells + slots->cell[s]) * form->width +
                             k];
    slots->coefficients[k] = value;
  }
}

/* Adds one integral in one slot, with the kernel that DOLFINx would run. */
static __attribute__((noinline)) void add_in_slot(const Slots *slots, const Integral *integral,
                                                  int64_t s, unsigned active, wide *tensor) {
  static const uint8_t unpermuted[2] = {0};
  const Form *form = slots->form;
  double coordinates[MAX_COORDINATES], *own = (double *)slots->spare;
  FOR(i, 3 * form->cell_size) coordinates[i] = slots->coordinates[i][s];
  memset(own, 0, slots->size * sizeof(double));
  int64_t at = slots->element[s] * form->num_cells + slots->cell[s];
  for (int facet = 0; active; facet++, active >>= 1)
    if (active & 1)
      ((kernel)integral->kernel)(own, form->coefficients + at * form->width, form->constants,
                                 coordinates, &facet, unpermuted, NULL);
  FOR(i, slots->size) tensor[i][s] += own[i];
}

/* Writes the sum of the cell integrals, or of the facet integrals. Returns whether any ran. */
INLINE int tabulate(const Slots *slots, int64_t size, int on_facets, wide *tensor) {
  const Form *form = slots->form;
  int has_run = 0;
  FOR(k, form->num_integrals) {
    const Integral *integral = form->integrals + k;
    if (integral->on_facets != on_facets)
      continue;
    mask active = (mask){0} + 1;
    if (integral->active) {
      FOR(s, WIDTH)
        active[s] = integral->active[slots->element[s] * form->num_cells + slots->cell[s]];
      if (!any(active))
        continue;
    }
    if (!has_run++)
      FOR(i, size) tensor[i] = (wide){0};
    wide_kernel run = (wide_kernel)integral->wide_kernel;
    if (!run) {
      FOR(s, WIDTH)
        if (active[s])
          add_in_slot(slots, integral, s, active[s], tensor);
    } else if (!integral->active) {
      run(tensor, slots->coefficients, form->constants, slots->coordinates);
    } else {
      /* Outside its subdomain an integrand may be anything, even NaN. */
      memset(slots->spare, 0, size * sizeof(wide));
      run(slots->spare, slots->coefficients, form->constants, slots->coordinates);
      FOR(i, size) tensor[i] += choose(active != 0, slots->spare[i], (wide){0});
    }
  }
  return has_run;
}

/* Adds each slot's value to out[positions[cell, i]], for positions of shape (cell, width). */
INLINE void scatter(const Slots *slots, const int32_t *positions, int64_t width, int64_t i,
                    wide value, lanes *out) {
#if LANES == WIDTH
  out[positions[slots->cell[0] * width + i]] += value;
#else
  FOR(s, slots->num_cells) out[positions[slots->cell[s] * width + i]] += value[s];
#endif
}

/* The reverse of scatter: each slot's values[positions[cell, i]]. */
INLINE wide gather(const Slots *slots, const int32_t *positions, int64_t width, int64_t i,
                   const lanes *values) {
#if LANES == WIDTH
  return values[positions[slots->cell[0] * width + i]];
#else
  wide found;
  FOR(s, WIDTH) found[s] = values[positions[slots->cell[s] * width + i]];
  return found;
#endif
}

/* Degree 1 has so little work in a cell that it pays to know the sizes when compiling. */
#define SPECIALISED(function, size, ...)                                                           \
  (size != form->cell_size ? function(form->cell_size, size, form, __VA_ARGS__)                    \
   : size == 3             ? function(3, 3, form, __VA_ARGS__)                                     \
   : size == 4             ? function(4, 4, form, __VA_ARGS__)                                     \
                           : function(8, 8, form, __VA_ARGS__))
