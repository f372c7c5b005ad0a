/* The collapsed form of many series that load on few states (Jungbacker and Koopman 2015).
 *
 * At each time, the series with independent noise become the rows of the Cholesky factor of [Z y]'
 * H^-1 [Z y], with variance 1. Those rows give the same smoothed states.
 *
 * A series whose noise is an idiosyncratic AR(1) state needs no such state: a value less ar^s times
 * the value s steps before it has white noise, and loads on two lags of the other states. */
#ifndef SSF_COLLAPSE_H
#define SSF_COLLAPSE_H

#include "cells.h"

#define LONGEST_STEP 6 /* a series with a longer gap keeps its state */

enum { WHITE_NOISE = -1, NOT_COLLAPSED = -2 };

typedef struct {
    bool usable;
    const ssf_model *model;
    const ssf_sample *sample;
    ssf_int *noise;     /* (N): the state that is a series' noise, or one of the above */
    double *least_var;  /* (N): below this noise, the rows would lose too many digits */
    int8_t *step;       /* (n, N): s; 0 for white noise and first values, -1 if not collapsed */
    ssf_int n_steps, r; /* the longest s, plus 1; the states that collapsed series load on */
    ssf_int *loaded;    /* (r) */
    /* (n_steps, r): the loaded states at each lag, among the small system's states */
    ssf_int *lagged;
    ssf_int n_core, m;      /* the model's states that remain; with the added lags */
    ssf_int n_rows, n_kept; /* n_steps r; the other series */
    ssf_int *entry;         /* (m + n_rows + n_kept): the model's entry of u behind each, or -1 */
} collapsed;

bool ssf_may_collapse(const ssf_model *model);
collapsed ssf_collapse_take(const ssf_model *model, const ssf_sample *sample, ssf_arena *arena);
bool ssf_can_collapse(const collapsed *c, const double *cells);

ssf_status ssf_filter_collapsed(const collapsed *c, const double *cells, ssf_host *host,
                                ssf_outcome *outcome);

typedef struct {
    const bool *is_wanted;
    double *by_cell;
    double *products; /* optional, as for ssf_add_products */
} collapsed_score;

ssf_status ssf_score_collapsed(const collapsed *c, const double *cells, collapsed_score out,
                               ssf_host *host, ssf_outcome *outcome);

/* The first `count` of `width` smoothed states, which are the model's `states`, or its first states
 * if that is null. */
typedef struct {
    ssf_int count, width;
    const ssf_int *states;
    const double *mean, *cov; /* (n, width); (n_covs, width, width), to be summed */
    ssf_int n_covs;
} smoothed_states;

/* em.c: add to the sums of the expected products of (alpha; 1; inputs). */
void ssf_add_products(const ssf_model *model, const ssf_sample *sample, smoothed_states s,
                      double *products);

/* The variance of the values of a series that are not missing. */
double ssf_series_variance(const ssf_series *y, ssf_int i);

#endif
