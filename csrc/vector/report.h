/* The filter with results: moments before and after each time's observations, and the gain. */
#ifndef SSF_REPORT_H
#define SSF_REPORT_H

#include "sweep.h"

typedef struct {
    filter *filter;
    const ssf_filtered *out;
    double *X;     /* (n_beta, width): loadings on beta, a column for each quantity */
    double *terms; /* the same shape: the size of the terms in each loading */
    double *G;     /* (N, ld): the derivative of a by each value of the current y[t] */
    double *Tk;    /* (ld + 4) scratch */
    double *by_y;  /* (N): the derivative of the last innovation by each value of y[t] */
} reporter;

static reporter reporter_take(filter *f, const ssf_filtered *out) {
    const ssf_plan *p = f->run->plan;
    ssf_arena *arena = &f->run->host->arena;
    ssf_int width = whole_vectors(p->m > p->N ? p->m : p->N);
    reporter rep = {.filter = f, .out = out};
    rep.X = take_doubles(arena, p->n_beta, width);
    rep.terms = take_doubles(arena, p->n_beta, width);
    rep.G = out->gain ? take_doubles(arena, p->N, p->ld) : NULL;
    rep.by_y = take_doubles(arena, 1, p->N);
    rep.Tk = take_doubles(arena, 1, p->ld + 4);
    return rep;
}

/* The moments at one time, of k quantities. */
static ssf_moments moments_at(const ssf_moments *all, ssf_int row, ssf_int k) {
    return (ssf_moments){all->mean + row * k, all->var + row * k,
                         all->cov ? all->cov + row * k * k : NULL};
}

/* Keep variances from being negative, and make cov agree with var. */
static void clean_variances(const ssf_moments *out, ssf_int k) {
    for (ssf_int j = 0; j < k; j++) {
        if (out->var[j] < 0) out->var[j] = 0;
        if (!out->cov) continue;
        for (ssf_int i = 0; isinf(out->var[j]) && i < k; i++)
            out->cov[i * k + j] = out->cov[j * k + i] = NAN;
        out->cov[j * k + j] = out->var[j];
    }
}

/* Add beta's share to the moments of k quantities, whose loadings are in X. Unidentified
 * coefficients count as zero. `floor` keeps rounding error in an exactly known quantity from being
 * taken for a loading. */
static void add_beta(reporter *rep, const ssf_moments *out, ssf_int k, const double *floor) {
    const diffuse_part *d = &rep->filter->diffuse;
    ssf_int width = whole_vectors(k);
    decorrelate(rep->filter->run, d, rep->X, width);
    for (ssf_int p = 0; p < d->rank; p++) {
        double *x = rep->X + p * width, sd = sqrt(d->w[p]);
        for (ssf_int j = 0; j < k; j++) {
            out->mean[j] += x[j] * d->theta[p];
            x[j] *= sd;
            out->var[j] += x[j] * x[j];
        }
        for (ssf_int i = 0; out->cov && i < k; i++)
            for (ssf_int j = 0; j < k; j++) out->cov[i * k + j] += x[i] * x[j];
    }
    for (ssf_int j = 0; j < k; j++)
        for (ssf_int i = d->rank; i < d->count && isfinite(out->var[j]); i++) {
            double loading = fabs(rep->X[i * width + j]);
            if (loading > NEGLIGIBLE_LOADING * rep->terms[i * width + j] &&
                loads_on_null(d, i, loading, larger(out->var[j], 0) + floor[j]))
                out->var[j] = INFINITY;
        }
}

static void report_states(reporter *rep, const ssf_moments *all, ssf_int row) {
    const filter *f = rep->filter;
    const ssf_plan *p = f->run->plan;
    const diffuse_part *d = &f->diffuse;
    ssf_int m = p->m, width = whole_vectors(m);
    ssf_moments out = moments_at(all, row, m);
    for (ssf_int j = 0; j < m; j++) {
        out.mean[j] = f->a[j];
        out.var[j] = f->cov.P[j * (p->ld + 1)];
        if (out.cov) copy(out.cov + j * m, f->cov.P + j * p->ld, m);
    }
    if (d->count > 0) {
        for (ssf_int i = 0; i < d->count; i++)
            for (ssf_int j = 0; j < width; j++) {
                rep->X[i * width + j] = d->A[j * d->width + i];
                rep->terms[i * width + j] = fabs(d->A[j * d->width + i]);
            }
        add_beta(rep, &out, m, p->unit_var);
    }
    for (ssf_int j = 0; j < m; j++) out.mean[j] += f->data.state_origin[j];
    clean_variances(&out, m);
}

/* Report the predicted observations (`before`), or the filtered signals. */
static void report_series(reporter *rep, ssf_int t, ssf_int row, bool before) {
    filter *f = rep->filter;
    run *r = f->run;
    const ssf_plan *p = r->plan;
    diffuse_part *d = &f->diffuse;
    ssf_int N = p->N, width = whole_vectors(N);
    ssf_moments out =
        moments_at(before ? &rep->out->predicted_obs : &rep->out->filtered_signal, row, N);
    const sparse *loadings = before ? &p->Z : &p->signal;
    clear(rep->X, d->count * width);
    for (ssf_int i = 0; i < N && proceed(r, p->size * p->ld); i++) {
        sparse_row z = row_now(r, loadings, i);
        combine(f->cov.M, z, f->cov.P, p->ld, p->ld);
        double variance = sparse_dot(z, f->cov.M);
        if (f->cov.E && variance_is_negligible(r, &f->cov, z, variance)) variance = 0;
        out.var[i] = larger(variance, 0) + (before ? h_now(r, i) : 0);
        out.mean[i] = delta_now(r)[p->m + i] + sparse_dot(z, f->a);
        for (ssf_int l = 0; out.cov && l <= i; l++)
            out.cov[i * N + l] = out.cov[l * N + i] = sparse_dot(row_now(r, loadings, l), f->cov.M);
        if (d->count == 0) continue;
        combine(d->x, z, d->A, d->width, d->width);
        combine_magnitudes(d->terms, z, d->A, d->width);
        for (ssf_int c = 0; c < d->count; c++) {
            rep->X[c * width + i] = d->x[c];
            rep->terms[c * width + i] = d->terms[c];
        }
    }
    if (r->status != SSF_OK) return;
    if (d->count > 0) add_beta(rep, &out, N, p->series_var);
    for (ssf_int i = 0; i < N; i++) {
        if (before && rep->out->innovation)
            rep->out->innovation[row * N + i] = observed(&f->data, t, i) - out.mean[i];
        out.mean[i] += f->data.series_origin[i];
    }
    clean_variances(&out, N);
}

/* Series i has moved the mean by k times its innovation, and that innovation depends on the
 * earlier series through the mean: G += k (e_i - z'G). */
static void track_gain(reporter *rep, ssf_int i) {
    filter *f = rep->filter;
    const ssf_plan *p = f->run->plan;
    diffuse_part *d = &f->diffuse;
    double *k = rep->G + i * p->ld;
    copy(k, f->gain + i * p->ld, p->ld);
    if (d->count > 0) {
        clear(d->x, d->width);
        copy(d->x, d->sensitivity, d->rank);
        back_substitute(d, d->x);
        for (ssf_int j = 0; j < p->size; j++) k[j] += dot(d->A + j * d->width, d->x, d->width);
    }
    sparse_row z = row_now(f->run, &p->Z, i);
    for (ssf_int l = 0; l < i; l++) {
        rep->by_y[l] = -sparse_dot(z, rep->G + l * p->ld);
        add_scaled(rep->G + l * p->ld, rep->by_y[l], k, p->ld);
    }
    rep->by_y[i] = 1;
}

/* The innovations of the single series are independent, so each adds one term of F^-1. */
static void add_precision(const reporter *rep, ssf_int i, double *precision) {
    const filter *f = rep->filter;
    ssf_int N = f->run->plan->N;
    double F = f->diffuse.count > 0 ? f->diffuse.last_F : f->F[i];
    for (ssf_int a = 0; a <= i; a++)
        for (ssf_int b = 0; b <= i; b++) precision[a * N + b] += rep->by_y[a] * rep->by_y[b] / F;
}

static void report_gain(reporter *rep, ssf_int row) {
    const run *r = rep->filter->run;
    const ssf_plan *p = r->plan;
    double *K = rep->out->gain + row * p->m * p->N;
    for (ssf_int i = 0; i < p->N; i++) {
        move_vector(r, rep->Tk, &p->T, rep->G + i * p->ld);
        for (ssf_int j = 0; j < p->m; j++) K[j * p->N + i] = rep->Tk[j];
    }
    clear(rep->G, p->N * p->ld);
}

static void report_step(reporter *rep, ssf_int t) {
    filter *f = rep->filter;
    const ssf_plan *p = f->run->plan;
    const ssf_filtered *out = rep->out;
    ssf_int row = t - out->first;
    double *precision = out->precision ? out->precision + row * p->N * p->N : NULL;
    if (precision) clear(precision, p->N * p->N);
    filter_check_range(f, t);
    filter_enter(f, t);
    if (out->predicted_state.mean) report_states(rep, &out->predicted_state, row);
    if (out->predicted_obs.mean) report_series(rep, t, row, true);
    for (ssf_int i = 0; i < p->N && proceed(f->run, (p->size + i) * p->ld); i++) {
        if (!filter_observe(f, t, i, p->ld) || !out->gain) continue;
        track_gain(rep, i);
        if (precision) add_precision(rep, i, precision);
    }
    if (out->filtered_state.mean) report_states(rep, &out->filtered_state, row);
    if (out->filtered_signal.mean) report_series(rep, t, row, false);
    if (out->gain) report_gain(rep, row);
    filter_advance(f);
    filter_try_collapse(f, t + 1);
}

static ssf_status run_filter(const ssf_plan *plan, const ssf_series *y, const ssf_filtered *out,
                             ssf_host *host, ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    filter f = filter_take(&r, y);
    sweep s = sweep_take(&f);
    reporter rep = out ? reporter_take(&f, out) : (reporter){0};
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    ssf_int first = out ? out->first : y->n_times, last = out ? out->last : y->n_times;
    filter_start(&f);
    sweep_to(&s, first);
    for (ssf_int t = first; t < last && r.status == SSF_OK; t++) report_step(&rep, t);
    filter_finish(&f, last - 1);
    return r.status;
}

#endif
