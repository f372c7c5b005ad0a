/* Quantiles of a mixture of normal and lognormal members, by Halley's method within a bracket. */
#include <float.h>
#include <math.h>

#include "ssf.h"

#define INVERSE_SQRT_2 0.70710678118654752440
#define INVERSE_SQRT_2PI 0.39894228040143267794
#define NEAR 3e-4 /* of the tail's probability; the next error is about its cube */
#define MOST_HALVINGS 2200

/* One time of one series. Its members' numbers are `stride` apart. */
typedef struct {
    const double *mean, *sd, *weight;
    const uint8_t *in_logs;
    ssf_int count, stride;
    double ceiling;
} members;

typedef struct {
    double excess, slope, curvature; /* the distribution function less the probability */
} local_shape;

/* Above the ceiling, y is linear in what is otherwise its log. */
static double from_log(double value, double ceiling) {
    double y = exp(value);
    return y > ceiling ? ceiling * (1 + value - log(ceiling)) : y;
}

/* `side` is 1 or -1: the tail that is summed, so that a small probability keeps its digits. */
static local_shape shape_at(const members *m, double y, double tail, double side) {
    double base = fmin(y, m->ceiling), sum = 0, slope = 0, curvature = 0;
    double log_y = y > 0 ? log(base) + (y - base) / base : -INFINITY;
    for (ssf_int j = 0; j < m->count; j++) {
        double weight = m->weight[j * m->stride], sd = m->sd[j * m->stride];
        if (!(weight > 0)) continue;
        double gap = (m->in_logs[j] ? log_y : y) - m->mean[j * m->stride], z = gap / sd;
        if (!(fabs(z) < 38)) {
            sum += weight * ((gap >= 0) == (side > 0));
            continue;
        }
        double rate = 1 / (m->in_logs[j] ? sd * base : sd);
        double density = weight * INVERSE_SQRT_2PI * exp(-z * z / 2) * rate;
        sum += weight * erfc(-side * z * INVERSE_SQRT_2) / 2;
        slope += density;
        curvature -= density * (z * rate + (m->in_logs[j] && y < m->ceiling ? 1 / y : 0));
    }
    return (local_shape){side * (sum - tail), slope, curvature};
}

/* The members' own quantiles bracket that of the mixture. */
static double quantile_of(const members *m, double probability, double score) {
    double lower = INFINITY, upper = -INFINITY, y = 0;
    for (ssf_int j = 0; j < m->count; j++) {
        ssf_int at = j * m->stride;
        if (!(m->weight[at] > 0)) continue;
        double own = m->mean[at] + score * m->sd[at];
        own = m->in_logs[j] ? from_log(own, m->ceiling) : own;
        lower = fmin(lower, own), upper = fmax(upper, own), y += m->weight[at] * own;
    }
    if (isnan(y) || !(lower < upper)) return lower == upper ? upper : NAN;
    lower = fmax(lower, -DBL_MAX / 4), upper = fmin(upper, DBL_MAX / 4);
    double side = probability > 0.5 ? -1 : 1, tail = fmin(probability, 1 - probability);
    for (int k = 0; k < MOST_HALVINGS; k++) {
        if (!(lower < y && y < upper) || (k > 6 && k % 2))
            y = lower > 0 ? sqrt(lower) * sqrt(upper) : (lower + upper) / 2;
        if (!(lower < y && y < upper)) break;
        local_shape at = shape_at(m, y, tail, side);
        *(at.excess < 0 ? &lower : &upper) = y;
        double step = at.excess / at.slope, bend = step * at.curvature / (2 * at.slope);
        y -= fabs(bend) < 0.5 ? step / (1 - bend) : step;
        if (fabs(at.excess) < NEAR * tail && fabs(bend) < NEAR) return y;
    }
    return upper;
}

void ssf_mixture_quantiles(const ssf_mixture *mixture, double probability, double score,
                           double *out) {
    const ssf_int n = mixture->n_times;
    for (ssf_int i = 0; i < mixture->n_series; i++)
        for (ssf_int t = 0; t < n; t++) {
            ssf_int first = mixture->bounds[i], at = first * n + t;
            members m = {mixture->mean + at,
                         mixture->sd + at,
                         mixture->weight + at,
                         mixture->in_logs + first,
                         mixture->bounds[i + 1] - first,
                         n,
                         mixture->ceiling[i * n + t]};
            out[i * n + t] = quantile_of(&m, probability, score);
        }
}
