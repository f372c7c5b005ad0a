/* Importance sampling, with antithetic pairs from the simulation smoother. Every call draws the
 * same normal numbers, so the likelihood is smooth in the parameters. */
#include <math.h>

#include "approximation.h"

/* The log of the true density of y over that of the pseudo-observations, up to a constant. */
static bool write_log_weight(approximation *a, const double *theta, bool is_whole,
                             double *log_weight) {
    if (!evaluate_density(a, theta, is_whole, a->densities + a->points.count)) return false;
    *log_weight = 0;
    for (ssf_int k = 0; k < a->points.count; k++) {
        if (a->var[k] == 0) continue;
        double error = a->value[k] - theta[k];
        *log_weight +=
            a->densities[a->points.count + k].log_density + error * error / a->var[k] / 2;
        if (is_whole) *log_weight += (LOG_2PI + log(a->var[k])) / 2;
    }
    if (isnan(*log_weight)) *log_weight = -INFINITY;
    return true;
}

ssf_status ssf_importance_ratio(approximation *a, double *log_ratio, double *log_weights) {
    ssf_int n_pairs = a->family->n_pairs, length = a->n * a->N;
    ssf_draws draws = {.n_draws = n_pairs};
    draws.signal = take_unset_doubles(&a->host->arena, n_pairs, length);
    if (!log_weights) log_weights = take_doubles(&a->host->arena, 2, n_pairs);
    const ssf_plan *plan;
    ssf_series y;
    ssf_status status = ssf_plan_pseudo(a, 0, &plan, &y);
    if (status != SSF_OK) return status;
    a->host->generator = a->family->generator;
    status = ssf_draw(plan, &y, &draws, a->host, &a->outcome);
    if (status != SSF_OK) return status;

    double *theta = scratch_vector(a, 0), whole, partial, largest = -INFINITY, sum = 0;
    if (!write_log_weight(a, a->theta, true, &whole) ||
        !write_log_weight(a, a->theta, false, &partial))
        return SSF_INTERRUPTED;
    for (ssf_int draw = 0; draw < 2 * n_pairs; draw++) {
        const double *signal = draws.signal + draw % n_pairs * length;
        for (ssf_int k = 0; k < a->points.count; k++)
            theta[k] =
                draw < n_pairs ? signal[a->position[k]] : 2 * a->theta[k] - signal[a->position[k]];
        if (!write_log_weight(a, theta, false, log_weights + draw)) return SSF_INTERRUPTED;
        if (draw % 256 == 0 && a->host->poll && a->host->poll(a->host->user))
            return SSF_INTERRUPTED;
        largest = fmax(largest, log_weights[draw]);
    }
    for (ssf_int draw = 0; draw < 2 * n_pairs; draw++) sum += exp(log_weights[draw] - largest);
    *log_ratio = whole - partial + largest + log(sum / (double)(2 * n_pairs));
    return SSF_OK;
}
