/* How a member sees y, and how its forecasts return to the scale of y. */
#include <math.h>

#include "store.h"

/* A time this far before the start of a bin, in steps, is on it but for rounding. */
#define BIN_SLACK 1e-6

static double sum_of_seasons(const ssf_transforms *transforms, ssf_int first, ssf_int count,
                             double time) {
    double sum = 0;
    for (const ssf_season *s = transforms->seasons + first; count > 0; count--, s++) {
        double since = time - s->shift + BIN_SLACK;
        double bin = (since - floor(since / s->period) * s->period) / s->width;
        ssf_int at = bin < (double)s->n_bins ? bin > 0 ? (ssf_int)bin : 0 : s->n_bins - 1;
        sum += transforms->tables[s->first_value + at];
    }
    return sum;
}

/* A row's time as the patterns count it: in steps of the clock, or else in rows. */
static double time_of(const ssf_member_transform *transform, const ssf_window *window,
                      ssf_int series, ssf_int row) {
    if (!(transform->step > 0 && window->clock)) return (double)row;
    ssf_int at = window->bounds[series] + series * window->ahead + row - window->first_row[series];
    return window->clock[at] / transform->step;
}

/* The closures' sum: -inf at a time that is always zero, NaN at a time never seen, and else 0. */
static double closure_at(const ssf_transforms *transforms, const ssf_member_transform *transform,
                         double time) {
    return sum_of_seasons(transforms, transform->first_season + transform->n_patterns,
                          transform->n_closures, time);
}

void ssf_transform_values(const ssf_transforms *transforms, ssf_int which, ssf_scale scale,
                          const ssf_window *window, ssf_int series, ssf_int first, double *out) {
    const ssf_member_transform *transform = transforms->each + which;
    const ssf_int start = window->bounds[series] + first - window->first_row[series];
    const ssf_int count = window->bounds[series + 1] - start;
    const bool hides = transform->hides_closures && transform->n_closures > 0;
    const bool has_pattern = scale != SSF_KEPT && transform->n_patterns > 0;
    for (ssf_int t = 0; t < count; t++) {
        double y = first + t < transform->first_seen ? NAN : window->y[start + t];
        if (scale == SSF_LOGS) y = y + transform->shift > 0 ? log(y + transform->shift) : NAN;
        out[t] = y;
        if (isnan(y) || !(hides || has_pattern)) continue;
        double time = time_of(transform, window, series, first + t);
        if (hides && closure_at(transforms, transform, time) != 0) out[t] = NAN;
        if (!has_pattern) continue;
        double pattern =
            sum_of_seasons(transforms, transform->first_season, transform->n_patterns, time);
        if (transform->unit > 0)
            out[t] = exp(pattern) < transform->least_ratio ? NAN : out[t] / exp(pattern);
        else
            out[t] -= pattern;
    }
    const ssf_override *override = transforms->overrides + transform->first_override;
    for (ssf_int k = 0; k < transform->n_overrides; k++, override++)
        if (first <= override->row && override->row < first + count &&
            (scale != SSF_KEPT || isnan(override->value)))
            out[override->row - first] = override->value;
}

void ssf_restore_forecast(const ssf_transforms *transforms, ssf_int which, bool in_logs,
                          const ssf_window *window, ssf_int series, ssf_int row, double *mean,
                          double *var) {
    const ssf_member_transform *transform = transforms->each + which;
    *var = row < transform->first_predicted ? NAN : *var * transform->inflation;
    if (isnan(*var) || !(transform->n_patterns || transform->n_closures || transform->unit > 0))
        return;
    double time = time_of(transform, window, series, row);
    double pattern =
        sum_of_seasons(transforms, transform->first_season, transform->n_patterns, time);
    if (transform->unit > 0) { /* the variance of sales is in proportion to their mean */
        *mean = fmax(*mean, transform->least_mean) * exp(pattern);
        *var = fmax(*var * *mean / transform->usual_mean, transform->is_whole ? *mean : 0);
    } else {
        *mean += pattern;
    }
    double closure = closure_at(transforms, transform, time);
    if (isinf(closure)) *mean = in_logs ? log(transform->shift) : 0, *var = 0;
    if (isnan(closure)) *mean = NAN, *var = INFINITY;
}

void ssf_running_extremes(const ssf_window *window, const ssf_int *origins, ssf_int n_origins,
                          double *extremes) {
    const ssf_int size = window->n_series * n_origins;
    for (ssf_int i = 0; i < window->n_series; i++) {
        ssf_int next = window->bounds[i], offset = next - window->first_row[i];
        double least = NAN, largest = NAN;
        for (ssf_int at = i * n_origins; at < (i + 1) * n_origins; at++) {
            for (; next < window->bounds[i + 1] && next - offset < origins[at]; next++) {
                if (!(window->y[next] >= least)) least = fmin(least, window->y[next]);
                if (!(window->y[next] <= largest)) largest = fmax(largest, window->y[next]);
            }
            extremes[at] = fmin(extremes[at], least);
            extremes[size + at] = fmax(extremes[size + at], largest);
        }
    }
}
