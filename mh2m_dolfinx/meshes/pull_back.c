/* Reference coordinates in cells of degree 1, with the vertices in Basix's order. */
#include "lanes.h"

#define MOST_STEPS 12

/* Vertex v of a simplex is the origin or a unit point. That of a box has the coordinates of v's
 * bits. Returns its weight at r, and writes the gradient of that. */
static double weight_of(int64_t v, int64_t dim, int is_simplex, const double *r, double *slope) {
  if (is_simplex) {
    FOR(j, dim) slope[j] = v ? v == j + 1 : -1;
    return v ? r[v - 1] : 1 - r[0] - r[1] - r[2];
  }
  double factors[3] = {1, 1, 1};
  FOR(j, dim) factors[j] = v >> j & 1 ? r[j] : 1 - r[j];
  FOR(j, dim) slope[j] = (v >> j & 1 ? 1 : -1) * factors[(j + 1) % 3] * factors[(j + 2) % 3];
  return factors[0] * factors[1] * factors[2];
}

/* Solves the first dim rows of [J | b] with row pivoting, and leaves the solution in column 3. */
static void solve(int64_t dim, double rows[3][4]) {
  FOR(j, dim) {
    int64_t pivot = j;
    FOR_RANGE(i, j, dim) pivot = fabs(rows[i][j]) > fabs(rows[pivot][j]) ? i : pivot;
    /* Far outside a distorted cell the map can fold, so its inverse need not exist. */
    double inverse = rows[pivot][j] ? 1 / rows[pivot][j] : 0;
    FOR(k, 4) {
      double scaled = rows[pivot][k] * inverse;
      rows[pivot][k] = rows[j][k];
      rows[j][k] = scaled;
    }
    FOR(i, dim) {
      double factor = i == j ? 0 : rows[i][j];
      FOR(k, 4) rows[i][k] -= factor * rows[j][k];
    }
  }
}

/* Whether r lies in the reference cell, and the vertices x take it to the point. */
static int holds(int64_t dim, int64_t num_vertices, const double *x, const double *point,
                 const double *r) {
  double miss[3], low[3] = {0}, high[3] = {0}, slope[3], least_weight = 0;
  FOR(i, dim) miss[i] = point[i] - x[i];
  FOR(v, num_vertices) {
    double weight = weight_of(v, dim, num_vertices == dim + 1, r, slope);
    least_weight = fmin(least_weight, weight);
    FOR(i, dim) {
      double offset = x[v * dim + i] - x[i];
      miss[i] -= weight * offset;
      low[i] = fmin(low[i], offset);
      high[i] = fmax(high[i], offset);
    }
  }
  /* Far from the origin, the last digits of the coordinates are a larger share of a cell. */
  double margin = 1e-8;
  int is_met = 1;
  FOR(i, dim) {
    margin += 2e-15 * fabs(x[i]) / (high[i] - low[i]);
    is_met &= fabs(miss[i]) <= 1e-6 * (high[i] - low[i]);
  }
  return is_met && least_weight > -margin;
}

/* Newton's method for each of the points (point, dim) in its own vertices (point, vertex, dim).
 * Unless it is NULL, is_inside gets whether the cell holds the point. */
int64_t pull_back(int64_t count, int64_t dim, int64_t num_vertices, const double *vertices,
                  const double *points, double *reference, uint8_t *is_inside) {
  int is_simplex = num_vertices == dim + 1;
  FOR(p, count) {
    const double *x = vertices + p * num_vertices * dim;
    double r[3] = {0}, moved = 1;
    FOR(j, dim) r[j] = is_simplex ? 1.0 / num_vertices : 0.5;
    for (int step = 0; step < (is_simplex ? 1 : MOST_STEPS) && moved >= 1e-9; step++) {
      double rows[3][4] = {0}, slope[3];
      /* Relative to the first vertex, so that a far origin costs no digits. */
      FOR(i, dim) rows[i][3] = points[p * dim + i] - x[i];
      FOR_RANGE(v, 1, num_vertices) {
        double weight = weight_of(v, dim, is_simplex, r, slope);
        FOR(i, dim) {
          rows[i][3] -= weight * (x[v * dim + i] - x[i]);
          FOR(j, dim) rows[i][j] += slope[j] * (x[v * dim + i] - x[i]);
        }
      }
      solve(dim, rows);
      moved = 0;
      FOR(j, dim) {
        r[j] = fmin(fmax(r[j] + rows[j][3], -1), 2);
        moved = fmax(moved, fabs(rows[j][3]));
      }
    }
    FOR(j, dim) reference[p * dim + j] = r[j];
    if (is_inside)
      is_inside[p] = holds(dim, num_vertices, x, points + p * dim, r);
  }
  return 0;
}
