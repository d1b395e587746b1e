/* Which points lie in the bounding boxes of which shapes. */
#include "lanes.h"

/* Each box grows by this share of its size, and by the round-off of its coordinates. */
#define MARGIN 1e-8

static int64_t first_not_below(const double *points, int64_t count, double bound) {
  int64_t first = 0;
  while (count) {
    int64_t half = count / 2, is_below = points[3 * (first + half)] < bound;
    first += is_below * (half + 1);
    count = is_below ? count - half - 1 : half;
  }
  return first;
}

/* shapes (shape, corner) are rows of x (vertex, 3). points (point, 3) rise along the first axis.
 * Counts the pairs of a shape and a point in its box, and lists up to `capacity` of them. */
int64_t find_in_boxes(int64_t num_shapes, int64_t num_corners, const int32_t *shapes,
                      const double *x, int64_t num_points, const double *points, int64_t capacity,
                      int64_t *pairs) {
  int64_t count = 0;
  FOR(shape, num_shapes) {
    const int32_t *corners = shapes + shape * num_corners;
    double low[3], high[3];
    int64_t first = 0, is_empty = 0;
    for (int64_t i = 0; i < 3 && !is_empty; i++) {
      low[i] = high[i] = x[3 * (int64_t)corners[0] + i];
      FOR_RANGE(k, 1, num_corners) {
        low[i] = MIN(low[i], x[3 * (int64_t)corners[k] + i]);
        high[i] = MAX(high[i], x[3 * (int64_t)corners[k] + i]);
      }
      double margin = MARGIN * (high[i] - low[i]) + 1e-15 * fabs(low[i]);
      low[i] -= margin;
      high[i] += margin;
      if (i == 0) {
        first = first_not_below(points, num_points, low[0]);
        is_empty = first == num_points || points[3 * first] > high[0];
      }
    }
    for (int64_t p = first; !is_empty && p < num_points && points[3 * p] <= high[0]; p++) {
      const double *point = points + 3 * p;
      if (point[1] < low[1] || point[1] > high[1] || point[2] < low[2] || point[2] > high[2])
        continue;
      if (count < capacity) {
        pairs[2 * count] = shape;
        pairs[2 * count + 1] = p;
      }
      count++;
    }
  }
  return count;
}
