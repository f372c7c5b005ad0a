/* The score, from one smoother pass (Koopman and Shephard 1992, extended to Phi and delta).
 *
 * The plan carries all noise, so x = (alpha; u), and r and N have a block for each. Given beta,
 *
 *     dl/dOmega = (r_u r_u' - N_uu) / 2      dl/ddelta = r_u      dl/dPhi = r_u alpha' - N_ua P
 *     dl/dP = (r_a r_a' - N_aa) / 2,   dl/da = r_a,   at t = 0.
 *
 * The diffuse score is the mean of these over the posterior of beta. */
#ifndef SSF_SCORE_H
#define SSF_SCORE_H

#include "information.h"
#include "lanes.h"

/* The gradient's arrays at time t. */
static ssf_gradient gradient_at(const ssf_gradient *g, const ssf_plan *p, ssf_int t) {
    ssf_int rows = g->per_time ? t * (p->m + p->N) : 0;
    return (ssf_gradient){g->phi ? g->phi + rows * p->m : NULL,
                          g->omega ? g->omega + rows * (p->m + p->N) : NULL,
                          g->delta ? g->delta + rows : NULL, t == 0 ? g->sigma : NULL, false};
}

static void add_variance_terms(information *in, const ssf_gradient *all) {
    run *r = in->tape->filter.run;
    const ssf_plan *p = r->plan;
    ssf_int m = p->m, total = m + p->N, ld = p->ld;
    for (ssf_int t = in->tape->n - 1; t >= 0 && r->status == SSF_OK; t--) {
        ssf_gradient g = gradient_at(all, p, t);
        if (g.phi) information_enter(in, t);
        set_time(r, t);
        back_through_transition(in);
        back_through_observations(in, t);
        for (ssf_int i = 0; i < total && proceed(r, m * m); i++) {
            const double *N_u = in->N + (m + i) * ld;
            for (ssf_int j = 0; g.omega && j < total; j++) g.omega[i * total + j] -= N_u[m + j] / 2;
            if (!g.phi) continue;
            combine(in->w, full_row(r, N_u, m), in->P, ld, whole_vectors(m));
            for (ssf_int j = 0; j < m; j++) g.phi[i * m + j] -= in->w[j];
        }
        for (ssf_int i = 0; g.sigma && i < m; i++)
            for (ssf_int j = 0; j < m; j++) g.sigma[i * m + j] -= in->N[i * ld + j] / 2;
    }
}

/* out (rows, columns) += A B', summing over lanes */
static void add_lane_products(double *out, const double *A, ssf_int rows, const double *B,
                              ssf_int columns, ssf_int width) {
    for (ssf_int i = 0; out && i < rows; i++)
        for (ssf_int j = 0; j < columns; j++)
            out[i * columns + j] += dot(A + i * width, B + j * width, width);
}

/* out (rows, rows) += A A' / 2 */
static void add_half_square(double *out, const double *A, ssf_int rows, ssf_int width) {
    for (ssf_int i = 0; out && i < rows; i++)
        for (ssf_int j = 0; j <= i; j++) {
            double half = dot(A + i * width, A + j * width, width) / 2;
            out[i * rows + j] += half;
            if (j < i) out[j * rows + i] += half;
        }
}

static void add_mean_terms(lanes *l, const double *state_origin, const ssf_gradient *all) {
    const ssf_plan *p = l->run->plan;
    ssf_int m = p->m, total = m + p->N, W = l->width;
    for (ssf_int t = 0; t < l->n && proceed(l->run, 2 * total * total * W); t++) {
        ssf_gradient g = gradient_at(all, p, t);
        const double *r_a = kept_r(l, t), *r_u = r_a + m * W;
        add_half_square(g.omega, r_u, total, W);
        add_lane_products(g.delta, r_u, total, l->weight, 1, W);
        add_half_square(g.sigma, r_a, m, W);
        add_lane_products(g.sigma ? g.sigma + m * m : NULL, r_a, m, l->weight, 1, W);
        if (!g.phi) continue;
        lanes_visit(l, t);
        copy(l->spare, l->state, m * W);
        add_outer(l->spare, m, W, 1, state_origin, l->weight);
        add_lane_products(g.phi, r_u, total, l->spare, m, W);
    }
}

static ssf_status run_score(const ssf_plan *plan, const ssf_series *y, const ssf_gradient *out,
                            ssf_host *host, ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    tape tp = tape_take(&r, y);
    information info = information_take(&tp, false);
    lanes l = lanes_take(&r, tp.n, 1 + plan->n_beta, true);
    lanes_keep_r(&l);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    tape_record(&tp);
    add_variance_terms(&info, out);
    ssf_int n_columns = tp.filter.diffuse.rank + 1;
    for (ssf_int first = 0; first < n_columns && r.status == SSF_OK; first += l.width) {
        lanes_smooth_posterior(&l, &tp, first, fewer(first + l.width, n_columns));
        add_mean_terms(&l, tp.filter.data.state_origin, out);
    }
    /* The cells of a diffuse state have no effect; what stands there is rounding error. */
    for (ssf_int j = 0, m = plan->m; out->sigma && j < m; j++) {
        if (!plan->diffuse[j]) continue;
        for (ssf_int i = 0; i <= m; i++) out->sigma[i * m + j] = 0;
        clear(out->sigma + j * m, m);
    }
    return r.status;
}

#endif
