/* Runs the kernels that FFCx generates over the cells of like submeshes. */
#include "lanes.h"

typedef void (*kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int *facet, const uint8_t *permutation,
                       void *custom_data);

int64_t num_lanes(void) { return LANES; }

static const double *vertices(const Form *form, int64_t element, double *x) {
  const double *anchors = form->anchors + 3 * element * form->num_anchors;
  if (!form->weights)
    return anchors;
  FOR(v, form->num_vertices) {
    double sum[3] = {0};
    FOR(a, form->num_anchors)
      FOR(i, 3) sum[i] += form->weights[v * form->num_anchors + a] * anchors[3 * a + i];
    FOR(i, 3) x[3 * v + i] = sum[i];
  }
  return x;
}

static int has_facet_integrals(const Form *form) {
  int found = 0;
  FOR(k, form->num_integrals) found |= form->integrals[k].on_facets;
  return found;
}

/* Adds the cell integrals, or the facet integrals, of one cell. Returns how many ran. */
INLINE int tabulate(const Form *form, int64_t cell_size, const double *x, int64_t element,
                    int64_t cell, int on_facets, double *tensor) {
  static const uint8_t unpermuted[2] = {0};
  int64_t at = element * form->num_cells + cell;
  double coordinates[24];
  int count = 0;
  FOR(k, form->num_integrals) {
    const Integral *integral = form->integrals + k;
    if (integral->on_facets != on_facets)
      continue;
    unsigned active = integral->active ? integral->active[at] : 1;
    for (int facet = 0; active; facet++, active >>= 1) {
      if (!(active & 1))
        continue;
      if (!count++)
        FOR(v, cell_size)
          memcpy(coordinates + 3 * v, x + 3 * form->cells[cell * cell_size + v], 24);
      ((kernel)integral->kernel)(tensor, form->coefficients + at * form->width, form->constants,
                                 coordinates, &facet, unpermuted, NULL);
    }
  }
  return count;
}

/* Sums the rows of each cell's tensor, and adds entry i to out[element, positions[cell, i]]. */
INLINE int64_t add_tensors(int64_t cell_size, int64_t size, const Form *form, int64_t num_rows,
                           const int32_t *positions, int64_t out_size, double *out) {
  double *x = calloc(3 * form->num_vertices + num_rows * size, sizeof(double));
  if (!x)
    return OUT_OF_MEMORY;
  double *tensor = x + 3 * form->num_vertices;
  int has_facets = has_facet_integrals(form);
  FOR(element, form->num_elements) {
    const double *points = vertices(form, element, x);
    FOR(cell, form->num_cells) {
      FOR(on_facets, 1 + has_facets)
        tabulate(form, cell_size, points, element, cell, on_facets, tensor);
      for (int64_t k = num_rows * size - 1; k >= size; k--) {
        tensor[k - size] += tensor[k];
        tensor[k] = 0;
      }
      FOR(i, size) {
        out[element * out_size + positions[cell * size + i]] += tensor[i];
        tensor[i] = 0;
      }
    }
  }
  free(x);
  return 0;
}

typedef int64_t flags __attribute__((vector_size(8 * LANES), aligned(8)));

INLINE lanes larger(lanes a, lanes b) {
  flags is_a = (flags)(a > b);
  return (lanes)(((flags)a & is_a) | ((flags)b & ~is_a));
}

/* Tests a cell's matrix, and destroys it. Only the constants may lack energy. For a matrix of
 * cell integrals, adds its trace to stiffness, and raises anisotropy to trace / least pivot. */
INLINE flags inspect(int64_t n, lanes *A, int on_facets, lanes *stiffness, lanes *anisotropy) {
  flags found = {0};
  lanes trace = {0}, total = {0}, diagonal[n];
  FOR(i, n) trace += diagonal[i] = A[i * n + i];
  FOR(i, n) {
    FOR(j, n) total += A[i * n + j];
    FOR(j, i) {
      lanes skew = A[i * n + j] - A[j * n + i];
      found |= (skew * skew > 1e-20 * trace * trace) & NOT_SYMMETRIC;
    }
  }
  found |= (total - total != 0) & NOT_FINITE;
  if (on_facets)
    return found | ((total < -1e-12 * trace) & NOT_DEFINITE);
  *stiffness += trace;
  FOR(k, n - 1) {
    found |= ~((A[k * n + k] > 1e-14 * diagonal[k]) & (diagonal[k] > 0)) & NOT_DEFINITE;
    lanes inverse = 1 / A[k * n + k];
    *anisotropy = larger(*anisotropy, trace * inverse);
    for (int64_t i = k + 1; i < n; i++) {
      lanes factor = A[i * n + k] * inverse;
      for (int64_t j = k + 1; j <= i; j++)
        A[i * n + j] -= factor * A[j * n + k];
    }
  }
  return found | ((A[n * n - 1] < -1e-9 * trace) & NOT_DEFINITE);
}

/* Assembles matrices as (pack, entry, lane). status[element] = (flags, first bad cell), and
 * scales[element] = (stiffness, anisotropy). */
INLINE int64_t add_matrices(int64_t cell_size, int64_t n, const Form *form,
                            const int32_t *positions, int64_t num_entries, lanes *values,
                            int64_t *status, double *scales) {
  int64_t size = n * n;
  lanes *A = new_lanes(2 * size + 3 * form->num_vertices);
  if (!A)
    return OUT_OF_MEMORY;
  double *tensors = (double *)(A + size), *x = (double *)(A + 2 * size);
  int has_facets = has_facet_integrals(form);
  FOR(pack, num_packs(form->num_elements)) {
    lanes *K = values + pack * num_entries, stiffness = {0}, anisotropy = {0};
    int64_t elements[LANES];
    const double *points[LANES];
    FOR(l, LANES) {
      elements[l] = element_in(pack, l, form->num_elements);
      points[l] = vertices(form, elements[l], x + 3 * l * form->num_vertices);
    }
    FOR(cell, form->num_cells) FOR(on_facets, 1 + has_facets) {
      int count = 0;
      FOR(l, LANES)
        count += tabulate(form, cell_size, points[l], elements[l], cell, on_facets,
                          tensors + l * size);
      if (on_facets && !count)
        continue;
      FOR(i, size) {
        lanes entry;
        FOR(l, LANES) entry[l] = tensors[l * size + i];
        K[positions[cell * size + i]] += A[i] = entry;
      }
      FOR(i, size) ((lanes *)tensors)[i] = (lanes){0};
      flags found = inspect(n, A, on_facets, &stiffness, &anisotropy);
      FOR(l, LANES) {
        int64_t *state = status + 2 * elements[l];
        if (!state[0])
          state[0] = found[l], state[1] = cell;
      }
    }
    FOR(l, LANES) {
      scales[2 * elements[l]] = stiffness[l];
      scales[2 * elements[l] + 1] = anisotropy[l];
    }
  }
  free(A);
  return 0;
}

/* Degree 1 has so little work in a cell that it pays to know the sizes when compiling. */
#define SPECIALISED(function, size, ...)                                                         \
  (size != form->cell_size ? function(form->cell_size, size, form, __VA_ARGS__)                  \
   : size == 3             ? function(3, 3, form, __VA_ARGS__)                                   \
   : size == 4             ? function(4, 4, form, __VA_ARGS__)                                   \
                           : function(8, 8, form, __VA_ARGS__))

int64_t assemble(const Form *form, int64_t num_rows, int64_t size, const int32_t *positions,
                 int64_t out_size, double *out) {
  return SPECIALISED(add_tensors, size, num_rows, positions, out_size, out);
}

int64_t assemble_matrices(const Form *form, int64_t n, const int32_t *positions,
                          int64_t num_entries, lanes *values, int64_t *status, double *scales) {
  return SPECIALISED(add_matrices, n, positions, num_entries, values, status, scales);
}
