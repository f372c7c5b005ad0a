/* Run the filter over a stretch of time as fast as the system allows, keeping nothing: fold beta
 * in early, and stop updating P while it is steady. */
#ifndef SSF_SWEEP_H
#define SSF_SWEEP_H

#include "projection.h"
#include "small.h"

#define SHORTEST_WINDOW 8
#define LONGEST_WINDOW 65536 /* bounds the time between polls */

typedef struct {
    filter *filter;
    double *earlier; /* P at the start of the window; null if the matrices vary */
    double *sd;      /* (m) scratch */
    bool small;
    small_system system;
    projection projection;
} sweep;

static sweep sweep_take(filter *f) {
    const ssf_plan *p = f->run->plan;
    ssf_arena *arena = &f->run->host->arena;
    sweep s = {.filter = f, .small = is_small(p), .projection = projection_take(f)};
    if (!p->T_varies && !p->Z_varies && !p->omega_varies) {
        s.earlier = take_doubles(arena, p->m, p->ld);
        s.sd = take_doubles(arena, 1, p->m);
    }
    if (s.small) small_gather(f->run, &s.system);
    return s;
}

/* Whether P has been constant over the last `window` steps, with `remaining` still to go. */
static bool is_steady(const sweep *s, ssf_int window, ssf_int remaining) {
    const run *r = s->filter->run;
    const ssf_plan *p = r->plan;
    const double *P = s->filter->cov.P;
    double drift = STEADY_DRIFT * (double)window / (double)remaining;
    double tolerance = drift < STEADY_CHANGE ? drift : STEADY_CHANGE;
    /* Noiseless observations drive some variances to zero; those are measured in units. */
    bool noiseless = false;
    for (ssf_int i = 0; i < p->N; i++) noiseless |= h_now(r, i) == 0;
    for (ssf_int i = 0; i < p->m; i++) {
        s->sd[i] = sqrt(fabs(P[i * (p->ld + 1)]) + (noiseless ? p->unit_var[i] : 0));
        for (ssf_int j = 0; j <= i; j++) {
            double change = fabs(P[i * p->ld + j] - s->earlier[i * p->ld + j]);
            if (!(change <= tolerance * s->sd[i] * s->sd[j])) return false;
        }
    }
    return true;
}

static void save_P(sweep *s) {
    const ssf_plan *p = s->filter->run->plan;
    copy(s->earlier, s->filter->cov.P, p->m * p->ld);
}

/* Full filter steps. Returns whether every value was observed and informative. */
static bool plain_steps(sweep *s, ssf_int t, ssf_int end) {
    run *r = s->filter->run;
    bool complete = proceed(r, 50 * (end - t));
    while (t < end && r->status == SSF_OK) {
        if (s->small) t = small_steps(s->filter, &s->system, t, end, &complete);
        if (t < end && s->projection.width > 0)
            complete &= projected_step(s->filter, &s->projection, t++);
        else if (t < end)
            complete &= filter_step(s->filter, t++);
    }
    return complete;
}

static bool is_complete(const filter *f, ssf_int t) {
    for (ssf_int i = 0; i < f->run->plan->N; i++)
        if (!isfinite(observed(&f->data, t, i))) return false;
    return true;
}

/* Move the mean alone, with the gains of the last step, until `end` or a gap. */
static ssf_int steady_steps(filter *f, ssf_int t, ssf_int end) {
    run *r = f->run;
    const ssf_plan *p = r->plan;
    for (; t < end && is_complete(f, t) && proceed(r, (p->N + p->T.n_mixing) * p->ld); t++) {
        set_time(r, t);
        for (ssf_int i = 0; i < p->N; i++) {
            double v = innovation_given_beta(f, i, observed(&f->data, t, i));
            add_scaled(f->a, v, f->gain + i * p->ld, p->ld);
            f->sums.sum_squares = mul_add(v, v / f->F[i], f->sums.sum_squares);
        }
        advance_mean(f);
    }
    return t;
}

static ssf_int steady_stretch(sweep *s, ssf_int start, ssf_int end) {
    filter *f = s->filter;
    ssf_int t = start;
    for (ssf_int stop = t;
         t == stop && t < end && proceed(f->run, 10 * (t > start) * LONGEST_WINDOW);) {
        stop = fewer(t + LONGEST_WINDOW, end);
        t = s->small ? small_steady_steps(f, &s->system, t, stop) : steady_steps(f, t, stop);
    }
    for (ssf_int i = 0; i < f->run->plan->N; i++) {
        f->sums.log_det += (double)(t - start) * log(f->F[i]);
        f->sums.count += t - start;
    }
    return t;
}

/* Take the filter from time 0 to `end`. */
static void sweep_to(sweep *s, ssf_int end) {
    filter *f = s->filter;
    run *r = f->run;
    ssf_int t = 0;
    while (t < end && f->diffuse.count > 0 && r->status == SSF_OK) {
        filter_step(f, t++);
        filter_try_collapse(f, t);
    }
    /* Windows grow with the run of complete rows, so that slow drift is not taken for a steady
     * state. */
    for (ssf_int n_complete = 0; t < end && r->status == SSF_OK;) {
        ssf_int window = fewer(SHORTEST_WINDOW + n_complete / 4, fewer(LONGEST_WINDOW, end - t));
        if (s->earlier) save_P(s);
        bool complete = plain_steps(s, t, t + window);
        t += window;
        n_complete = complete ? n_complete + window : 0;
        filter_check_range(f, t - 1);
        if (!s->earlier || !complete || t == end || !is_steady(s, window, end - t)) continue;
        /* One more step rules out a cycle whose period divides the window, and leaves the gains. */
        save_P(s);
        if (filter_step(f, t++) && t < end && is_steady(s, window, end - t)) {
            t = steady_stretch(s, t, end);
            n_complete = 0;
        }
    }
}

#endif
