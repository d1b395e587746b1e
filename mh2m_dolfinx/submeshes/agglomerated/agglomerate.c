/* Numbering the vertices of each agglomerated element, and finding the elements that are alike. */
#include "lanes.h"

/* Element e has the cells order[starts[e] : starts[e + 1]]. Its vertices are numbered in order of
 * first appearance, and listed in `vertices` from first_vertex[e] on. Elements whose cells then
 * read the same get one shape. Shapes count from 0, and their cells are appended to `shapes`. */
int64_t find_shapes(int64_t num_elements, const int64_t *starts, const int64_t *order,
                    int64_t cell_size, const int32_t *cells, int64_t num_vertices,
                    int32_t *vertices, int64_t *first_vertex, int64_t *shape_of, int32_t *shapes) {
  int64_t count = 0, num_shapes = 0, num_slots = 2 * num_elements + 1;
  /* The last place of each vertex in `vertices`, and the shape in each slot, counting from 1. */
  SCRATCH(int32_t, place, num_vertices);
  SCRATCH(int64_t, table, num_slots);
  SCRATCH(int64_t, first_entry, num_elements + 1);
  FOR(e, num_elements) {
    int32_t *own = shapes + first_entry[num_shapes];
    int64_t size = 0, first = first_vertex[e] = count;
    uint64_t hash = 0;
    FOR_RANGE(k, starts[e], starts[e + 1])
      FOR(i, cell_size) {
        int32_t vertex = cells[order[k] * cell_size + i];
        if (place[vertex] <= first) {
          vertices[count++] = vertex;
          place[vertex] = count;
        }
        own[size] = place[vertex] - 1 - first;
        hash = 33 * hash + own[size++];
      }
    uint64_t slot = scramble(hash) % num_slots;
    for (int64_t s; (s = table[slot]); slot = (slot + 1) % num_slots)
      if (first_entry[s] - first_entry[s - 1] == size &&
          !memcmp(own, shapes + first_entry[s - 1], size * sizeof(int32_t)))
        break;
    if (!table[slot]) {
      table[slot] = ++num_shapes;
      first_entry[num_shapes] = first_entry[num_shapes - 1] + size;
    }
    shape_of[e] = table[slot] - 1;
  }
  first_vertex[num_elements] = count;
  return 0;
}
