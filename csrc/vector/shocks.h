/* The evidence for a shock to each entry of u[t]: the first and second derivatives of the
 * log-likelihood by delta[t]. These are (r; e) and the diagonals of (N; D), less beta's share. */
#ifndef SSF_SHOCKS_H
#define SSF_SHOCKS_H

#include "information.h"
#include "lanes.h"
#include "mean_smoother.h"

static void write_information_given_beta(information *in, double *out) {
    run *r = in->tape->filter.run;
    const ssf_plan *p = r->plan;
    for (ssf_int t = in->tape->n - 1; t >= 0 && r->status == SSF_OK; t--) {
        double *row = out + t * (p->m + p->N);
        for (ssf_int j = 0; j < p->m; j++) row[j] = in->N[j * (p->ld + 1)];
        set_time(r, t);
        back_through_transition(in);
        back_through_observations(in, t);
        copy(row + p->m, in->D, p->N);
    }
}

static void add_shock_columns(const lanes *l, const ssf_shocks *out, bool has_mean) {
    const ssf_plan *p = l->run->plan;
    ssf_int total = p->m + p->N, W = l->width;
    for (ssf_int t = 0; t < l->n; t++)
        for (ssf_int i = 0; i < total; i++) {
            const double *r = kept_r(l, t) + (p->m + i) * W;
            if (has_mean) out->slope[t * total + i] = r[0];
            double beta_share = dot(r + 4, r + 4, W - 4);
            for (int lane = has_mean; lane < 4; lane++) beta_share += r[lane] * r[lane];
            out->information[t * total + i] -= beta_share;
        }
}

static ssf_status run_shocks(const ssf_plan *plan, const ssf_series *y, const ssf_shocks *out,
                             ssf_host *host, ssf_outcome *outcome) {
    if (!out->information) return run_mean_smoother(plan, y, out->slope, host, outcome);
    run r = run_take(plan, host, outcome);
    tape tp = tape_take(&r, y);
    information info = information_take(&tp, false);
    lanes l = lanes_take(&r, tp.n, 1 + plan->n_beta, true);
    lanes_keep_r(&l);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    tape_record(&tp);
    write_information_given_beta(&info, out->information);
    ssf_int n_columns = tp.filter.diffuse.rank + 1;
    for (ssf_int first = 0; first < n_columns && r.status == SSF_OK; first += l.width) {
        lanes_smooth_posterior(&l, &tp, first, fewer(first + l.width, n_columns));
        add_shock_columns(&l, out, first == 0);
    }
    return r.status;
}

#endif
