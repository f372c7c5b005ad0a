/* Prepare a series for its reduced form, and judge the likelihood that comes of it. */
#include <math.h>

#include "reduced.h"
#include "thresholds.h"

/* Differences are kept up to this many doubles, so that memory does not grow with n. */
#define MOST_KEPT 262144
#define MOST_GAPS 1500 /* their matrix then has 72 MB in eight lanes */
/* The ridge that probes sensitivity: far above rounding error, and small enough to act linearly. */
#define PROBE (1024 * DBL_EPSILON)

static double value_at(const ssf_series *y, ssf_int t) { return y->values[t * y->time_stride]; }

/* Measuring the lags from y[t] makes an offset in y cost nothing. */
double ssf_write_differences(const ssf_reduced *form, const ssf_series *y, ssf_int first,
                             ssf_int count, double *out) {
    double largest = 0;
    for (ssf_int t = first + form->n_diffuse; count-- > 0; t++, out++) {
        double now = value_at(y, t), sum = form->c_sum * (now - form->intercept), terms = fabs(sum);
        for (ssf_int k = 0; k < form->n_lags; k++) {
            double term = form->c[k] * (value_at(y, t - form->lag[k]) - now);
            sum += term;
            terms += fabs(term);
        }
        *out = sum;
        largest = terms > largest ? terms : largest;
    }
    return largest;
}

static bool is_estimated(const fixed_effect *e, const double *params) {
    return e->parameter < 0 || isnan(params[e->parameter]);
}

/* Count the gaps between the first and the last value, and cut y to that stretch. Returns -1 if a
 * value is infinite. */
static ssf_int trim(ssf_series *y, ssf_int *first) {
    while (y->n_times > 0 && isnan(value_at(y, y->n_times - 1))) y->n_times--;
    for (*first = 0; *first < y->n_times && isnan(value_at(y, *first));) ++*first;
    y->values += *first * y->time_stride;
    y->n_times -= *first;
    ssf_int n_gaps = 0;
    for (ssf_int t = 0; t < y->n_times; t++) {
        if (isfinite(value_at(y, t))) continue;
        if (!isnan(value_at(y, t))) return -1;
        n_gaps++;
    }
    return n_gaps;
}

/* Modified Gram-Schmidt on the columns, each a contiguous row of X here. The last is only
 * projected. Returns false if the regressors are nearly collinear. */
static bool orthonormalise(differenced *w, double *X, double *before) {
    ssf_int n = w->count, K = w->n_regressors;
    for (ssf_int k = 0; k < K; k++) {
        ssf_int from = 0, to = n; /* a gap's dummy is zero but for a short stretch */
        double *q = X + k * n, squares = 0;
        while (from < to && q[from] == 0) from++;
        while (from < to && q[to - 1] == 0) to--;
        for (ssf_int t = from; t < to; t++) squares += q[t] * q[t];
        if (!(squares > WEAKEST_PIVOT * WEAKEST_PIVOT * before[k] && isnormal(squares)))
            return false;
        if (k < w->n_diffuse) w->log_det += log(squares);
        double inverse = 1 / sqrt(squares);
        for (ssf_int t = from; t < to; t++) q[t] *= inverse;
        for (double *later = q + n; later <= X + K * n; later += n) {
            double along = 0;
            for (ssf_int t = from; t < to; t++) along += q[t] * later[t];
            for (ssf_int t = from; along != 0 && t < to; t++) later[t] -= along * q[t];
        }
    }
    return true;
}

/* Write an effect's regressor for w. Returns the sum of squares that it would have if nothing
 * cancelled. */
static double write_effect(const ssf_reduced *form, const fixed_effect *e, const double *x,
                           ssf_int count, double *out) {
    if (e->column < 0) {
        for (ssf_int t = 0; t < count; t++) out[t] = e->constant;
        return e->constant * e->constant * (double)count;
    }
    ssf_reduced centred = *form;
    centred.intercept = 0;
    ssf_series column = {x + e->column, count + form->n_diffuse, form->n_columns, 0};
    double terms = ssf_write_differences(&centred, &column, 0, count, out);
    return terms * terms * (double)count;
}

static void write_dummy(const ssf_reduced *form, ssf_int gap, ssf_int count, double *out) {
    for (ssf_int k = -1, row; k < form->n_lags; k++)
        if (0 <= (row = row_of_lag(form, gap, k)) && row < count) out[row] = weight_of_lag(form, k);
}

static bool write_columns(const ssf_reduced *form, differenced *w, const double *x,
                          const double *params, ssf_arena *arena) {
    ssf_int n = w->count, K = w->n_regressors, k = 0;
    size_t kept = arena->used;
    double *before = take_doubles(arena, 1, K + 1), *filled = take_doubles(arena, 1, w->y.n_times);
    if (!filled) return false;
    for (ssf_int t = 0; t < w->y.n_times; t++) {
        filled[t] = value_at(&w->y, t);
        if (!isnan(filled[t])) continue;
        filled[t] = filled[t - 1];
        if (w->gaps) continue;
        before[k] = 1;
        write_dummy(form, t, n, w->columns + k++ * n);
    }
    double *last = w->columns + K * n, *spare = filled;
    w->terms = ssf_write_differences(form, &(ssf_series){filled, w->y.n_times, 1, 0}, 0, n, last);
    for (int diffuse = 1; diffuse >= 0; diffuse--)
        for (const fixed_effect *e = form->effects; e < form->effects + form->n_effects; e++) {
            if ((e->parameter < 0) != diffuse) continue;
            if (is_estimated(e, params)) {
                before[k] = write_effect(form, e, x, n, w->columns + k * n);
                k++;
                continue;
            }
            double size = sqrt(write_effect(form, e, x, n, spare) / (double)n);
            for (ssf_int t = 0; t < n; t++) last[t] -= params[e->parameter] * spare[t];
            w->terms += fabs(params[e->parameter]) * size;
        }
    if (w->gaps && !ssf_project_off_gaps(form, w, arena)) return false;
    bool independent = orthonormalise(w, w->columns, before);
    arena->used = kept;
    return independent;
}

/* Trim the series, and count its gaps and its other regressors. `x` gets their first row. */
static differenced lay_out(const ssf_reduced *form, const ssf_sample *sample, const double *params,
                           const double **x) {
    differenced w = {.y = sample->y, .log_det = form->log_det, .is_identified = true};
    ssf_int first;
    w.n_gaps = trim(&w.y, &first);
    w.count = w.y.n_times - form->n_diffuse;
    for (const fixed_effect *e = form->effects; e < form->effects + form->n_effects; e++) {
        w.n_regressors += is_estimated(e, params);
        w.n_diffuse += e->parameter < 0;
    }
    *x = sample->x ? sample->x + first * form->n_columns : NULL;
    return w;
}

static void fill(const ssf_reduced *form, differenced *w, const double *x, const double *params,
                 ssf_arena *arena) {
    arena->is_zeroed = false; /* scratch is given back */
    w->columns = take_doubles(arena, w->n_regressors + 1, w->count);
    w->usable = w->columns && write_columns(form, w, x, params, arena);
}

differenced ssf_difference(const ssf_reduced *form, const ssf_sample *sample, const double *params,
                           ssf_arena *arena) {
    const double *x;
    differenced w = lay_out(form, sample, params, &x);
    ssf_int n_gaps = w.n_gaps;
    w.n_regressors += n_gaps, w.n_diffuse += n_gaps, w.n_gaps = 0;
    /* Measured: beyond this, the regression costs more than the plain filter. */
    ssf_int most_regressors = 8 + form->order;
    if (n_gaps < 0 || w.n_regressors > most_regressors || w.count <= w.n_regressors) return w;
    if (w.count > MOST_KEPT / (w.n_regressors + 2))
        w.usable = n_gaps == 0 && form->n_effects == 0;
    else
        fill(form, &w, x, params, arena);
    return w;
}

differenced ssf_difference_around_gaps(const ssf_reduced *form, const ssf_sample *sample,
                                       const double *params, double most_work, ssf_arena *arena) {
    const double *x;
    differenced w = lay_out(form, sample, params, &x);
    if (w.n_gaps <= 0 || w.n_gaps > MOST_GAPS || w.count <= w.n_regressors + w.n_gaps ||
        w.count > MOST_KEPT / (w.n_regressors + 2) || ssf_reduced_work(form, &w) >= most_work)
        return w;
    if ((w.gaps = take_ints(arena, w.n_gaps))) fill(form, &w, x, params, arena);
    return w;
}

/* A gap's column is zero before it. The factors for the gaps without one are measured. */
double ssf_reduced_work(const ssf_reduced *form, const differenced *w) {
    double K = (double)((w->n_regressors + form->n_effects) / 2), n = (double)w->y.n_times;
    double n_gaps = (double)w->n_gaps, work = (K + 3) * (double)form->order + K * K;
    if (w->n_gaps > 0) work += (K + 1.7) * n + n_gaps * (n_gaps * n_gaps / n + 3) / 6;
    return work;
}

void ssf_add_guarded_lanes(parameter_lanes *q, const double *params) {
    q->params[q->count++] = params;
    q->ridge[q->count] = PROBE;
    q->params[q->count++] = params;
}

/* The recursion is exact for a covariance matrix G of w that is off by a few eps of its diagonal,
 * but never forgets that error where G is nearly singular: at zero variances and unit MA roots. A
 * ridge r adds r tr(G^-1) to log_det and takes r u'u, with u = G^-1 w, from the sum of squares, and
 * no error of that size does more. An error e in w moves the sum of squares by about 2 e |u|. */
double ssf_guard_error(const differenced *w, const parameter_lanes *q, int lane) {
    totals found = q->found[lane], probed = q->found[lane + 1];
    if (found.count < 0 || probed.count < 0) return INFINITY;
    double of_log_det = fabs(probed.log_det - found.log_det);
    double of_squares = fabs(probed.sum_squares - found.sum_squares);
    /* Where the ridge does not act linearly, it understates the sensitivity. */
    if (of_log_det > 0.5) return INFINITY;
    double from_w = 2 * DBL_EPSILON * w->terms * sqrt(of_squares) / sqrt(q->ridge_var[lane + 1]);
    double share = BACKWARD_ERROR / PROBE;
    double error = share * of_log_det / (double)found.count +
                   (share * of_squares + from_w) / found.sum_squares;
    return isfinite(error) ? error : INFINITY;
}
