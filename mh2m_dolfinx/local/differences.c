/* Products with matrices whose rows sum to zero, in a form that loses no digits to a constant. */
#include "lanes.h"

/* y_i = sum over j of S_ij (x_j - x_i), for symmetric matrices (element, n, n), and x and y of
 * shape (element, n). The diagonal of S has no effect. */
int64_t multiply_differences(int64_t num_elements, int64_t n, const double *restrict matrices,
                             const double *restrict traces, double *restrict products) {
  FOR(element, num_elements) {
    const double *S = matrices + element * n * n, *x = traces + element * n;
    double *y = products + element * n;
    FOR(i, n) y[i] = 0;
    int64_t j = 0;
    for (; j + 4 <= n; j += 4)
      FOR(i, n) {
        double sum = y[i];
        FOR(k, 4) sum += S[(j + k) * n + i] * (x[j + k] - x[i]);
        y[i] = sum;
      }
    for (; j < n; j++)
      FOR(i, n) y[i] += S[j * n + i] * (x[j] - x[i]);
  }
  return 0;
}
