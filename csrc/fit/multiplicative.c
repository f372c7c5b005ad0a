/* Ozaki's dynamic X-11: log y = level + the sum of log(1 + S) over seasonal terms + noise, where
 * each S follows the model's linear dynamics. */
#include <math.h>

#include "objective.h"

/* A factor 1 + S is linearised no lower than this, and no higher than its inverse. */
#define LEAST_FACTOR 0.02

typedef struct {
    const ssf_system *system;
    const ssf_multiplicative *multiplicative;
    double *data;
    uint8_t *clamped;
} context;

static double clamp(const context *c, ssf_int t, double value, double low, double high) {
    if (low <= value && value <= high) return value;
    if (c->clamped) c->clamped[t] = 1;
    return value > high ? high : low;
}

static double clamped_S(const context *c, ssf_int t, double S) {
    return clamp(c, t, S, LEAST_FACTOR - 1, 1 / LEAST_FACTOR);
}

static double log_secant(double S) { return S == 0 ? 1 : log1p(S) / S; }
static double exp_secant(double x) { return x == 0 ? 1 : expm1(x) / x; }

/* The predicted or filtered state, or the guess while the linear model would be diffuse. Loadings
 * that vary may identify a state sooner than that, but only weakly. */
static const double *point_at(const context *c, ssf_int t, const double *mean) {
    ssf_int n_seen = t + (c->multiplicative->method >= SSF_TRANSFORMED);
    return mean && n_seen >= c->multiplicative->n_guessed
               ? mean
               : c->multiplicative->guess + t * c->system->n_states;
}

static int linearise_observation(void *user, ssf_int t, const double *mean, const double *var) {
    (void)var;
    const context *c = user;
    const ssf_system *s = c->system;
    ssf_int m = s->n_states;
    double *row = c->data + t * s->n_columns, intercept = 0;
    for (ssf_int k = 0; k < c->multiplicative->n_terms; k++) {
        ssf_int j = c->multiplicative->terms[k].first;
        double S = clamped_S(c, t, point_at(c, t, mean)[j]);
        bool is_tangent = c->multiplicative->method == SSF_EXTENDED;
        row[s->phi_index[m * m + j]] = is_tangent ? 1 / (1 + S) : log_secant(S);
        if (is_tangent) intercept += log1p(S) - S / (1 + S);
    }
    if (c->multiplicative->method == SSF_EXTENDED) row[s->delta_index[m]] = intercept;
    return 0;
}

/* The states of a term are x = log(1 + S) and its lags, and S* is the linear prediction of S.
 *
 *     as printed   x' = x + g (S* - S) - g^2 var / 2 + g v,   g = 1 / (1 + S)
 *     improved     x' = log(1 + S*) + g v,                    g = 1 / (1 + S*)
 *
 * Each S is written as its x times a secant, so that the mean is linear in the states. */
static int linearise_transition(void *user, ssf_int t, const double *mean, const double *var) {
    (void)var;
    const context *c = user;
    const ssf_system *s = c->system;
    ssf_int m = s->n_states;
    double *row = c->data + t * s->n_columns, bound = -log(LEAST_FACTOR);
    for (ssf_int k = 0; k < c->multiplicative->n_terms; k++) {
        ssf_states term = c->multiplicative->terms[k];
        ssf_int first = term.first, end = first + term.count, noisy = first;
        const double *x = point_at(c, t, mean);
        const int32_t *columns = s->phi_index + first * m;
        double predicted = 0, now = clamp(c, t, x[first], -bound, bound);
        for (ssf_int j = first; j < m && columns[j] >= 0; j++) {
            double secant = j < end ? exp_secant(clamp(c, t, x[j], -bound, bound)) : 1;
            predicted += (row[columns[j]] = s->phi[first * m + j] * secant) * x[j];
            if (j >= end) noisy = j; /* a linear state that drives the term */
        }
        bool as_printed = c->multiplicative->method == SSF_TRANSFORMED;
        if (!as_printed) predicted = clamped_S(c, t, predicted);
        double g = as_printed ? exp(-now) : 1 / (1 + predicted);
        double weight = as_printed ? g : log_secant(predicted);
        for (ssf_int j = first; j < m && columns[j] >= 0; j++) row[columns[j]] *= weight;
        row[s->omega_index[first * (m + 2)]] = g * g * s->omega[first * (m + 2)];
        if (!as_printed) continue;
        row[columns[first]] += 1 - g * exp_secant(now);
        row[s->delta_index[first]] = -g * g * s->omega[noisy * (m + 2)] / 2;
    }
    return 0;
}

ssf_status ssf_filter_multiplicative(const ssf_model *model, const double *cells,
                                     const ssf_series *y, double *data, uint8_t *clamped,
                                     ssf_host *host, ssf_outcome *outcome) {
    const ssf_multiplicative *f = model->multiplicative;
    ssf_system system = ssf_system_of(model, cells, NULL, 0);
    system.data = data;
    system.phi_index = f->phi_index, system.omega_index = f->omega_index;
    system.delta_index = f->delta_index;
    system.n_times = y->n_times, system.n_columns = f->n_columns;
    context c = {&system, f, data, NULL};
    bool is_transformed = f->method >= SSF_TRANSFORMED;
    ssf_lineariser lineariser = {is_transformed ? linearise_transition : linearise_observation, &c,
                                 is_transformed};
    /* The plan takes only the sizes of the cells from these rows, so one year of rows is enough. */
    for (ssf_int t = 0; t < y->n_times; t++)
        if (t <= 2 * model->n_states)
            lineariser.update(&c, t, NULL, NULL);
        else
            memcpy(data + t * f->n_columns, data + (t - 2 * model->n_states) * f->n_columns,
                   (size_t)f->n_columns * sizeof *data);
    c.clamped = clamped;
    const ssf_plan *plan = NULL;
    ssf_status status = ssf_make_plan(&system, SSF_PLAIN, &host->arena, &plan);
    return status == SSF_OK ? ssf_filter_linearised(plan, y, &lineariser, host, outcome) : status;
}

ssf_status ssf_linearise(const ssf_model *model, const ssf_series *y, const double *params,
                         double *data, uint8_t *clamped, ssf_host *host) {
    double *cells = take_doubles(&host->arena, 1, ssf_count_cells(model));
    ssf_status status = cells ? ssf_apply(model, params, cells, host) : SSF_NEED_MEMORY;
    if (status != SSF_OK) return status;
    return ssf_filter_multiplicative(model, cells, y, data, clamped, host, &(ssf_outcome){0});
}
