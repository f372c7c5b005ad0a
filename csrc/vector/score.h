/* The score, from one smoother pass (Koopman and Shephard 1992, extended to Phi and delta).
 *
 * With rho = (r; e), so that the smoothed u is Omega rho, and given beta:
 *
 *     dl/dOmega = (rho rho' - Var(rho)) / 2      dl/ddelta = rho
 *     dl/dT = r alpha' - N T P                   dl/dz = e alpha' - (k - P N k)'
 *     dl/dP = (r r' - N) / 2,   dl/da = r,   at t = 0.
 *
 * P and N are those just after the observation, or after all of a time's for T. The diffuse score
 * is the mean of these over the posterior of beta. */
#ifndef SSF_SCORE_H
#define SSF_SCORE_H

#include "average_information.h"
#include "information.h"
#include "mean_smoother.h"

typedef struct {
    const ssf_derivatives *out;
    information info;
    ssf_int n_state_cells; /* the cells of phi that lie in T */
    double *P, *TP, *row;  /* (ld, ld), (ld, ld), (ld) */
} score_pass;

static score_pass score_take(tape *tp, const ssf_derivatives *out) {
    const ssf_plan *p = tp->filter.run->plan;
    ssf_arena *arena = &tp->filter.run->host->arena;
    bool needs_P = out->phi.count > 0 || out->state_cov;
    score_pass s = {.out = out, .info = information_take(tp, needs_P)};
    while (s.n_state_cells < out->phi.count && out->phi.each[s.n_state_cells].row < p->m)
        s.n_state_cells++;
    s.P = take_square(arena, p);
    s.TP = take_square(arena, p);
    s.row = take_doubles(arena, 1, p->ld);
    return s;
}

ALWAYS_INLINE void add_to(const ssf_cell *cell, ssf_int t, double amount) {
    cell->out[t * cell->stride] += amount;
}

/* Needs N of alpha[t+1]. */
static void add_state_variances(score_pass *s, ssf_int t) {
    run *r = s->info.tape->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_cells *omega = &s->out->omega;
    const double *N = s->info.N, weight = s->out->variance_weight;
    for (const ssf_cell *c = omega->each; c < omega->each + omega->count && c->row < p->m; c++)
        add_to(c, t, (c->row == c->column ? -0.5 : -1) * weight * N[c->row * p->ld + c->column]);
    if (s->n_state_cells == 0) return;
    move_rows(r, s->TP, &p->T, s->info.P, p->ld, false);
    for (const ssf_cell *first = s->out->phi.each, *c = first; c < first + s->n_state_cells; c++) {
        if (c == first || c->row != c[-1].row)
            combine(s->row, full_row(r, N + c->row * p->ld, p->m), s->TP, p->ld, p->ld);
        add_to(c, t, -weight * s->row[c->column]);
    }
    proceed(r, s->n_state_cells * p->ld);
}

/* P - P N P */
static void add_state_cov(score_pass *s, ssf_int t) {
    run *r = s->info.tape->filter.run;
    ssf_int m = r->plan->m, size = r->plan->size, ld = r->plan->ld;
    const double *P = s->info.P;
    double *cov = s->out->state_cov + t * s->out->cov_stride;
    multiply(r, (product){s->TP, s->info.N, P, size, size, ld, ld, WHOLE, NULL});
    multiply(r, (product){s->P, P, s->TP, m, size, ld, ld, WHOLE, NULL});
    for (ssf_int i = 0; i < m; i++)
        for (ssf_int j = 0; j < m; j++) cov[i * m + j] += P[i * ld + j] - s->P[i * ld + j];
}

/* Go back through a time's observations; P is downdated too while wanted cells of Z remain. */
static void add_loading_variances(score_pass *s, ssf_int t) {
    information *in = &s->info;
    run *r = in->tape->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_cell *cells = s->out->phi.each;
    ssf_int left = s->out->phi.count;
    if (left > s->n_state_cells) copy(s->P, in->P, p->size * p->ld);
    for (ssf_int i = p->N - 1; i >= 0 && proceed(r, 4 * p->size * p->ld); i--) {
        bool is_seen = weigh_observation(in, t, i);
        const double *k = recorded_gain(in->tape, t, i);
        for (; left > s->n_state_cells && cells[left - 1].row == p->m + i; left--) {
            ssf_int j = cells[left - 1].column;
            if (is_seen)
                add_to(cells + left - 1, t,
                       s->out->variance_weight * (dot(s->P + j * p->ld, in->w, p->ld) - k[j]));
        }
        if (!is_seen) continue;
        double inverse_F = in->tape->inverse_F[t * p->N + i];
        if (left > s->n_state_cells && inverse_F > 0)
            add_outer(s->P, p->size, p->ld, 1 / inverse_F, k, k);
        back_through_observation(in, t, i);
    }
}

/* Needs N before the time's observations, whose carried slots then hold Var(rho). */
static void add_series_variances(score_pass *s, ssf_int t) {
    const ssf_plan *p = s->info.tape->filter.run->plan;
    const ssf_derivatives *out = s->out;
    for (ssf_int k = out->omega.count - 1; k >= 0 && out->omega.each[k].row >= p->m; k--) {
        const ssf_cell *c = out->omega.each + k;
        double variance = c->row == c->column
                              ? s->info.D[c->row - p->m] / 2
                              : s->info.N[p->slot[c->row] * p->ld + p->slot[c->column]];
        add_to(c, t, -out->variance_weight * variance);
    }
    if (out->noise.information) copy(out->noise.information + t * p->N, s->info.D, p->N);
}

static void add_variance_terms(score_pass *s) {
    information *in = &s->info;
    run *r = in->tape->filter.run;
    const ssf_plan *p = r->plan;
    for (ssf_int t = in->tape->n - 1; t >= 0 && r->status == SSF_OK; t--) {
        if (in->filtered) information_enter(in, t);
        set_time(r, t);
        add_state_variances(s, t);
        back_through_transition(in);
        if (s->out->state_cov) add_state_cov(s, t);
        add_loading_variances(s, t);
        add_series_variances(s, t);
    }
    for (ssf_int i = 0; s->out->sigma && i < p->m; i++)
        for (ssf_int j = 0; j < p->m; j++)
            s->out->sigma[i * p->m + j] -= s->out->variance_weight * in->N[i * p->ld + j] / 2;
}

/* The sum over lanes of weight * a * b */
ALWAYS_INLINE double lane_product(const double *weight, const double *a, const double *b,
                                  ssf_int width) {
    vec sum = vec_all(0);
    for (ssf_int j = 0; j < width; j += 4)
        sum = vec_mul_add(vec_mul(vec_load(weight + j), vec_load(a + j)), vec_load(b + j), sum);
    return vec_sum(sum);
}

/* Lane 0 is the mean if it has the data; the other lanes' products add to the covariances. */
static void add_moments(const lanes *l, ssf_int t, const double *alpha,
                        const ssf_derivatives *out) {
    ssf_int m = l->run->plan->m, N = l->run->plan->N, W = l->width;
    const double *e = kept_r(l, t) + 2 * m * W;
    double covariance_weight[MAX_LANES];
    for (ssf_int lane = 0; lane < W; lane++) covariance_weight[lane] = 1 - l->weight[lane];
    for (ssf_int i = 0; out->noise.slope && i < N; i++, e += W) {
        if (l->weight[0] > 0) out->noise.slope[t * N + i] = e[0];
        out->noise.information[t * N + i] -= lane_product(covariance_weight, e, e, W);
    }
    for (ssf_int j = 0; out->state && l->weight[0] > 0 && j < m; j++)
        out->state[t * m + j] = alpha[j * W];
    for (ssf_int i = 0; out->state_cov && l->run->plan->n_beta > 0 && i < m; i++)
        for (ssf_int j = 0; j < m; j++)
            out->state_cov[t * out->cov_stride + i * m + j] +=
                lane_product(covariance_weight, alpha + i * W, alpha + j * W, W);
}

static void add_start_terms(const lanes *l, const double *weight, double *sigma) {
    ssf_int m = l->run->plan->m, W = l->width;
    const double *r = kept_r(l, 0);
    for (ssf_int i = 0; i < m; i++) {
        sigma[m * m + i] += lane_product(weight, r + i * W, l->weight, W);
        for (ssf_int j = 0; j < m; j++)
            sigma[i * m + j] += lane_product(weight, r + i * W, r + j * W, W) / 2;
    }
}

static void add_mean_terms(lanes *l, const filter *f, const ssf_derivatives *out,
                           average_information *average) {
    ssf_int m = l->run->plan->m, W = l->width;
    double weight[MAX_LANES], *alpha = l->spare;
    for (ssf_int lane = 0; lane < W; lane++) weight[lane] = out->variance_weight;
    if (l->weight[0] > 0) weight[0] = out->mean_weight;
    if (out->concentrated && l->weight[0] > 0)
        weight[0] *= (double)f->sums.count / f->sums.sum_squares;
    if (out->sigma) add_start_terms(l, weight, out->sigma);
    bool needs_states = out->phi.count > 0 || out->state || out->state_cov || average->alpha;
    ssf_int work = (out->phi.count + out->omega.count + m * m) * W;
    for (ssf_int t = 0; t < l->n && proceed(l->run, work); t++) {
        const double *rho = kept_r(l, t) + m * W;
        if (needs_states) {
            lanes_visit(l, t);
            copy(alpha = l->spare, l->state, m * W);
            add_outer(alpha, m, W, 1, f->data.state_origin, l->weight);
        }
        for (const ssf_cell *c = out->phi.each; c < out->phi.each + out->phi.count; c++)
            add_to(c, t, lane_product(weight, rho + c->row * W, alpha + c->column * W, W));
        for (const ssf_cell *c = out->omega.each; c < out->omega.each + out->omega.count; c++)
            add_to(c, t,
                   (c->row == c->column ? 0.5 : 1) *
                       lane_product(weight, rho + c->row * W, rho + c->column * W, W));
        for (const ssf_cell *c = out->delta.each; c < out->delta.each + out->delta.count; c++)
            add_to(c, t, lane_product(weight, rho + c->row * W, l->weight, W));
        add_moments(l, t, alpha, out);
        if (average->count > 0 && l->weight[0] > 0) keep_smoothed(average, l, t, alpha);
    }
}

/* The terms in the means of rho alone need no tape. */
static ssf_status score_by_means(const ssf_plan *plan, const ssf_series *y,
                                 const ssf_derivatives *out, ssf_host *host, ssf_outcome *outcome) {
    ssf_int total = plan->m + plan->N;
    double *all = take_unset_doubles(&host->arena, y->n_times, total), *rho = all;
    ssf_status status = run_mean_smoother(plan, y, all, host, outcome);
    for (ssf_int t = 0; status == SSF_OK && t < y->n_times; t++, rho += total) {
        for (const ssf_cell *c = out->omega.each; c < out->omega.each + out->omega.count; c++)
            add_to(c, t,
                   out->mean_weight * (c->row == c->column ? 0.5 : 1) * rho[c->row] *
                       rho[c->column]);
        for (const ssf_cell *c = out->delta.each; c < out->delta.each + out->delta.count; c++)
            add_to(c, t, out->mean_weight * rho[c->row]);
        if (out->noise.slope) copy(out->noise.slope + t * plan->N, rho + plan->m, plan->N);
    }
    return status;
}

static ssf_status run_score(const ssf_plan *plan, const ssf_series *y, const ssf_derivatives *out,
                            ssf_host *host, ssf_outcome *outcome) {
    bool has_variances = out->variance_weight != 0;
    if (!has_variances && out->phi.count == 0 && !out->sigma)
        return score_by_means(plan, y, out, host, outcome);
    run r = run_take(plan, host, outcome);
    tape tp = tape_take(&r, y);
    score_pass s = score_take(&tp, out);
    lanes l = lanes_take(&r, tp.n, has_variances ? 1 + plan->n_beta : 1, true);
    lanes_keep_r(&l);
    average_information average = average_information_take(&tp, &out->directions);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    tape_record(&tp);
    if (has_variances) add_variance_terms(&s);
    ssf_int n_columns = has_variances ? tp.filter.diffuse.rank + 1 : 1;
    for (ssf_int first = 0; first < n_columns && r.status == SSF_OK; first += l.width) {
        ssf_int last = fewer(first + l.width, n_columns);
        lanes_filter_posterior(&l, &tp, first, last);
        if (average.count > 0) keep_diffuse_columns(&average, &l, first, last);
        lanes_backward(&l, &tp);
        add_mean_terms(&l, &tp.filter, out, &average);
    }
    if (average.count > 0 && r.status == SSF_OK)
        add_average_information(&average, out->information);
    /* The cells of a diffuse state have no effect; their computed score is rounding error. */
    for (ssf_int j = 0, m = plan->m; out->sigma && j < m; j++) {
        if (!plan->diffuse[j]) continue;
        for (ssf_int i = 0; i <= m; i++) out->sigma[i * m + j] = 0;
        clear(out->sigma + j * m, m);
    }
    return r.status;
}

#endif
