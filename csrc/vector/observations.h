/* The data, measured from an origin that puts each level near zero. */
#ifndef SSF_OBSERVATIONS_H
#define SSF_OBSERVATIONS_H

#include "run.h"

typedef struct {
    ssf_series y;
    double *state_origin;  /* (m) */
    double *series_origin; /* (N): Z state_origin */
    double *first;         /* (N) scratch: each series' first value, or NaN */
} observations;

static observations observations_take(ssf_arena *arena, const ssf_plan *plan, const ssf_series *y) {
    observations o = {.y = *y};
    o.state_origin = take_doubles(arena, 1, plan->m + 2 * plan->N);
    if (!o.state_origin) return o;
    o.series_origin = o.state_origin + plan->m;
    o.first = o.series_origin + plan->N;
    return o;
}

/* y[t][i] less its origin; NaN if missing or past the end. */
ALWAYS_INLINE double observed(const observations *o, ssf_int t, ssf_int i) {
    if (t >= o->y.n_times) return NAN;
    return o->y.values[t * o->y.time_stride + i * o->y.series_stride] - o->series_origin[i];
}

/* A shared level must not carry one series far from zero in order to centre another. */
static bool shift_helps(const ssf_plan *p, const observations *o, const double *loading,
                        double shift) {
    for (ssf_int i = 0; i < p->N; i++) {
        double before = o->first[i] - o->series_origin[i], after = before - loading[i] * shift;
        if (fabs(after) > 2 * fabs(before) + sqrt(p->series_var[i])) return false;
    }
    return isfinite(shift);
}

static void choose_origin(run *r, observations *o) {
    const ssf_plan *p = r->plan;
    if (p->levels.count == 0) return;
    for (ssf_int i = 0; i < p->N; i++) {
        ssf_int t = 0;
        while (t < o->y.n_times && isnan(observed(o, t, i))) t++;
        if (t < o->y.n_times) set_time(r, t);
        o->first[i] = observed(o, t, i) - delta_now(r)[p->m + i];
    }
    for (ssf_int level = 0; level < p->levels.count; level++) {
        const double *loading = p->levels.loading + level * p->N;
        ssf_int series = p->levels.series[level];
        double shift = (o->first[series] - o->series_origin[series]) / loading[series];
        if (!shift_helps(p, o, loading, shift)) continue;
        for (ssf_int i = 0; i < p->N; i++) o->series_origin[i] += loading[i] * shift;
        for (ssf_int j = 0; j < p->m; j++)
            if (p->levels.of_state[j] == level) o->state_origin[j] = shift;
    }
}

#endif
