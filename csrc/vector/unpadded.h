/* Operations on arrays of any length. The operations of rows.h are quicker, and need padding. */
#ifndef SSF_UNPADDED_H
#define SSF_UNPADDED_H

#include "simd.h"

static inline double inner_product(const double *a, const double *b, ssf_int count) {
    double sum = 0;
    ssf_int k = 0;
    if (count >= 8) {
        vec even = vec_all(0), odd = vec_all(0);
        for (; k + 8 <= count; k += 8) {
            even = vec_mul_add(vec_load(a + k), vec_load(b + k), even);
            odd = vec_mul_add(vec_load(a + k + 4), vec_load(b + k + 4), odd);
        }
        sum = vec_sum(vec_add(even, odd));
    }
    for (; k < count; k++) sum += a[k] * b[k];
    return sum;
}

/* out += c x */
static inline void add_multiple(double *out, double c, const double *x, ssf_int count) {
    ssf_int k = 0;
    for (; k + 4 <= count; k += 4)
        vec_store(out + k, vec_mul_add(vec_all(c), vec_load(x + k), vec_load(out + k)));
    for (; k < count; k++) out[k] += c * x[k];
}

#endif
