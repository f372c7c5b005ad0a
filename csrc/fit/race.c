/* Climb from several starts at once. Their differences fill the lanes together, and a climb ends
 * early if it is about to join a higher one, or has fallen too far behind. */
#include <math.h>

#include "search.h"

/* Two points are on one slope if no coordinate differs by this share of its reach. The peaks of lag
 * polynomials lie closer. */
#define SAME_SLOPE 0.15
#define SAME_SLOPE_OF_LAGS 0.05
/* After a few moves, a climb is hopeless if a margin and a multiple of what it has just gained, or
 * expects to, leave it below the leader. */
#define FIRST_MOVES 3
#define HOPEFUL_MARGIN 1.5
#define HOPEFUL_GAINS 10.0
#define SPECTRAL_ERROR 3.0 /* the further margin where heights are Whittle's */

static peak_list take_peaks(ssf_int k, ssf_arena *arena) {
    peak_list list = {.points = take_unset_doubles(arena, MOST_PEAKS, k)};
    list.heights = take_unset_doubles(arena, 1, MOST_PEAKS);
    return list;
}

bool ssf_take_search(search *z) {
    ssf_arena *arena = &z->space.objective.host->arena;
    ssf_int k = z->space.n_axes;
    z->climber = ssf_climber_take(&z->space, false, NULL);
    z->best = take_doubles(arena, 1, k);
    z->points = take_unset_doubles(arena, MOST_POINTS, k);
    z->heights = take_unset_doubles(arena, 1, MOST_POINTS);
    z->runners = arena_take(arena, 1, MOST_RUNNERS, sizeof(runner));
    z->asked = take_unset_doubles(arena, MOST_RUNNERS * (2 * k + 4), k);
    z->answers = take_unset_doubles(arena, MOST_RUNNERS, 2 * k + 4);
    z->places = take_unset_doubles(arena, MOST_RUNNERS, k);
    z->peaks = take_peaks(k, arena), z->spectral_peaks = take_peaks(k, arena);
    z->most_axes = k;
    return arena_fits(arena);
}

void ssf_restart_search(search *z, const double *given) {
    z->space.given = given;
    ssf_space_start(&z->space, NULL);
    z->best_height = -INFINITY;
    z->peaks.count = z->n_runners = 0;
}

void ssf_enter_point(search *z, const double *x) {
    space *s = &z->space;
    if (z->n_runners == MOST_RUNNERS) ssf_race(z);
    runner *r = z->runners + z->n_runners;
    if (z->n_runners == z->n_taken) { /* with room for the whole space */
        ssf_int n_axes = s->n_axes;
        s->n_axes = z->most_axes;
        r->climber = ssf_climber_take(s, false, NULL);
        s->n_axes = n_axes;
        if (!succeeds(&s->objective,
                      arena_fits(&s->objective.host->arena) ? SSF_OK : SSF_NEED_MEMORY))
            return;
        z->n_taken++;
    }
    ssf_start_runner(r, x);
    z->n_runners++;
}

void ssf_enter_params(search *z, const double *params) {
    double *x = z->climber.trial;
    ssf_spread_points(&z->space, 1, x);
    if (ssf_encode(&z->space, params, x)) ssf_enter_point(z, x);
}

static double *place_of(const search *z, ssf_int i) { return z->places + i * z->space.n_axes; }

static bool share_a_slope(const space *s, const double *a, const double *b) {
    for (ssf_int j = 0; j < s->n_axes; j++)
        if (!(fabs(a[j] - b[j]) <
              s->axes[j].reach *
                  (parameter_of(s, s->axes + j)->lag > 0 ? SAME_SLOPE_OF_LAGS : SAME_SLOPE)))
            return false;
    return true;
}

bool ssf_is_explored(const search *z, const double *x, double height) {
    for (ssf_int peak = 0; peak < z->peaks.count; peak++)
        if (z->peaks.heights[peak] >= height &&
            share_a_slope(&z->space, x, z->peaks.points + peak * z->space.n_axes))
            return true;
    return false;
}

static bool joins_a_higher(const search *z, ssf_int i) {
    double height = z->runners[i].climber.height;
    for (ssf_int other = 0; other < z->n_runners; other++) {
        double its = z->runners[other].climber.height;
        if ((its > height || (its == height && other < i)) && z->runners[other].stage != DROPPED &&
            share_a_slope(&z->space, place_of(z, i), place_of(z, other)))
            return true;
    }
    return ssf_is_explored(z, place_of(z, i), height);
}

static bool is_hopeless(const runner *r, double leading) {
    const climber *c = &r->climber;
    double hope = HOPEFUL_MARGIN + HOPEFUL_GAINS * fmax(r->gain, r->last_rise);
    return c->n_steps >= FIRST_MOVES && c->height + hope < leading;
}

/* Returns whether any runner had something to do. */
static bool run_round(search *z) {
    space *s = &z->space;
    ssf_int count = 0, n_running = 0;
    for (runner *r = z->runners; r < z->runners + z->n_runners; r++) {
        if (r->stage >= FINISHED) continue;
        double *own_points = r->climber.points;
        r->climber.points = z->asked + count * s->n_axes, r->first_asked = count;
        r->n_asked = ssf_ask_heights(r);
        r->climber.points = own_points;
        count += r->n_asked, n_running++;
    }
    ssf_heights(s, z->asked, count, z->answers);
    for (ssf_int i = 0; i < z->n_runners; i++) {
        runner *r = z->runners + i;
        if (r->stage >= FINISHED) continue;
        memcpy(r->climber.heights, z->answers + r->first_asked,
               (size_t)r->n_asked * sizeof(double));
        ssf_take_heights(r);
        copy_point(s, place_of(z, i), r->stage == STEPPING ? r->climber.trial : r->climber.x);
        ssf_fold(s, place_of(z, i));
        ssf_normalise(s, place_of(z, i));
    }
    return n_running > 0 && s->objective.fatal == SSF_OK;
}

bool ssf_race(search *z) {
    double before = z->best_height, leading = before;
    double error = z->space.objective.route == SPECTRAL ? SPECTRAL_ERROR : 0;
    while (run_round(z)) {
        for (ssf_int i = 0; i < z->n_runners; i++)
            leading = fmax(leading, z->runners[i].climber.height);
        for (ssf_int i = 0; i < z->n_runners; i++) {
            runner *r = z->runners + i;
            if (r->stage == STEPPING && (is_hopeless(r, leading - error) || joins_a_higher(z, i)))
                r->stage = DROPPED;
        }
    }
    for (ssf_int i = 0; i < z->n_runners; i++) {
        const climber *c = &z->runners[i].climber;
        if (z->runners[i].stage == FINISHED && z->peaks.count < MOST_PEAKS) {
            copy_point(&z->space, z->peaks.points + z->peaks.count * z->space.n_axes,
                       place_of(z, i));
            z->peaks.heights[z->peaks.count++] = c->height;
        }
        if (!(c->height > z->best_height)) continue;
        z->best_height = c->height;
        copy_point(&z->space, z->best, c->x);
        ssf_fold(&z->space, z->best);
        ssf_normalise(&z->space, z->best);
    }
    z->n_runners = 0;
    return z->best_height > before + HIGHER_PEAK;
}

const double *ssf_second_peak(const search *z, double margin) {
    const double *second = NULL;
    double lowest = z->best_height - margin;
    for (ssf_int peak = 0; peak < z->peaks.count; peak++) {
        const double *x = z->peaks.points + peak * z->space.n_axes;
        double height = z->peaks.heights[peak];
        if (height > lowest && height < z->best_height - 10 * ROUGH_GAIN)
            second = x, lowest = height;
    }
    return second;
}
