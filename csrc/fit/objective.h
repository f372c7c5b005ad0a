/* A model's likelihood as a function of its parameters. */
#ifndef SSF_OBJECTIVE_H
#define SSF_OBJECTIVE_H

#include "../reduced.h"

#define PI 3.14159265358979323846

static inline ssf_int omega_offset(ssf_int m) { return (m + 1) * m; }
static inline ssf_int sigma_offset(ssf_int m) { return (m + 1) * (2 * m + 1); }
static inline ssf_int delta_offset(ssf_int m) { return (m + 1) * (3 * m + 1); }

typedef enum {
    GUARDED,   /* the reduced form where its error is negligible, and else the filter */
    UNGUARDED, /* the reduced form wherever there is one: for a search that checks its result */
    FILTERED
} route;

typedef struct {
    const ssf_model *model;
    ssf_samples samples;
    differenced *differences; /* one for each sample */
    bool all_reduced;
    route route;
    ssf_host *host;
    ssf_status fatal; /* ends the call; every later evaluation fails at once */
    /* What the evaluations since the caller cleared these have met: */
    bool is_collinear, needs_a_look;
    double worst_error; /* of the reduced form, per observation, on the guarded route */
    double *cells;
    double work_done;
    ssf_int n_evaluations;
} objective;

/* Every later evaluation must have the coefficients of `params`. Check the arena afterwards. */
objective ssf_objective_take(const ssf_model *model, ssf_samples samples, const double *params,
                             ssf_host *host);

/* Evaluate `count` rows of params. Coefficients that are NaN are at their best values. */
void ssf_sum_at(objective *o, const double *params, ssf_int count, totals *out);

/* Replace the coefficients that are NaN by their best values for the first sample. */
void ssf_estimate_coefficients(objective *o, double *params);

/* Whether a variance enters only the diagonal of Omega, outside the stationary blocks. */
bool ssf_has_score(const ssf_model *model, ssf_int parameter);

/* For each such variance, the derivatives of -log_det and of -sum_squares, both (n_parameters).
 * No coefficient may be NaN. */
totals ssf_score_at(objective *o, const double *params, double *of_log_det, double *of_squares);

/* The filter of a model with factors, at its `cells`. `clamped` is optional. */
ssf_status ssf_filter_factors(const ssf_model *model, const double *cells, const ssf_series *y,
                              double *data, uint8_t *clamped, ssf_host *host, ssf_outcome *outcome);

/* The model's system in `cells`, with the regressors of n times. */
ssf_system ssf_system_of(const ssf_model *model, const double *cells, const double *x, ssf_int n);

static inline ssf_outcome as_outcome(totals s) {
    return (ssf_outcome){
        .log_det = s.log_det, .sum_squares = s.sum_squares, .n_informative = s.count};
}

/* Whether the stationary start can be computed. The reduced form does without it, and can follow
 * several AR roots closer to 1. */
bool ssf_has_start(objective *o, const double *params);

#endif
