/* Coordinates for the parameters, and the likelihood in them. */
#include "space.h"

#include <math.h>

/* A share is lost in the sampling error below about this, over n^(1 + growth). */
#define FLOOR_FACTOR 4.0

space ssf_space_take(const ssf_model *model, ssf_samples samples, const double *given,
                     ssf_host *host) {
    ssf_int k = model->n_parameters;
    space s = {
        .objective = ssf_objective_take(model, samples, given, host), .given = given, .scale = 1};
    for (ssf_int i = 0; i < samples.count; i++)
        if (samples.each[i].y.n_times > s.longest) s.longest = samples.each[i].y.n_times;
    s.axes = arena_take(&host->arena, 1, k, sizeof(axis));
    s.params = take_doubles(&host->arena, BATCH, k);
    s.derivatives = take_doubles(&host->arena, 2, k);
    s.found = arena_take(&host->arena, 1, BATCH, sizeof(totals));
    return s;
}

double ssf_share(const axis *a, double x) {
    double grown = exp(fabs(x)), sinh_x = (grown - 1 / grown) / 2;
    return a->floor * sinh_x * sinh_x;
}

double ssf_at_share(const axis *a, double share) { return asinh(sqrt(share / a->floor)); }

static axis variance_axis(const space *s, const ssf_parameter *p) {
    ssf_samples all = s->objective.samples;
    ssf_int width = s->objective.model->n_columns;
    double mean_square = 0;
    for (const ssf_sample *one = all.each; p->column >= 0 && one < all.each + all.count; one++)
        for (ssf_int t = 0; t < one->y.n_times; t++)
            mean_square +=
                pow(one->x[t * width + p->column], 2) / (double)(one->y.n_times * all.count);
    axis a = {.map = BY_SHARE, .reach = 2, .gain = p->gain * (mean_square > 0 ? mean_square : 1)};
    a.floor = fmax(FLOOR_FACTOR / pow((double)s->longest + 8, 1 + p->growth), 1e-40);
    a.last = ssf_at_share(&a, 1);
    return a;
}

/* The order of the polynomial whose coefficient parameter i is, or 0 if some of it is fixed. */
static ssf_int free_order(const space *s, ssf_int i) {
    const ssf_model *model = s->objective.model;
    ssf_int first = i + 1 - model->parameters[i].lag, order = 0;
    for (; first + order < model->n_parameters && model->parameters[first + order].lag == order + 1;
         order++)
        if (!isnan(s->given[first + order])) return 0;
    return order;
}

static axis polynomial_axis(const space *s, ssf_int i) {
    const ssf_parameter *p = &s->objective.model->parameters[i];
    ssf_int order = free_order(s, i);
    if (order == 0) return (axis){.map = BY_IDENTITY, .reach = 0.4, .first = -0.8, .last = 0.8};
    if (p->kind == SSF_AR) return (axis){.map = BY_TANH, .reach = 1, .first = -2, .last = 2};
    /* Inverting the last partial autocorrelation inverts all roots, which changes only the scale.
     */
    if (p->lag == order && s->concentrated && s->n_variances == 1)
        return (axis){.map = BY_REFLECTION, .reach = 0.4, .first = -1, .last = 1};
    return (axis){
        .map = BY_SINE, .lower = -1, .upper = 1, .reach = 0.6, .first = -PI / 2, .last = PI / 2};
}

static axis bounded_axis(const ssf_parameter *p) {
    axis a = {BY_SINE, 0, p->lower, p->upper, .reach = 0.6, .first = -PI / 2, .last = PI / 2};
    if (p->kind == SSF_PERIOD) a.map = BY_FREQUENCY, a.reach = 0.15;
    return a;
}

void ssf_space_start(space *s) {
    const ssf_model *model = s->objective.model;
    s->concentrated = true;
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        ssf_parameter_kind kind = model->parameters[i].kind;
        s->n_variances += kind == SSF_VARIANCE && isnan(s->given[i]);
        s->n_coefficients += kind == SSF_COEFFICIENT && isnan(s->given[i]);
        if (kind == SSF_VARIANCE && s->given[i] > 0) s->concentrated = false;
    }
    s->concentrated &= s->n_variances > 0;
    /* There the mean depends on a variance. */
    s->concentrated &= !(model->factors && model->factors->method == SSF_TRANSFORMED);
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        const ssf_parameter *p = &model->parameters[i];
        if (!isnan(s->given[i]) || p->kind == SSF_COEFFICIENT) continue;
        axis *a = &s->axes[s->n_axes++];
        *a = p->kind == SSF_VARIANCE ? variance_axis(s, p)
             : p->lag > 0            ? polynomial_axis(s, i)
                                     : bounded_axis(p);
        a->parameter = i;
        a->has_score = s->n_coefficients == 0 && ssf_has_score(model, i);
    }
}

static double reflect(double x, double end) {
    return fabs(x) <= end ? x : fabs(remainder(x + end, 4 * end)) - end;
}

static double decode_axis(const space *s, const axis *a, double x) {
    if (a->map == BY_SHARE) return ssf_share(a, x) * s->scale / a->gain;
    if (a->map == BY_TANH) return tanh(x);
    if (a->map == BY_REFLECTION) return reflect(x, 1);
    if (a->map == BY_IDENTITY) return x;
    double along = (1 + sin(x)) / 2;
    if (along == 0 || along == 1) return along == 0 ? a->lower : a->upper;
    if (a->map == BY_SINE) return a->lower + along * (a->upper - a->lower);
    return 1 / ((1 - along) / a->lower + along / a->upper);
}

static double encode_axis(const space *s, const axis *a, double value) {
    if (a->map == BY_SHARE) return ssf_at_share(a, value * a->gain / s->scale);
    if (a->map == BY_TANH) return atanh(value);
    if (a->map == BY_REFLECTION) return fabs(value) <= 1 ? value : NAN;
    if (a->map == BY_IDENTITY) return value;
    if (a->map == BY_SINE) return asin(2 * (value - a->lower) / (a->upper - a->lower) - 1);
    return asin(2 * (1 / value - 1 / a->lower) / (1 / a->upper - 1 / a->lower) - 1);
}

/* One Durbin-Levinson step: c[0..lag-1] holds the polynomial of order lag - 1 and then the new
 * partial autocorrelation. `undo` goes back. */
static void levinson_step(double *c, ssf_int lag, ssf_parameter_kind kind, bool undo) {
    double r = (kind == SSF_AR) != undo ? -c[lag - 1] : c[lag - 1];
    double divisor = undo ? 1 - r * r : 1;
    for (ssf_int i = 0, j = lag - 2; i <= j; i++, j--) {
        double low = c[i], high = c[j];
        c[i] = (low + r * high) / divisor;
        c[j] = (high + r * low) / divisor;
    }
}

/* 1 - rho^2 for a variance that has a damping. */
static double undamped(const ssf_parameter *p, const double *params) {
    double rho = p->kind == SSF_VARIANCE && p->damping >= 0 ? params[p->damping] : 0;
    return isnan(rho) ? 1 : (1 - rho) * (1 + rho);
}

/* From each axis' own value to the parameters. */
static void couple(const space *s, double *params) {
    for (const axis *a = s->axes; a < s->axes + s->n_axes; a++) {
        const ssf_parameter *p = &s->objective.model->parameters[a->parameter];
        if (p->lag > 1 && a->map != BY_IDENTITY)
            levinson_step(params + a->parameter + 1 - p->lag, p->lag, p->kind, false);
        if (p->damping >= 0) params[a->parameter] *= undamped(p, params);
    }
}

void ssf_decode(const space *s, const double *x, double *params) {
    memcpy(params, s->given, (size_t)s->objective.model->n_parameters * sizeof(double));
    for (ssf_int j = 0; j < s->n_axes; j++)
        params[s->axes[j].parameter] = decode_axis(s, &s->axes[j], x[j]);
    couple(s, params);
}

bool ssf_encode(const space *s, const double *params, double *x) {
    const ssf_model *model = s->objective.model;
    double *own = s->params;
    ssf_decode(s, x, own);
    for (ssf_int i = 0; i < model->n_parameters; i++)
        if (!isnan(params[i]) && isnan(s->given[i])) own[i] = params[i];
    for (ssf_int j = s->n_axes - 1; j >= 0; j--) {
        const axis *a = &s->axes[j];
        const ssf_parameter *p = &model->parameters[a->parameter];
        x[j] = encode_axis(s, a, own[a->parameter] / undamped(p, own));
        if (!isfinite(x[j])) return false;
        if (p->lag > 1 && a->map != BY_IDENTITY)
            levinson_step(own + a->parameter + 1 - p->lag, p->lag, p->kind, true);
    }
    return true;
}

ssf_int ssf_normalise(const space *s, double *x) {
    ssf_int held = -1;
    double largest = 0;
    for (ssf_int j = 0; s->concentrated && j < s->n_axes; j++) {
        double share = s->axes[j].map == BY_SHARE ? ssf_share(&s->axes[j], x[j]) : 0;
        if (share > largest) largest = share, held = j;
    }
    for (ssf_int j = 0; held >= 0 && x[held] != s->axes[held].last && j < s->n_axes; j++)
        if (s->axes[j].map == BY_SHARE && j != held)
            x[j] = ssf_at_share(&s->axes[j], ssf_share(&s->axes[j], x[j]) / largest);
    if (held >= 0) x[held] = s->axes[held].last;
    return held;
}

static double fold_axis(const axis *a, double x) {
    if (a->map == BY_SHARE) return fabs(x);
    return a->map == BY_TANH || a->map == BY_IDENTITY ? x : reflect(x, a->last);
}

void ssf_fold(const space *s, double *x) {
    for (ssf_int j = 0; j < s->n_axes; j++) x[j] = fold_axis(&s->axes[j], x[j]);
}

bool ssf_nearest_end(const axis *a, double x, double *end) {
    *end = a->map == BY_SHARE || fold_axis(a, x) < 0 ? a->first : a->last;
    return a->map != BY_TANH && a->map != BY_IDENTITY;
}

static double height(const space *s, totals found) {
    if (found.count != s->count) return -INFINITY;
    ssf_outcome parts = as_outcome(found);
    double scale;
    double loglik = s->concentrated ? ssf_concentrated_loglik(&parts, &scale) : ssf_loglik(&parts);
    return isfinite(loglik) ? loglik : -INFINITY;
}

void ssf_heights(space *s, const double *x, ssf_int count, double *out) {
    ssf_int k = s->objective.model->n_parameters;
    for (ssf_int first = 0; first < count; first += BATCH) {
        ssf_int size = count - first < BATCH ? count - first : BATCH;
        for (ssf_int b = 0; b < size; b++)
            ssf_decode(s, x + (first + b) * s->n_axes, s->params + b * k);
        ssf_sum_at(&s->objective, s->params, size, s->found);
        for (ssf_int b = 0; b < size; b++) out[first + b] = height(s, s->found[b]);
    }
}

double ssf_height_and_score(space *s, const double *x, double *gradient) {
    double *of_log_det = s->derivatives;
    double *of_squares = s->derivatives + s->objective.model->n_parameters;
    ssf_decode(s, x, s->params);
    totals found = ssf_score_at(&s->objective, s->params, of_log_det, of_squares);
    double weight = s->concentrated ? (double)found.count / found.sum_squares : 1;
    for (ssf_int j = 0; j < s->n_axes; j++) {
        const axis *a = &s->axes[j];
        if (!a->has_score) continue;
        double by_variance = (of_log_det[a->parameter] + weight * of_squares[a->parameter]) / 2;
        gradient[j] = by_variance * a->floor * sinh(2 * x[j]) * s->scale / a->gain;
    }
    return height(s, found);
}
