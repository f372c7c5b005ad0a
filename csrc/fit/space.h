/* The search space: unbounded coordinates that map onto every allowed value of the parameters.
 *
 * A variance's *share* is what it adds to the variance of y in one step, over `scale`. Its
 * coordinate x gives the share floor * sinh(x)^2: logarithmic where the data can see it, and
 * quadratic below, so that zero is an ordinary point. A closed interval maps through a sine for the
 * same reason. Lag polynomials are given by their partial autocorrelations. */
#ifndef SSF_SPACE_H
#define SSF_SPACE_H

#include "objective.h"

typedef enum {
    BY_SHARE,
    BY_SINE,       /* between `lower` and `upper` */
    BY_FREQUENCY,  /* the same for the inverse of a period */
    BY_TANH,       /* between -1 and 1, ends excluded */
    BY_REFLECTION, /* between -1 and 1, where the likelihood is symmetric about both ends */
    BY_IDENTITY    /* a coefficient of a polynomial that is partly fixed */
} axis_map;

typedef struct {
    axis_map map;
    ssf_int parameter;
    double lower, upper;
    double floor, gain;
    double reach;       /* the longest sensible move */
    double first, last; /* the stretch that starting points come from */
    bool has_score;
} axis;

typedef struct {
    objective objective;
    const double *given; /* (n_parameters): fixed values and NaN */
    axis *axes;
    ssf_int n_axes, n_variances, n_coefficients;
    bool concentrated; /* the scale is at its best value for each point */
    double scale;
    ssf_int longest; /* of the samples */
    ssf_int count;   /* of informative observations; a point with another has no likelihood */
    double *params, *derivatives;
    totals *found;
} space;

#define BATCH 32 /* points decoded at a time */

space ssf_space_take(const ssf_model *model, ssf_samples samples, const double *given,
                     ssf_host *host);
void ssf_space_start(space *s);

void ssf_decode(const space *s, const double *x, double *params);

/* Set the coordinates whose parameters are not NaN. Returns false if one is not allowed. */
bool ssf_encode(const space *s, const double *params, double *x);

double ssf_share(const axis *a, double x);
double ssf_at_share(const axis *a, double share);

/* Where the scale is concentrated out, rescale the shares so that the largest is 1, and return its
 * axis, which a search must hold. Otherwise return -1. */
ssf_int ssf_normalise(const space *s, double *x);

/* Whether the axis has ends, and the coordinate of the nearer one. */
bool ssf_nearest_end(const axis *a, double x, double *end);

/* The same point, with each coordinate in or near the stretch from `first` to `last`. */
void ssf_fold(const space *s, double *x);

/* The log-likelihood at each row of x (count, n_axes), or -inf. */
void ssf_heights(space *s, const double *x, ssf_int count, double *out);

/* The log-likelihood, and its derivatives along the axes that have a score. */
double ssf_height_and_score(space *s, const double *x, double *gradient);

#endif
