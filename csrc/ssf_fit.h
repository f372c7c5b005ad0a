/* Maximum likelihood for one-series systems whose matrices depend on parameters.
 *
 * A model is a skeleton and a table. Each row of the table adds a monomial to one cell; then the
 * stationary blocks get their initial covariance. The diffuse states must not depend on the
 * parameters, or likelihoods at different values could not be compared. */
#ifndef SSF_FIT_H
#define SSF_FIT_H

#include "ssf.h"

#define SSF_MAX_FACTORS 5 /* var ma[i] sma[j] ma[k] sma[l] */

typedef enum {
    SSF_VARIANCE,   /* Omega and P are linear in the variances */
    SSF_BOUNDED,    /* between `lower` and `upper` */
    SSF_PERIOD,     /* likewise, and its cosine and sine are factors too */
    SSF_AR,         /* 1 - c[1] B - ... is stationary; c[lag] are consecutive parameters */
    SSF_MA,         /* 1 + c[1] B + ... is invertible */
    SSF_COEFFICIENT /* the constant value of `state`; NaN makes that state diffuse */
} ssf_parameter_kind;

typedef struct {
    ssf_parameter_kind kind;
    double lower, upper;
    /* A unit of a variance adds about gain * n^growth to that of y[n]... */
    double gain, growth;
    ssf_int column;  /* ...times the mean square of this regressor, unless it is -1 */
    ssf_int damping; /* a cycle's rho, or that in var / (1 - rho^2) if y shows this; or -1 */
    ssf_int lag, state;
} ssf_parameter;

/* cells[cell] += coefficient * the product of the factors. With k parameters, factor 0 is the
 * number 1, 1 + i is parameter i, 1 + k + i the cosine of 2 pi over it, and 1 + 2 k + i the sine.
 */
typedef struct {
    ssf_int cell;
    double coefficient;
    int32_t factors[SSF_MAX_FACTORS];
} ssf_term;

typedef struct {
    ssf_int first, count;
} ssf_states;

typedef enum {
    SSF_SECANT,
    SSF_EXTENDED,
    SSF_TRANSFORMED,
    SSF_TRANSFORMED_IMPROVED
} ssf_linearisation;

/* Seasonal terms that enter y as log(1 + S), for one sample; fit/factors.c has the formulas. Each
 * is a stretch of states, S and its lags. The index matrices mark the cells that the method
 * rewrites. */
typedef struct {
    ssf_linearisation method;
    ssf_int n_terms, n_columns;
    const ssf_states *terms;
    const int32_t *phi_index, *omega_index, *delta_index;
    const double *guess; /* (n, m): where to linearise until the first `n_guessed` values are in */
    ssf_int n_guessed;
} ssf_factors;

typedef struct ssf_reduced ssf_reduced;

typedef struct {
    ssf_int n_states, n_columns, n_parameters, n_terms, n_stationary;
    const double *skeleton;   /* the cells: phi, omega, sigma and delta, end to end */
    const int32_t *phi_index; /* where the regressors go; null if there are none */
    ssf_parameter *parameters;
    ssf_term *terms;
    ssf_states *stationary;
    const ssf_reduced *reduced; /* optional, from ssf_reduce_model */
    const ssf_factors *factors; /* optional, and then a fit is one climb from its start */
} ssf_model;

typedef struct {
    ssf_series y;
    const double *x; /* (n, n_columns) */
} ssf_sample;

/* Independent series that share the parameters. */
typedef struct {
    const ssf_sample *each;
    ssf_int count;
} ssf_samples;

typedef enum {
    SSF_CONVERGED,
    SSF_NOT_CONVERGED,
    SSF_EXACT_FIT,    /* the diffuse states explain y to rounding error; the variances are 0 */
    SSF_TOO_SHORT,    /* fewer informative observations than parameters to estimate */
    SSF_COLLINEAR,    /* the data do not identify the coefficients to estimate */
    SSF_NO_LIKELIHOOD /* no trial point had one */
} ssf_verdict;

typedef struct {
    ssf_verdict verdict;
    double loglik;
    ssf_int n_informative, n_evaluations;
    bool needs_a_look; /* the filter at the estimates reports unidentified states or imprecision */
} ssf_fitted;

ssf_int ssf_count_cells(const ssf_model *model);

/* Look for a reduced form, whose likelihood costs O(m) a step. `arena` must outlive the model. */
ssf_status ssf_reduce_model(ssf_model *model, ssf_arena *arena);

/* Write the cells at the given parameters. */
ssf_status ssf_apply(const ssf_model *model, const double *params, double *cells, ssf_host *host);

/* The log-likelihood at each row of params (count, n_parameters), maximised over coefficients that
 * are NaN; -inf where the data are impossible or a block is not stationary. */
ssf_status ssf_evaluate(const ssf_model *model, ssf_samples samples, const double *params,
                        ssf_int count, double *logliks, ssf_host *host);

/* Estimate the parameters that are NaN in `params`, in place. `start` (optional) adds a starting
 * point; NaN in it stands for a default. With several samples, each has its own coefficients, which
 * stay NaN. */
ssf_status ssf_fit(const ssf_model *model, ssf_samples samples, const double *start, double *params,
                   ssf_host *host, ssf_fitted *fitted);

/* Run the filter of a model with factors. Writes the values of the cells that vary, (n, n_columns),
 * and sets `clamped`, (n), where a factor was out of range. */
ssf_status ssf_linearise(const ssf_model *model, const ssf_series *y, const double *params,
                         double *data, uint8_t *clamped, ssf_host *host);

/* Forecast the `steps` times after a sample, whose x covers them too. */
ssf_status ssf_forecast(const ssf_model *model, const ssf_sample *sample, const double *params,
                        ssf_int steps, ssf_moments out, ssf_host *host);

#endif
