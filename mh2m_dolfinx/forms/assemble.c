/* Sums the tensors of the cells of like submeshes. */
#include "cell_tensors.h"

int64_t num_lanes(void) { return LANES; }

/* Sums the rows of each cell's tensor, and adds entry i to out[element, positions[cell, i]]. */
INLINE int64_t add_tensors(int64_t cell_size, int64_t size, const Form *form, int64_t num_rows,
                           const int32_t *positions, int64_t out_size, double *out) {
  NEW_SLOTS(slots, form, num_rows * size);
  SCRATCH(wide, tensor, num_rows * size);
  SCRATCH(lanes, sums, out_size);
  FOR(pack, num_packs(form->num_elements)) {
    enter_pack(&slots, pack);
    memset(sums, 0, out_size * sizeof(lanes));
    for (int64_t cell = 0; cell < form->num_cells; cell += CELLS_AT_ONCE) {
      enter_cells(&slots, cell_size, cell);
      FOR(on_facets, 2) {
        if (!tabulate(&slots, num_rows * size, on_facets, tensor))
          continue;
        for (int64_t k = num_rows * size - 1; k >= size; k--) tensor[k - size] += tensor[k];
        FOR(i, size) scatter(&slots, positions, size, i, tensor[i], sums);
      }
    }
    unpack_rows(sums, out_size, NULL, pack, form->num_elements, out);
  }
  return 0;
}

int64_t assemble(const Form *form, int64_t num_rows, int64_t size, const int32_t *positions,
                 int64_t out_size, double *out) {
  return SPECIALISED(add_tensors, size, num_rows, positions, out_size, out);
}
