/* The step of `heat` with nothing in its way: ghost cells in memory, padded rows, no boundary
   conditions, and a slab for each thread that is never joined to the others. */

static inline void row(double *restrict y, const double *restrict x, const double *restrict k,
                       const double *restrict b, long n, long width, long area) {
#pragma omp simd
  for (long i = 0; i < n; i++) {
#define FLOW(d) ((k[i] + k[i + (d)]) * (x[i + (d)] - x[i]))
    double sum = (FLOW(1) + FLOW(width) + FLOW(area)) + (FLOW(-1) + FLOW(-width) + FLOW(-area));
    y[i] = 0.01 * sum + (x[i] - y[i] + 0.001 * b[i]);
  }
}

/* `depth` steps in one pass, by a wavefront along the planes in strips that lean with each step. */
void pass(double *x, double *y, const double *k, const double *b, long planes, long n, long width,
          long depth, long strip) {
  const long area = width * (n + 2);
  for (long top = 0; top - depth < n; top += strip)
    for (long lead = 0; lead - depth < planes; lead++)
      for (long step = 0; step < depth && step <= lead; step++)
        for (long j = top > step ? top - step : 0;
             lead - step < planes && j < n && j < top + strip - step; j++) {
          long at = (lead - step + 1) * area + (j + 1) * width;
          row((step % 2 ? x : y) + at, (step % 2 ? y : x) + at, k + at, b + at, n, width, area);
        }
}
