/* The whole search: screen points spread over the space, climb from the best that lie apart, then
 * look along each axis from the winner for a higher peak. Nothing in it is random. */
#include <float.h>
#include <math.h>

#include "../thresholds.h"
#include "climb.h"

/* Prediction errors below this share of the largest |y| are rounding error. */
#define EXACT_FIT (16 * DBL_EPSILON)
/* A parameter goes onto an end of its range if that costs no more log-likelihood than this. */
#define FREE_MOVE 1e-8
/* A second peak must be this much higher to count. */
#define HIGHER_PEAK 1e-3
/* An error in the log-likelihood up to this does not move a search. */
#define HARMLESS_ERROR 1e-6
/* A peak on a line is worth a climb if it is within this of the best point. */
#define NEAR_PEAK 2.0
/* A starting point is new if it is this share of a stretch from every earlier start and end. */
#define APART 0.35
#define MAX_SCAN 1024

static ssf_int least(ssf_int a, ssf_int b) { return a < b ? a : b; }

typedef struct {
    space space;
    climber climber;
    double *points, *heights; /* (capacity, k), (capacity) */
    double *visited;          /* (2 n_climbs, k): the starts and the ends of climbs */
    ssf_int n_visited;
    double *best, best_height;
} search;

typedef struct {
    ssf_int n_points, n_climbs;
} effort;

/* The counts are measured, on the M1, M3 and Tourism series. Likelihoods have the most peaks where
 * AR and MA roots can cancel. */
static effort choose_effort(const space *s) {
    ssf_int k = s->n_axes - s->concentrated, n_bounded = 0, ar_order = 0, ma_order = 0;
    for (const axis *a = s->axes; a < s->axes + s->n_axes; a++) {
        const ssf_parameter *p = &s->objective.model->parameters[a->parameter];
        n_bounded += p->kind == SSF_BOUNDED || p->kind == SSF_PERIOD;
        if (p->kind == SSF_AR && p->lag > ar_order) ar_order = p->lag;
        if (p->kind == SSF_MA && p->lag > ma_order) ma_order = p->lag;
    }
    ssf_int cancelling = least(ar_order, ma_order);
    ssf_int n_climbs =
        least(k, 4) + (s->n_variances > 2) + 2 * n_bounded + least(5 * cancelling * cancelling, 24);
    return (effort){least(4 * k * n_climbs + 4, 512), n_climbs};
}

static void copy_point(const space *s, double *out, const double *x) {
    memcpy(out, x, (size_t)s->n_axes * sizeof(double));
}

/* Point 0 is central. The others follow an additive recurrence with the square roots of the primes,
 * and the variances take turns at being the largest. */
static void spread_points(const space *s, ssf_int count, double *points) {
    ssf_int prime = 1, n_variances = 0;
    for (ssf_int j = 0; j < s->n_axes; j++) {
        for (ssf_int divisor = (prime++, 2); divisor * divisor <= prime; divisor++)
            if (prime % divisor == 0) prime++, divisor = 1;
        const axis *a = &s->axes[j];
        double stride = sqrt((double)prime), along = 0.5;
        for (ssf_int i = 0; i < count; i++) {
            double *x = points + i * s->n_axes + j;
            *x = a->first + along * (a->last - a->first);
            if (a->map == BY_SHARE && i % s->n_variances == n_variances) *x = a->last;
            along += stride - floor(along + stride);
        }
        n_variances += a->map == BY_SHARE;
    }
}

/* The largest difference in a coordinate, as a share of its stretch. */
static double distance(const space *s, const double *a, const double *b) {
    double largest = 0;
    for (ssf_int j = 0; j < s->n_axes; j++) {
        double stretch = s->axes[j].last - s->axes[j].first;
        largest =
            fmax(largest, fabs(a[j] - b[j]) / (s->axes[j].map == BY_FREQUENCY ? 0.5 : stretch));
    }
    return largest;
}

static void visit(search *z, const double *x) {
    double *kept = z->visited + z->n_visited++ * z->space.n_axes;
    copy_point(&z->space, kept, x);
    ssf_fold(&z->space, kept);
    ssf_normalise(&z->space, kept);
}

/* Climb from x. Returns whether that found a higher peak. */
static bool try_start(search *z, const double *x) {
    climber *c = &z->climber;
    copy_point(&z->space, c->x, x);
    ssf_climb(c);
    bool higher = c->height > z->best_height + HIGHER_PEAK;
    if (c->height > z->best_height) {
        z->best_height = c->height;
        copy_point(&z->space, z->best, c->x);
    }
    return higher;
}

static ssf_int highest(const double *heights, ssf_int count) {
    ssf_int best = 0;
    for (ssf_int i = 1; i < count; i++) best = heights[i] > heights[best] ? i : best;
    return best;
}

static void climb_from_screened(search *z, effort e) {
    space *s = &z->space;
    ssf_heights(s, z->points, e.n_points, z->heights);
    while (z->n_visited < 2 * e.n_climbs) {
        ssf_int next = highest(z->heights, e.n_points);
        if (z->heights[next] == -INFINITY) return;
        z->heights[next] = -INFINITY;
        const double *x = z->points + next * s->n_axes;
        bool is_new = true;
        for (ssf_int v = 0; v < z->n_visited; v++)
            is_new &= distance(s, x, z->visited + v * s->n_axes) > APART;
        if (!is_new) continue;
        visit(z, x);
        try_start(z, x);
        visit(z, z->climber.x);
    }
}

static ssf_int scan_length(const space *s, const axis *a) {
    if (a->map != BY_FREQUENCY) return 8;
    ssf_int n = s->longest; /* peaks in frequency are 1 / n wide */
    return least(2 * n + 8, MAX_SCAN);
}

/* Evaluate x with one coordinate moved over its whole stretch. Returns the number of points. */
static ssf_int evaluate_line(search *z, const double *x, ssf_int j) {
    space *s = &z->space;
    const axis *a = &s->axes[j];
    ssf_int count = scan_length(s, a), k = s->n_axes;
    for (ssf_int i = 0; i < count; i++) {
        double along = (double)i / (double)(count - 1);
        copy_point(s, z->points + i * k, x);
        z->points[i * k + j] = (1 - along) * a->first + along * a->last;
    }
    ssf_heights(s, z->points, count, z->heights);
    return count;
}

/* A cycle that is hardly damped has peaks too narrow for the screening. Look for those of a
 * periodogram, with the other parameters as at the best point. */
static void scan_undamped(search *z, ssf_int j) {
    space *s = &z->space;
    const ssf_parameter *parameters = s->objective.model->parameters;
    ssf_int damping = parameters[s->axes[j].parameter].damping;
    double *x = z->climber.trial;
    copy_point(s, x, z->best);
    ssf_normalise(s, x);
    for (ssf_int i = 0; i < s->n_axes; i++) {
        const axis *a = &s->axes[i];
        if (a->parameter == damping) x[i] = a->last - 0.05;
        if (a->map == BY_SHARE && parameters[a->parameter].damping == damping)
            x[i] = ssf_at_share(a, 0.1);
    }
    ssf_int count = evaluate_line(z, x, j);
    for (int peak = 0; peak < 5; peak++) {
        ssf_int top = highest(z->heights, count);
        try_start(z, z->points + top * s->n_axes);
        for (ssf_int i = top > 3 ? top - 3 : 0; i < least(top + 4, count); i++)
            z->heights[i] = -INFINITY;
    }
}

/* Climb from the highest other peak on a line through the best point, if it comes near that.
 * Returns whether it proved higher. */
static bool scan_axis(search *z, ssf_int j) {
    const axis *a = &z->space.axes[j];
    ssf_int count = evaluate_line(z, z->best, j), k = z->space.n_axes;
    double spacing = (a->last - a->first) / (double)(count - 1), now = z->best[j];
    ssf_int chosen = -1;
    for (ssf_int i = 0; i < count; i++) {
        double x = z->points[i * k + j], height = z->heights[i];
        bool is_peak = height > z->best_height - NEAR_PEAK;
        /* The best point is a neighbour too. */
        if (fabs(x - now) <= spacing) is_peak = height > z->best_height + HIGHER_PEAK;
        if (i > 0) is_peak &= height > z->heights[i - 1];
        if (i < count - 1) is_peak &= height >= z->heights[i + 1];
        if (is_peak && (chosen < 0 || height > z->heights[chosen])) chosen = i;
    }
    return chosen >= 0 && try_start(z, z->points + chosen * k);
}

static void scan_axes(search *z) {
    space *s = &z->space;
    for (ssf_int j = 0, unchanged = 0, total = 0; unchanged < s->n_axes && total < 4 * s->n_axes;
         j = (j + 1) % s->n_axes, total++) {
        ssf_fold(s, z->best);
        ssf_normalise(s, z->best);
        bool only_scales = s->concentrated && s->n_variances == 1 && s->axes[j].map == BY_SHARE;
        unchanged = !only_scales && scan_axis(z, j) ? 1 : unchanged + 1;
    }
}

/* Put each coordinate on its nearer end if that is as good. Returns whether any moved. */
static bool settle_on_ends(search *z) {
    space *s = &z->space;
    climber *c = &z->climber;
    bool moved = false;
    ssf_fold(s, c->x);
    ssf_int held = ssf_normalise(s, c->x);
    for (ssf_int j = 0; j < s->n_axes; j++) {
        double before = c->x[j], end, height;
        if (j == held || !ssf_nearest_end(&s->axes[j], before, &end) || end == before) continue;
        c->x[j] = end;
        ssf_heights(s, c->x, 1, &height);
        if (height >= c->height - FREE_MOVE)
            c->height = height, moved = true;
        else
            c->x[j] = before;
    }
    return moved;
}

static double largest_value(ssf_samples all) {
    double largest = 0;
    for (const ssf_sample *one = all.each; one < all.each + all.count; one++)
        for (ssf_int t = 0; t < one->y.n_times; t++) {
            double size = fabs(one->y.values[t * one->y.time_stride]);
            if (size > largest) largest = size;
        }
    return largest;
}

/* Learn the count and the scale of the data from the first point that has a likelihood, which goes
 * to `best`. Returns SSF_NOT_CONVERGED if there is something to search for. */
static ssf_verdict survey(search *z, ssf_int n_points, totals *out) {
    space *s = &z->space;
    const ssf_model *model = s->objective.model;
    totals found = {.count = -1};
    for (ssf_int i = 0; i < n_points && found.count < 0; i++) {
        copy_point(s, z->best, z->points + i * s->n_axes);
        ssf_decode(s, z->best, s->params);
        /* Fixed variances are in the data's units, and the others are not yet. */
        for (ssf_int p = 0; s->n_variances > 0 && p < model->n_parameters; p++)
            if (model->parameters[p].kind == SSF_VARIANCE && s->given[p] > 0) s->params[p] = 1e-3;
        ssf_sum_at(&s->objective, s->params, 1, &found);
    }
    *out = found;
    if (found.count < 0) return SSF_NO_LIKELIHOOD;
    s->count = found.count;
    if (found.count < s->n_axes + s->n_coefficients * s->objective.samples.count)
        return SSF_TOO_SHORT;
    if (s->objective.is_collinear) return SSF_COLLINEAR;
    double scale = found.sum_squares / (double)found.count;
    bool exact = sqrt(scale) <= EXACT_FIT * largest_value(s->objective.samples);
    if (s->concentrated) return exact ? SSF_EXACT_FIT : SSF_NOT_CONVERGED;
    for (ssf_int p = 0; exact && p < model->n_parameters; p++)
        if (model->parameters[p].kind == SSF_VARIANCE) scale = fmax(scale, s->given[p]);
    s->scale = scale;
    return SSF_NOT_CONVERGED;
}

static bool explore(search *z, effort e, const double *start) {
    space *s = &z->space;
    double *given_start = z->climber.trial;
    spread_points(s, e.n_points, z->points);
    z->best_height = -INFINITY;
    z->n_visited = 0;
    copy_point(s, given_start, z->points);
    if (start && ssf_encode(s, start, given_start)) try_start(z, given_start);
    climb_from_screened(z, e);
    if (z->best_height == -INFINITY) return false;
    for (ssf_int j = 0; j < s->n_axes; j++)
        if (s->axes[j].map == BY_FREQUENCY) scan_undamped(z, j);
    scan_axes(z);
    return true;
}

static ssf_verdict refine(search *z) {
    climber *c = &z->climber;
    copy_point(&z->space, c->x, z->best);
    c->height = z->best_height;
    settle_on_ends(z);
    bool converged = ssf_polish(c);
    if (settle_on_ends(z)) converged = ssf_polish(c), settle_on_ends(z);
    copy_point(&z->space, z->best, c->x);
    return converged ? SSF_CONVERGED : SSF_NOT_CONVERGED;
}

/* The sums at the best point, which can be trusted. */
static totals check_best(search *z, double *params) {
    objective *o = &z->space.objective;
    totals found;
    o->route = GUARDED;
    o->worst_error = 0;
    o->needs_a_look = false;
    ssf_decode(&z->space, z->best, params);
    ssf_sum_at(o, params, 1, &found);
    return found;
}

/* Search on the reduced form. Where that proves too inexact at the top, the filter repeats the last
 * climb, or the whole search. */
static ssf_verdict maximise(search *z, effort e, const double *start, double *params,
                            totals *found) {
    objective *o = &z->space.objective;
    o->route = UNGUARDED;
    ssf_verdict verdict = explore(z, e, start) ? refine(z) : SSF_NO_LIKELIHOOD;
    *found = check_best(z, params);
    double error = o->worst_error * (double)z->space.count;
    if (error <= HARMLESS_ERROR && (verdict == SSF_CONVERGED || o->worst_error <= REDUCED_ERROR))
        return verdict;
    o->route = FILTERED;
    if (error <= HIGHER_PEAK)
        ssf_heights(&z->space, z->best, 1, &z->best_height);
    else if (!explore(z, e, start))
        return SSF_NO_LIKELIHOOD;
    verdict = refine(z);
    *found = check_best(z, params);
    return verdict;
}

/* One climb from a start that is known to be near the top, as that of a linear model is. */
static ssf_verdict climb_from(search *z, const double *start, double *params, totals *found) {
    space *s = &z->space;
    s->scale = 0;
    for (const axis *a = s->axes; start && a < s->axes + s->n_axes; a++)
        if (a->map == BY_SHARE) s->scale = fmax(s->scale, start[a->parameter] * a->gain);
    copy_point(s, z->best, z->points);
    if (!(s->scale > 0 && ssf_encode(s, start, z->best))) return SSF_NO_LIKELIHOOD;
    s->count = check_best(z, params).count;
    z->best_height = -INFINITY;
    if (s->count > 0) try_start(z, z->best);
    if (z->best_height == -INFINITY) return SSF_NO_LIKELIHOOD;
    ssf_verdict verdict = refine(z);
    *found = check_best(z, params);
    return verdict;
}

/* Complete the parameters with the coefficients and the scale, and report the likelihood. */
static void conclude(search *z, double *params, totals found, ssf_fitted *fitted) {
    space *s = &z->space;
    objective *o = &s->objective;
    bool needs_a_look = o->needs_a_look, exact = fitted->verdict == SSF_EXACT_FIT;
    if (o->samples.count == 1) ssf_estimate_coefficients(o, params);
    ssf_outcome parts = as_outcome(found);
    double scale = 1;
    fitted->loglik = s->concentrated ? ssf_concentrated_loglik(&parts, &scale) : ssf_loglik(&parts);
    for (ssf_int j = 0; j < s->n_axes; j++)
        if (s->axes[j].map == BY_SHARE) params[s->axes[j].parameter] *= exact ? 0 : scale;
    if (exact) {
        o->route = FILTERED;
        ssf_sum_at(o, params, 1, &found);
        parts = as_outcome(found);
        fitted->loglik = ssf_loglik(&parts);
    }
    if (!ssf_has_start(o, params)) fitted->verdict = SSF_NOT_CONVERGED;
    fitted->needs_a_look = needs_a_look;
    if (found.count < 0 || !isfinite(fitted->loglik)) fitted->verdict = SSF_NO_LIKELIHOOD;
}

ssf_status ssf_fit(const ssf_model *model, ssf_samples samples, const double *start, double *params,
                   ssf_host *host, ssf_fitted *fitted) {
    ssf_arena *arena = &host->arena;
    ssf_int k = model->n_parameters;
    search z = {.space = ssf_space_take(model, samples, params, host)};
    z.climber = ssf_climber_take(&z.space);
    z.best = take_doubles(arena, 1, k);
    double *estimates = take_doubles(arena, 1, k);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    ssf_space_start(&z.space);
    effort e = choose_effort(&z.space);
    ssf_int capacity = e.n_points;
    for (const axis *a = z.space.axes; a < z.space.axes + z.space.n_axes; a++)
        if (scan_length(&z.space, a) > capacity) capacity = scan_length(&z.space, a);
    z.points = take_doubles(arena, capacity, k);
    z.heights = take_doubles(arena, 1, capacity);
    z.visited = take_doubles(arena, 2 * e.n_climbs, k);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;

    objective *o = &z.space.objective;
    totals found = {0};
    spread_points(&z.space, e.n_points, z.points);
    *fitted = (ssf_fitted){.loglik = NAN};
    if (model->factors) {
        fitted->verdict = climb_from(&z, start, estimates, &found);
    } else {
        fitted->verdict = survey(&z, e.n_points, &found);
        ssf_decode(&z.space, z.best, estimates);
        if (fitted->verdict == SSF_NOT_CONVERGED)
            fitted->verdict = z.space.n_axes == z.space.concentrated
                                  ? SSF_CONVERGED
                                  : maximise(&z, e, start, estimates, &found);
    }
    if (fitted->verdict <= SSF_EXACT_FIT) conclude(&z, estimates, found, fitted);
    if (o->fatal == SSF_OK && fitted->verdict <= SSF_EXACT_FIT)
        memcpy(params, estimates, (size_t)k * sizeof(double));
    fitted->n_informative = z.space.count;
    fitted->n_evaluations = o->n_evaluations;
    return o->fatal;
}
