/* The stationary covariance, P = sum over k of T^k Q T'^k, by doubling:
 * P += A P A', A = A A, from P = Q and A = T. Every term is positive semidefinite. */
#ifndef SSF_STATIONARY_H
#define SSF_STATIONARY_H

#include "../thresholds.h"
#include "gemm.h"

/* Whether A is so small that no later term matters. In a diagonal scaling of the states, A shrinks
 * doubly exponentially, so waiting for this costs a step or two at most. */
static bool has_vanished(const double *A, ssf_int count) {
    for (ssf_int k = 0; k < count; k++)
        if (!(fabs(A[k]) < VANISHING_LOADING)) return false;
    return true;
}

static ssf_status run_stationary(ssf_int m, const double *T, const double *Q, double *out,
                                 ssf_host *host) {
    ssf_int ld = whole_vectors(m);
    double *A = take_doubles(&host->arena, ld, ld), *P = take_doubles(&host->arena, ld, ld);
    double *left = take_doubles(&host->arena, ld, ld), *right = take_doubles(&host->arena, ld, ld);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    run r = {.host = host};
    for (ssf_int i = 0; i < m; i++) {
        copy(A + i * ld, T + i * m, m);
        copy(P + i * ld, Q + i * m, m);
    }
    for (int doublings = 0; !has_vanished(A, ld * ld); doublings++) {
        if (doublings == MAX_DOUBLINGS) return SSF_NOT_STATIONARY;
        multiply(&r, (product){left, A, P, m, m, ld, ld, false});
        transpose(right, left, ld, ld);
        multiply(&r, (product){left, A, right, m, m, ld, ld, true});
        mirror_lower(left, ld);
        add_scaled(P, 1, left, ld * ld);
        multiply(&r, (product){left, A, A, m, m, ld, ld, false});
        swap_buffers(&A, &left);
        if (r.status != SSF_OK) return r.status;
    }
    for (ssf_int i = 0; i < m; i++) copy(out + i * m, P + i * ld, m);
    return SSF_OK;
}

#endif
