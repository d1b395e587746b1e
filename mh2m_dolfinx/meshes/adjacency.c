/* Which cells share a facet. */
#include "lanes.h"

typedef struct {
  uint64_t key;
  int32_t facet, next; /* `next` counts from 1 */
} Waiting;

/* For each cell and each of its facets, the cell on the other side, or -1. A facet waits for its
 * partner in a list at its lowest vertex. `facets` has the vertices of the reference cell's. */
INLINE int64_t match_facets(int64_t cell_size, int64_t num_facets, int64_t facet_size,
                            int64_t num_cells, const int32_t *cells, const int64_t *facets,
                            int64_t num_vertices, int32_t *neighbours) {
  SCRATCH(int32_t, first_waiting, num_vertices);
  /* Entries are reused, so few pages of this are ever touched. */
  Waiting *pool = malloc((num_cells * num_facets + 1) * sizeof(Waiting));
  if (!pool)
    return OUT_OF_MEMORY;
  int32_t num_used = 0, first_free = 0;
  FOR(cell, num_cells) {
    const int32_t *vertices = cells + cell * cell_size;
    uint64_t keys[cell_size];
    FOR(i, cell_size) keys[i] = scramble(vertices[i]);
    FOR(f, num_facets) {
      int32_t lowest = INT32_MAX, facet = cell * num_facets + f;
      uint64_t key = 0;
      FOR(k, facet_size) {
        lowest = MIN(lowest, vertices[facets[f * facet_size + k]]);
        key += keys[facets[f * facet_size + k]];
      }
      int32_t *link = first_waiting + lowest;
      while (*link && pool[*link].key != key) link = &pool[*link].next;
      int32_t entry = *link;
      if (entry) {
        neighbours[facet] = pool[entry].facet / (int32_t)num_facets;
        neighbours[pool[entry].facet] = cell;
        *link = pool[entry].next;
        pool[entry].next = first_free;
        first_free = entry;
      } else {
        neighbours[facet] = -1;
        *link = entry = first_free ? first_free : ++num_used;
        first_free = first_free ? pool[entry].next : 0;
        pool[entry] = (Waiting){key, facet, 0};
      }
    }
  }
  free(pool);
  return 0;
}

int64_t find_neighbours(int64_t num_cells, int64_t cell_size, const int32_t *cells,
                        int64_t num_facets, int64_t facet_size, const int64_t *facets,
                        int64_t num_vertices, int32_t *neighbours) {
  /* Unstructured meshes have simplices, and it pays to know their sizes when compiling. */
  if (cell_size == 3)
    return match_facets(3, 3, 2, num_cells, cells, facets, num_vertices, neighbours);
  if (facet_size == 3)
    return match_facets(4, 4, 3, num_cells, cells, facets, num_vertices, neighbours);
  return match_facets(cell_size, num_facets, facet_size, num_cells, cells, facets, num_vertices,
                      neighbours);
}

static inline int32_t root_of(int32_t *parent, int32_t cell) {
  while (parent[cell] != cell) cell = parent[cell] = parent[parent[cell]];
  return cell;
}

/* Numbers the sets of cells of one label that are joined through facets, and counts them. With
 * labels NULL, all cells have one label. */
int64_t find_pieces(int64_t num_cells, int64_t num_facets, const int32_t *neighbours,
                    const int32_t *labels, int32_t *pieces) {
  /* Union-find, in which each cell's parent comes before it. */
  int32_t *parent = pieces;
  FOR(cell, num_cells) {
    int32_t root = parent[cell] = cell;
    FOR(f, num_facets) {
      int32_t other = neighbours[cell * num_facets + f];
      if (other < 0 || other > cell || (labels && labels[other] != labels[cell]))
        continue;
      other = root_of(parent, other);
      parent[MAX(root, other)] = MIN(root, other);
      root = MIN(root, other);
    }
  }
  int64_t count = 0;
  FOR(cell, num_cells) pieces[cell] = parent[cell] == cell ? count++ : pieces[parent[cell]];
  return count;
}
