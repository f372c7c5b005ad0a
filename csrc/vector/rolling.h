/* Forecasts from many origins in one pass: at each, the filter is put aside, run on without data,
 * and taken up again. */
#ifndef SSF_ROLLING_H
#define SSF_ROLLING_H

#include "tracking.h"

typedef struct {
    filter *filter;
    const ssf_rolling *out;
    reporter reporter;
    ssf_filtered row;            /* what one step reports */
    ssf_moments wanted;          /* the moments of y or of the signal, in that row */
    double *at_origin, *at_step; /* states of the filter */
    double *mean, *var;          /* (steps, N) */
    double *y, *y_mean, *y_var;  /* (N) */
} roller;

static void roller_take(roller *z, filter *f, const ssf_rolling *out) {
    const ssf_plan *p = f->run->plan;
    ssf_arena *arena = &f->run->host->arena;
    *z = (roller){.filter = f, .out = out};
    z->reporter = reporter_take(f, &z->row);
    z->at_origin = take_doubles(arena, 1, ssf_tracked_size(p->m, p->N));
    z->at_step = take_doubles(arena, out->correlations != NULL, ssf_tracked_size(p->m, p->N));
    z->mean = take_doubles(arena, out->steps, p->N);
    z->var = take_doubles(arena, out->steps, p->N);
    double **vectors[] = {&z->y,           &z->y_mean,
                          &z->y_var,       &z->row.predicted_obs.mean,
                          &z->wanted.mean, &z->row.predicted_obs.var,
                          &z->wanted.var};
    for (int k = 0; k < 7; k++) *vectors[k] = take_doubles(arena, 1, p->N);
    if (out->of_signal)
        z->row.filtered_signal = z->wanted;
    else
        z->wanted = z->row.predicted_obs;
}

/* Report and take one step, with these observations or none. */
static void step_with(roller *z, ssf_int t, const double *y) {
    z->filter->data.y = (ssf_series){y, y ? t + 1 : 0, 0, 1};
    z->row.first = t;
    report_step(&z->reporter, t);
}

/* Observing v more than expected at one step moves each later mean by v cov / var. */
static void write_correlations(roller *z, ssf_int origin) {
    filter *f = z->filter;
    const ssf_rolling *out = z->out;
    const ssf_int N = f->run->plan->N, steps = out->steps, first = out->first_correlated;
    for (ssf_int h = 0; h < first && f->run->status == SSF_OK; h++) step_with(z, origin + h, NULL);
    for (ssf_int h = first; h < first + out->n_correlated && f->run->status == SSF_OK; h++) {
        transfer_filter((transfer){z->at_step, true}, f);
        step_with(z, origin + h, NULL);
        copy(z->y_mean, z->row.predicted_obs.mean, N);
        copy(z->y_var, z->row.predicted_obs.var, N);
        for (ssf_int i = 0; i < N; i++) {
            double var = z->y_var[i], v = sqrt(var) + fabs(z->y_mean[i]);
            double *row = out->correlations + (i * out->n_correlated + h - first) * steps;
            if (!(var > 0 && isfinite(var))) continue;
            for (ssf_int l = 0; l < N; l++) z->y[l] = l == i ? z->y_mean[i] + v : NAN;
            transfer_filter((transfer){z->at_step, false}, f);
            step_with(z, origin + h, z->y);
            for (ssf_int later = h + 1; later < steps && f->run->status == SSF_OK; later++) {
                step_with(z, origin + later, NULL);
                double cov = (z->wanted.mean[i] - z->mean[later * N + i]) / v * var;
                double scale = sqrt(z->var[h * N + i]) * sqrt(z->var[later * N + i]);
                row[later] = scale > 0 ? cov / scale : 0;
            }
        }
        transfer_filter((transfer){z->at_step, false}, f);
        step_with(z, origin + h, NULL);
    }
}

static void forecast_from(roller *z, ssf_int j) {
    filter *f = z->filter;
    const ssf_rolling *out = z->out;
    const ssf_int N = f->run->plan->N, kept = out->steps - out->skipped;
    const ssf_series y = f->data.y;
    transfer_filter((transfer){z->at_origin, true}, f);
    for (ssf_int h = 0; h < out->steps && f->run->status == SSF_OK; h++) {
        step_with(z, out->origins[j] + h, NULL);
        copy(z->mean + h * N, z->wanted.mean, N);
        copy(z->var + h * N, z->wanted.var, N);
    }
    copy(out->mean + j * kept * N, z->mean + out->skipped * N, kept * N);
    copy(out->var + j * kept * N, z->var + out->skipped * N, kept * N);
    transfer_filter((transfer){z->at_origin, false}, f);
    if (out->correlations) {
        write_correlations(z, out->origins[j]);
        transfer_filter((transfer){z->at_origin, false}, f);
    }
    f->data.y = y;
}

static ssf_status run_rolling(const ssf_plan *plan, const ssf_series *y, const ssf_filtered *out,
                              ssf_host *host, ssf_outcome *outcome) {
    const ssf_rolling *rolling = out->rolling;
    run r = run_take(plan, host, outcome);
    filter f = filter_take(&r, y);
    sweep s = sweep_take(&f);
    roller z;
    roller_take(&z, &f, rolling);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    filter_start(&f);
    ssf_int t = 0;
    for (ssf_int j = 0; j < rolling->n_origins && r.status == SSF_OK; j++) {
        ssf_int origin = rolling->origins[j];
        if (origin < t || origin > out->last - rolling->steps) continue;
        if (t == 0) sweep_to(&s, t = origin);
        while (t < origin && r.status == SSF_OK) {
            filter_step(&f, t++);
            filter_try_collapse(&f, t);
        }
        filter_check_range(&f, t);
        forecast_from(&z, j);
    }
    return r.status;
}

#endif
