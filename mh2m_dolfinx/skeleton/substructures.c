/* Which substructures hold each node. */
#include "lanes.h"

/* Sets the bit of each cell's label at its nodes. */
int64_t mark_members(int64_t num_cells, int64_t cell_size, const int32_t *cell_nodes,
                     const int32_t *labels, uint64_t *members) {
  FOR(cell, num_cells)
    FOR(i, cell_size) members[cell_nodes[cell * cell_size + i]] |= (uint64_t)1 << labels[cell];
  return 0;
}
