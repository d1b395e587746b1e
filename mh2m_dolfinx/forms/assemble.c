/* Sums the tensors of the cells of like submeshes. */
#include "cell_tensors.h"

int64_t num_lanes(void) { return LANES; }

/* Adds z' A to `sums` for the cell matrices A, and a function z with the layout of `sums`. */
INLINE void add_tested(const Slots *slots, int64_t size, const int32_t *positions, const wide *A,
                       const lanes *z, wide *work, lanes *sums) {
  FOR(j, size) work[j] = (wide){0};
  FOR(i, size) {
    wide weight = gather(slots, positions, size, i, z);
    FOR(j, size) work[j] += weight * A[i * size + j];
  }
  FOR(j, size) scatter(slots, positions, size, j, work[j], sums);
}

/* Adds entry i of each cell's vector to out[element, positions[cell, i]]. With tests, the cells
 * have matrices, and both `tests` and `out` have the shape (element, test, out_size). */
INLINE int64_t add_tensors(int64_t cell_size, int64_t size, const Form *form,
                           const int32_t *positions, int64_t num_tests, const double *tests,
                           int64_t out_size, double *out) {
  int64_t tensor_size = num_tests ? size * size : size, total = MAX(num_tests, 1) * out_size;
  NEW_SLOTS(slots, form, tensor_size);
  SCRATCH(wide, tensor, tensor_size + size);
  SCRATCH(lanes, sums, total);
  SCRATCH(lanes, z, num_tests * out_size);
  FOR(pack, num_packs(form->num_elements)) {
    enter_pack(&slots, pack);
    memset(sums, 0, total * sizeof(lanes));
    if (num_tests)
      pack_rows(tests, total, NULL, pack, form->num_elements, z);
    for (int64_t cell = 0; cell < form->num_cells; cell += CELLS_AT_ONCE) {
      enter_cells(&slots, cell_size, cell);
      FOR(on_facets, 2) {
        if (!tabulate(&slots, tensor_size, on_facets, tensor))
          continue;
        FOR(m, num_tests)
          add_tested(&slots, size, positions, tensor, z + m * out_size, tensor + tensor_size,
                     sums + m * out_size);
        FOR(i, num_tests ? 0 : size) scatter(&slots, positions, size, i, tensor[i], sums);
      }
    }
    unpack_rows(sums, total, NULL, pack, form->num_elements, out);
  }
  return 0;
}

int64_t assemble(const Form *form, int64_t size, const int32_t *positions, int64_t num_tests,
                 const double *tests, int64_t out_size, double *out) {
  return SPECIALISED(add_tensors, size, positions, num_tests, tests, out_size, out);
}
