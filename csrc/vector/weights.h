/* The weight of each observation in the smoothed states at one time.
 *
 * Tilting the distribution by exp(alpha[t][j]) moves the smoother's e by minus the weights in that
 * state, so each state is one more column of the mean recursions. The tilt also moves beta, by its
 * covariance times the r that reaches the start; a second pass begins from there. */
#ifndef SSF_WEIGHTS_H
#define SSF_WEIGHTS_H

#include "information.h"
#include "lanes.h"

static ssf_status run_weights(const ssf_plan *plan, const ssf_series *y, const ssf_weights *out,
                              ssf_host *host, ssf_outcome *outcome) {
    ssf_int m = plan->m, N = plan->N;
    run r = run_take(plan, host, outcome);
    tape tp = tape_take(&r, y);
    information in = information_take(&tp, true);
    lanes l = lanes_take(&r, tp.n, m, true);
    lanes_keep_r(&l);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    tape_record(&tp);
    diffuse_part *d = &tp.filter.diffuse;
    if (r.status != SSF_OK) return r.status;
    if (in.segment) replay_segment(&in, out->time);
    information_enter(&in, out->time);
    for (ssf_int first = 0; first < m && r.status == SSF_OK; first += l.width) {
        l.tilt = (tilt){out->time, first, fewer(m - first, l.width), in.P};
        for (int pass = 0; pass < 1 + (d->rank > 0); pass++) {
            lanes_reset(&l);
            clear(l.noise, l.n * plan->n_noisy * l.width);
            for (ssf_int lane = 0; pass > 0 && lane < l.tilt.count; lane++) {
                tilt_beta(d, kept_r(&l, 0) + lane, l.width);
                lanes_add_beta(&l, lane, d, d->x);
            }
            lanes_forward(&l, &tp);
            lanes_backward(&l, &tp);
        }
        for (ssf_int t = 0; t < tp.n; t++) {
            const double *e = kept_r(&l, t) + 2 * m * l.width;
            for (ssf_int lane = 0; lane < l.tilt.count; lane++)
                for (ssf_int i = 0; i < N; i++)
                    out->values[(t * m + first + lane) * N + i] = 0 - e[i * l.width + lane];
        }
    }
    return r.status;
}

#endif
