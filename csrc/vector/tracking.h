/* One step of the filter, whose state the caller keeps in between. That state holds nothing of a
 * plan's layout, so each step may have a different plan. */
#ifndef SSF_TRACKING_H
#define SSF_TRACKING_H

#include "../tracker.h"
#include "report.h"

/* Moves numbers between the filter and the kept state, in either direction. */
typedef struct {
    double *next;
    bool is_saving;
} transfer;

static void transfer_rows(transfer *t, double *rows, ssf_int n_rows, ssf_int ld, ssf_int count) {
    for (ssf_int i = 0; rows && i < n_rows; i++)
        for (ssf_int j = 0; j < count; j++) {
            double *in_filter = rows + i * ld + j, *in_state = t->next + i * count + j;
            *(t->is_saving ? in_state : in_filter) = *(t->is_saving ? in_filter : in_state);
        }
    t->next += n_rows * count;
}

static void transfer_count(transfer *t, ssf_int *count) {
    double value = (double)*count;
    transfer_rows(t, &value, 1, 1, 1);
    *count = (ssf_int)value;
}

static void transfer_filter(transfer t, filter *f) {
    const ssf_plan *p = f->run->plan;
    diffuse_part *d = &f->diffuse;
    ssf_int *counts[] = {&d->count, &d->rank, &f->next_collapse, &f->sums.count};
    double *sums[] = {&f->sums.log_det, &f->sums.pending, &f->sums.sum_squares};
    for (int k = 0; k < 4; k++) transfer_count(&t, counts[k]);
    for (ssf_int i = 0; i < d->count; i++) transfer_count(&t, d->state + i);
    for (int k = 0; k < 3; k++) transfer_rows(&t, sums[k], 1, 1, 1);
    transfer_rows(&t, f->a, 1, 0, p->m);
    transfer_rows(&t, f->largest, 1, 0, p->N + p->m);
    transfer_rows(&t, f->cov.P, p->m, p->ld, p->m);
    transfer_rows(&t, f->cov.E, p->m, p->ld, p->m);
    if (d->count == 0) return;
    transfer_rows(&t, d->theta, 3, d->width, d->count); /* and w and norm_sq */
    transfer_rows(&t, d->A, p->m, d->width, d->count);
    transfer_rows(&t, d->U, d->count, d->width, d->count);
}

/* A direction that no series loaded on under earlier plans has no seed yet; see split_start. */
static void seed_unidentified(filter *f) {
    const ssf_plan *p = f->run->plan;
    diffuse_part *d = &f->diffuse;
    for (ssf_int i = d->rank; i < d->count; i++) {
        double *loading = f->cov.u, variance = INFINITY;
        null_direction(d, i, d->x);
        clear(loading, p->ld);
        for (ssf_int j = 0; j < p->m; j++) {
            loading[j] = dot(d->A + j * d->width, d->x, d->width);
            if (p->unit_var[j] > 0)
                variance = fmin(p->unit_var[j] / (loading[j] * loading[j]), variance);
        }
        if (isinf(variance)) continue;
        scale(loading, sqrt(SEED_VARIANCE * variance), loading, p->ld);
        add_outer(f->cov.P, p->m, p->ld, 1, loading, loading);
    }
}

static ssf_status run_tracking_step(const ssf_plan *given, const ssf_step *step, ssf_host *host,
                                    ssf_outcome *outcome) {
    ssf_plan plan = *given;
    plan.levels.count = 0;
    plan.may_be_singular = !plan.has_regular_noise;
    if (step->before)
        plan.n_beta = (ssf_int)step->before[0], plan.n_wide = fewer(plan.n_wide, plan.n_beta);
    run r = run_take(&plan, host, outcome);
    filter f = filter_take(&r, &(ssf_series){step->y, step->time + 1, 0, 1});
    ssf_filtered out = {
        .first = step->time, .last = step->time + 1, .filtered_state = step->filtered};
    reporter rep = reporter_take(&f, &out);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    if (step->before)
        transfer_filter((transfer){(double *)step->before, false}, &f);
    else
        filter_start(&f);
    if (f.cov.E && (step->phi || step->omega)) seed_unidentified(&f);
    report_step(&rep, step->time);
    clear(step->after, ssf_tracked_size(plan.m, plan.N));
    transfer_filter((transfer){step->after, true}, &f);
    filter_finish(&f, step->time);
    return r.status;
}

#endif
