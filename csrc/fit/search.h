/* The ways to a maximum. All of them climb in a `space`, and see the model only through it. */
#ifndef SSF_SEARCH_H
#define SSF_SEARCH_H

#include "climb.h"

/* A second peak must be this much higher to count. */
#define HIGHER_PEAK 1e-3

typedef struct {
    ssf_int n_points, n_climbs;
} effort;

typedef struct {
    space space;
    climber climber;
    effort effort;
    double *points, *heights; /* (capacity, k), (capacity) */
    double *visited;          /* (2 n_climbs, k): the starts and the ends of climbs */
    ssf_int n_visited;
    double *best, best_height;
} search;

static inline void copy_point(const space *s, double *out, const double *x) {
    memcpy(out, x, (size_t)s->n_axes * sizeof(double));
}

/* screen.c. Choose the effort and spread the points. Returns false if the arena is too small. */
bool ssf_prepare_screening(search *z);

/* Climb from x. Returns whether that found a higher peak. */
bool ssf_try_start(search *z, const double *x);

/* Leave the highest peak found in `best`. Returns whether there is one. `start` is optional. */
bool ssf_explore(search *z, const double *start);

/* The three kinds of ssf_fit: in fit.c, starts.c and guess.c. */
ssf_status ssf_fit_screened(const ssf_model *model, ssf_samples samples, const double *start,
                            double *params, ssf_host *host, ssf_fitted *fitted);
ssf_status ssf_fit_from_starts(const ssf_model *model, ssf_samples samples, const ssf_search *how,
                               double *params, ssf_host *host, ssf_fitted *fitted);
ssf_status ssf_fit_from_guess(const ssf_model *model, ssf_samples samples, const ssf_search *how,
                              double *params, ssf_host *host, ssf_fitted *fitted);

#endif
