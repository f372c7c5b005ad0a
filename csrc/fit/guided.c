/* The search of a model that has many peaks and a costly likelihood. Whittle's likelihood is
 * explored in its place, and the exact likelihood is only climbed from the peaks found there. Since
 * Whittle's likelihood depends on the parameters at which the series was whitened, the exploration
 * is repeated from each higher peak. A cycle has too many starts for that: there a few climbs find
 * where to whiten, and other cycles are tried at the end. */
#include <math.h>

#include "search.h"

/* This search is faster from this many multiply-adds a step on. Below this length it misses too
 * many peaks. */
#define LEAST_WORK 100
#define LEAST_LENGTH 140
/* A peak is worth a climb if its exact log-likelihood is within this of the best. */
#define NEAR_BEST 5.0
#define MOST_CLIMBS 7
/* On a long series the spectrum ranks the peaks better. */
#define LONG_SERIES 250
#define NEAR_BEST_IF_LONG 3.0
#define MOST_CLIMBS_IF_LONG 4
#define REWHITENING_GAIN 1.0 /* a gain after which the series is whitened again */
#define MOST_ROUNDS 3
#define FIRST_CLIMBS 3

static bool has_shape_parameters(const space *s) {
    ssf_int count = 0;
    for (const axis *a = s->axes; a < s->axes + s->n_axes; a++) count += a->map != BY_SHARE;
    return count > 0 && s->n_axes - s->concentrated > 2;
}

/* Move the best point to a peak of the spectrum of its innovations. */
static void approach_on_spectrum(search *z, double *params) {
    objective *o = &z->space.objective;
    route exact = o->route;
    ssf_decode(&z->space, z->best, params);
    if (!ssf_whiten(o, params)) return;
    o->route = SPECTRAL;
    ssf_enter_screened(z, FIRST_CLIMBS);
    ssf_race(z);
    o->route = exact, z->best_loglik = -INFINITY, z->peaks.count = 0;
}

/* Explore the spectrum of the innovations at the best point, and write its peaks into `points`. */
static ssf_int find_spectral_peaks(search *z, double *params) {
    space *s = &z->space;
    objective *o = &s->objective;
    route exact = o->route;
    ssf_decode(s, z->best, params);
    if (!ssf_whiten(o, params)) return 0;
    peak_list known = z->peaks;
    double best_loglik = z->best_loglik;
    copy_point(s, params, z->best);
    z->peaks = z->spectral_peaks, o->route = SPECTRAL;
    ssf_explore_fully(z, NULL);
    ssf_int count = z->peaks.count;
    memcpy(z->points, z->peaks.points, (size_t)(count * s->n_axes) * sizeof(double));
    z->peaks = known, o->route = exact, z->best_loglik = best_loglik;
    copy_point(s, z->best, params);
    return count;
}

static void enter_highest(search *z, ssf_int count, bool is_first) {
    space *s = &z->space;
    bool is_long = s->count >= LONG_SERIES;
    ssf_int most = !is_long ? MOST_CLIMBS : is_first ? 1 : MOST_CLIMBS_IF_LONG;
    ssf_logliks_at(s, z->points, count, z->logliks);
    double lowest = fmax(z->best_loglik, z->logliks[highest(z->logliks, count)]) -
                    (is_long ? NEAR_BEST_IF_LONG : NEAR_BEST);
    for (ssf_int next;
         z->n_runners < most && z->logliks[next = highest(z->logliks, count)] > lowest;) {
        double loglik = z->logliks[next];
        z->logliks[next] = -INFINITY;
        for (ssf_int i = 0; i < count; i++)
            if (fabs(z->logliks[i] - loglik) < 10 * ROUGH_GAIN) z->logliks[i] = -INFINITY;
        if (!ssf_is_explored(z, z->points + next * s->n_axes, loglik))
            ssf_enter_point(z, z->points + next * s->n_axes);
    }
}

bool ssf_explore_guided(search *z, const double *start) {
    space *s = &z->space;
    objective *o = &s->objective;
    if (!has_shape_parameters(s) || s->count < LEAST_LENGTH || ssf_work_per_step(o) < LEAST_WORK)
        return false;
    double *params = take_doubles(&o->host->arena, 1, o->model->n_parameters);
    if (!succeeds(o, params ? SSF_OK : SSF_NEED_MEMORY) ||
        !ssf_prepare_spectrum(o, s->longest, s->count))
        return false;
    ssf_spread_points(s, MOST_LANES, z->points);
    ssf_logliks_at(s, z->points, MOST_LANES, z->logliks);
    copy_point(s, z->best, z->points + highest(z->logliks, MOST_LANES) * s->n_axes);
    bool has_cycle = ssf_seeks_cycle(s);
    if (has_cycle) approach_on_spectrum(z, params);
    for (int round = 0; round < (has_cycle ? 1 : MOST_ROUNDS); round++) {
        ssf_int count = find_spectral_peaks(z, params);
        if (count == 0) break;
        enter_highest(z, count, round == 0 && !has_cycle);
        if (start && round == 0) ssf_enter_params(z, start);
        double before = z->best_loglik;
        ssf_race(z);
        if (!(z->best_loglik > before + REWHITENING_GAIN)) break;
    }
    ssf_enter_other_cycles(z, 1);
    ssf_scan_axes(z);
    return z->best_loglik > -INFINITY;
}
