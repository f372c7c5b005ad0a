/* A model's likelihood as a function of its parameters. */
#ifndef SSF_OBJECTIVE_H
#define SSF_OBJECTIVE_H

#include "../arena.h"
#include "../ssf_fit.h"

#define PI 3.14159265358979323846

static inline ssf_int omega_offset(ssf_int m) { return (m + 1) * m; }
static inline ssf_int sigma_offset(ssf_int m) { return (m + 1) * (2 * m + 1); }
static inline ssf_int delta_offset(ssf_int m) { return (m + 1) * (3 * m + 1); }

typedef struct {
    const ssf_model *model;
    const ssf_sample *sample;
    ssf_host *host;
    ssf_status fatal;   /* ends the call; every later evaluation fails at once */
    ssf_status failure; /* of the last evaluation that failed */
    ssf_outcome last;   /* of the last evaluation */
    bool is_collinear; /* the last evaluation could not identify its coefficients */
    double *cells;
    double work_done;
    ssf_int n_evaluations;
} objective;

/* The parts of a log-likelihood. `count` is -1 where there is none. */
typedef struct {
    double log_det, sum_squares;
    ssf_int count;
} sums;

/* (1 + 3 n_parameters): the factors that terms refer to. */
void ssf_write_factors(const ssf_model *model, const double *params, double *factors);

objective ssf_objective_take(const ssf_model *model, const ssf_sample *sample, ssf_host *host);

/* Evaluate `count` rows of params. Coefficients that are NaN are at their best values. */
void ssf_sum_at(objective *o, const double *params, ssf_int count, sums *out);

/* Replace the coefficients that are NaN by their best values. */
void ssf_estimate_coefficients(objective *o, double *params);

/* Whether a variance enters only the diagonal of Omega, outside the stationary blocks. */
bool ssf_has_score(const ssf_model *model, ssf_int parameter);

/* For each such variance, the derivatives of -log_det and of -sum_squares, both (n_parameters).
 * No coefficient may be NaN. */
sums ssf_score_at(objective *o, const double *params, double *of_log_det, double *of_squares);

static inline ssf_outcome as_outcome(sums s) {
    return (ssf_outcome){
        .log_det = s.log_det, .sum_squares = s.sum_squares, .n_informative = s.count};
}

#endif
