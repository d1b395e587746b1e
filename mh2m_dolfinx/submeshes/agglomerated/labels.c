/* Labelling cells by where they lie. */
#include "lanes.h"

INLINE void midpoint(const Cells *mesh, int64_t cell, double *middle) {
  FOR(axis, 3) middle[axis] = 0;
  FOR(i, mesh->cell_size)
    FOR(axis, 3)
      middle[axis] +=
          mesh->x[3 * (int64_t)mesh->cells[cell * mesh->cell_size + i] + axis] - mesh->low[axis];
  FOR(axis, 3) middle[axis] *= mesh->scales[axis] / mesh->cell_size;
}

/* The box of each midpoint, in a grid with counts[axis] boxes across the bounding box. */
int64_t label_by_boxes(const Cells *mesh, const int64_t *counts, int64_t *labels) {
  FOR(cell, mesh->num_cells) {
    double middle[3];
    midpoint(mesh, cell, middle);
    int64_t label = 0;
    /* The nudge sends a midpoint that lies on a cut to the same side on every rank. */
    FOR(axis, 3) label = label * counts[axis] + (int64_t)(middle[axis] * counts[axis] - 1e-9);
    labels[cell] = label;
  }
  return 0;
}

/* A midpoint, in steps of 2^-30 of the bounding box. */
typedef struct {
  int32_t x[3], cell;
} Point;

#define SAMPLE 400

/* The axis along which the sample spans the most cells, or -1 if it spans none. */
static int longest_axis(const Cells *mesh, const Point *sample, int64_t count) {
  int best = -1;
  double most = 0;
  FOR(axis, 3) {
    int32_t low = INT32_MAX, high = 0;
    FOR(k, count) {
      low = MIN(low, sample[k].x[axis]);
      high = MAX(high, sample[k].x[axis]);
    }
    double widths = 0;
    for (int64_t k = 0; k < count; k += 1 + count / 64) {
      double least = INFINITY, largest = -INFINITY;
      FOR(i, mesh->cell_size) {
        double x = mesh->x[3 * (int64_t)mesh->cells[sample[k].cell * mesh->cell_size + i] + axis];
        least = MIN(least, x);
        largest = MAX(largest, x);
      }
      widths += (largest - least) * mesh->scales[axis];
    }
    /* The margin keeps round-off from deciding between equals. */
    if (high > low && (high - low) / widths > 1.000001 * most) {
      most = (high - low) / widths;
      best = axis;
    }
  }
  return best;
}

/* Moves the points below `cut` to the front, and counts them. */
static int64_t split(Point *points, int64_t count, int axis, int32_t cut) {
  int64_t below = 0;
  FOR(k, count) {
    Point point = points[k];
    points[k] = points[below];
    points[below] = point;
    below += point.x[axis] < cut;
  }
  return below;
}

/* A cut with about `wanted` points below it, and some on each side. Equal points stay together. */
static int32_t find_cut(Point *points, int64_t count, int axis, int64_t wanted) {
  for (int64_t begin = 0, end = count;;) {
    int32_t pivot = points[(begin + end) / 2].x[axis];
    int64_t below = begin + split(points + begin, end - begin, axis, pivot);
    if (wanted < below) {
      end = below;
      continue;
    }
    int64_t up_to = below + split(points + below, end - below, axis, pivot + 1);
    if (wanted < up_to)
      return up_to == count || (below && wanted - below <= up_to - wanted) ? pivot : pivot + 1;
    begin = up_to;
  }
}

static void bisect(const Cells *mesh, Point *points, int64_t count, int64_t num_parts,
                   int32_t first_label, int32_t *labels) {
  Point sample[SAMPLE];
  int64_t size = num_parts > 1 ? MIN(count, SAMPLE) : 0, lower_parts = num_parts / 2;
  FOR(k, size) sample[k] = points[count > SAMPLE ? (int64_t)(scramble(k) % count) : k];
  int axis = longest_axis(mesh, sample, size);
  if (axis < 0) {
    FOR(k, count) labels[points[k].cell] = first_label;
    return;
  }
  int32_t cut = find_cut(sample, size, axis, size * lower_parts / num_parts);
  int64_t below = split(points, count, axis, cut);
  /* Each side gets its share of the parts, so the errors of the samples do not add up. */
  lower_parts = MAX(1, MIN(num_parts - 1, llround((double)num_parts * below / count)));
  bisect(mesh, points, below, lower_parts, first_label, labels);
  bisect(mesh, points + below, count - below, num_parts - lower_parts, first_label + lower_parts,
         labels);
}

/* Recursive coordinate bisection of the midpoints. */
int64_t label_by_bisection(const Cells *mesh, int64_t num_parts, int32_t *labels) {
  SCRATCH(Point, points, mesh->num_cells);
  FOR(cell, mesh->num_cells) {
    double middle[3];
    midpoint(mesh, cell, middle);
    FOR(axis, 3) points[cell].x[axis] = middle[axis] * 0x1p30 + 0.41421356;
    points[cell].cell = cell;
  }
  bisect(mesh, points, mesh->num_cells, num_parts, 0, labels);
  return 0;
}
