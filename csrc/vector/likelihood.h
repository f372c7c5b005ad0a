/* The sums behind the log-likelihood, with one logarithm per run of products. */
#ifndef SSF_LIKELIHOOD_H
#define SSF_LIKELIHOOD_H

#include "simd.h"

typedef struct {
    double log_det, pending; /* the log determinant is log_det + log(pending) */
    double sum_squares;
    ssf_int count;
} likelihood;

ALWAYS_INLINE void add_log(likelihood *sums, double factor) {
    double pending = sums->pending * factor;
    if (pending > 1e-250 && pending < 1e250) {
        sums->pending = pending;
    } else {
        sums->log_det += log(sums->pending) + log(factor);
        sums->pending = 1;
    }
}

ALWAYS_INLINE void add_innovation(likelihood *sums, double v, double F) {
    add_log(sums, F);
    sums->sum_squares = mul_add(v, v * (1 / F), sums->sum_squares);
    sums->count++;
}

#endif
