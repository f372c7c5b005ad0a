/* The smoother's means for one column of data, (r; e) at every time, at little more than the cost
 * of the filter. Means lose nothing to a wide variance, so beta is folded in early. At the time of
 * the fold, r updates beta with the later values, and the earlier steps are filtered again with
 * that beta. */
#ifndef SSF_MEAN_SMOOTHER_H
#define SSF_MEAN_SMOOTHER_H

#include "filter.h"

typedef struct {
    filter filter;
    ssf_int n, n_diffuse_steps;
    double *gain;            /* (n, N, ld) */
    double *F, *v;           /* (n, N) */
    double *r, *spare;       /* (ld + 4) */
    double *last_a, *last_P; /* optional: for the filtered moments at the last time */
} mean_smoother;

static mean_smoother mean_smoother_take(run *r, const ssf_series *y) {
    const ssf_plan *p = r->plan;
    ssf_arena *arena = &r->host->arena;
    mean_smoother s = {.filter = filter_take(r, y), .n = y->n_times};
    s.filter.folded = take_unset_doubles(arena, p->n_beta, p->ld);
    s.gain = take_doubles(arena, s.n, p->N * p->ld);
    s.F = take_unset_doubles(arena, s.n, p->N);
    s.v = take_unset_doubles(arena, s.n, p->N);
    s.r = take_doubles(arena, 1, p->ld + 4);
    s.spare = take_doubles(arena, 1, p->ld + 4);
    return s;
}

static void filter_and_fold(mean_smoother *s) {
    filter *f = &s->filter;
    const ssf_plan *p = f->run->plan;
    filter_start(f);
    for (ssf_int t = 0; t < s->n && f->run->status == SSF_OK; t++) {
        f->gain = s->gain + t * p->N * p->ld, f->F = s->F + t * p->N, f->v = s->v + t * p->N;
        s->n_diffuse_steps += f->diffuse.count > 0;
        if (t == s->n - 1) f->kept_a = s->last_a, f->kept_P = s->last_P;
        filter_step(f, t);
        filter_try_collapse(f, t + 1);
    }
    filter_finish(f, s->n - 1);
}

/* The innovations of the diffuse steps, given the smoothed beta. Needs r at their end. */
static void filter_given_beta(mean_smoother *s) {
    filter *f = &s->filter;
    const ssf_plan *p = f->run->plan;
    diffuse_part *d = &f->diffuse;
    bool was_folded = d->count == 0;
    if (was_folded) d->count = d->rank = p->n_beta;
    clear(d->x, d->width);
    for (ssf_int i = 0; i < d->rank; i++)
        d->x[i] = d->theta[i] +
                  (was_folded ? sqrt(d->w[i]) * dot(f->folded + i * p->ld, s->r, p->ld) : 0);
    back_substitute(d, d->x);
    clear(f->a, p->ld);
    for (ssf_int j = 0; j < p->m; j++) f->a[j] = initial_mean(p, j);
    for (ssf_int i = 0; i < d->count; i++) f->a[d->state[i]] += d->x[i];
    for (ssf_int t = 0, at = 0; t < s->n_diffuse_steps; t++, advance_mean(f)) {
        set_time(f->run, t);
        for (ssf_int i = 0; i < p->N; i++, at++) {
            if (s->F[at] == MISSING) continue;
            s->v[at] = innovation_given_beta(f, i, observed(&f->data, t, i));
            add_scaled(f->a, s->v[at], s->gain + at * p->ld, p->ld);
        }
    }
}

/* Take r back through the values of one time, as lanes_backward does, and write their e. */
ALWAYS_INLINE void back_through_values(const run *rn, double *r, const double *gains,
                                       const double *F, const double *v, double *e, ssf_int ld) {
    const ssf_plan *p = rn->plan;
    for (ssf_int i = p->N - 1; i >= 0; i--) {
        const double *k = gains + i * ld;
        e[i] = F[i] == MISSING ? 0 : (F[i] > 0 ? v[i] / F[i] : 0) - dot(k, r, ld);
        sparse_add_scaled(r, e[i], row_now(rn, &p->Z, i));
        if (!(F[i] > 0 && is_wide(rn, i, F[i]))) continue;
        double repair = (v[i] - h_now(rn, i) * e[i]) / F[i] - dot(k, r, ld);
        sparse_add_scaled(r, repair, row_now(rn, &p->Z, i));
    }
}

/* `out` gets r after the step, then e. */
ALWAYS_INLINE void smooth_step(mean_smoother *s, ssf_int t, double *out) {
    run *r = s->filter.run;
    const ssf_plan *p = r->plan;
    ssf_int at = t * p->N;
    set_time(r, t);
    copy(out, s->r, p->m);
    move_back(r, s->spare, s->r, p->ld);
    swap_buffers(&s->r, &s->spare);
    back_through_values(r, s->r, s->gain + at * p->ld, s->F + at, s->v + at, out + p->m, p->ld);
}

/* `out` is (n, m + N). */
static ssf_status run_mean_smoother(const ssf_plan *plan, const ssf_series *y, double *out,
                                    ssf_host *host, ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    mean_smoother s = mean_smoother_take(&r, y);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
    filter_and_fold(&s);
    for (ssf_int t = s.n - 1; t >= 0 && proceed(&r, plan->table_size); t--) {
        if (t + 1 == s.n_diffuse_steps) filter_given_beta(&s);
        smooth_step(&s, t, out + t * (plan->m + plan->N));
    }
    return r.status;
}

#endif
