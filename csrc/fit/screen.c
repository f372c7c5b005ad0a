/* The search of a model that needs no start: screen points spread over the space, climb from the
 * best that lie apart, then look along each axis from the winner for a higher peak. Nothing in it
 * is random. */
#include <math.h>

#include "search.h"

/* A peak on a line is worth a climb if it is within this of the best point. */
#define NEAR_PEAK 2.0
/* A starting point is new if it is this share of a stretch from every earlier start and end. */
#define APART 0.35
#define MAX_SCAN 1024

static ssf_int least(ssf_int a, ssf_int b) { return a < b ? a : b; }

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

bool ssf_try_start(search *z, const double *x) {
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
        ssf_try_start(z, x);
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
        ssf_try_start(z, z->points + top * s->n_axes);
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
    return chosen >= 0 && ssf_try_start(z, z->points + chosen * k);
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

bool ssf_explore(search *z, const double *start) {
    effort e = z->effort;
    space *s = &z->space;
    double *given_start = z->climber.trial;
    spread_points(s, e.n_points, z->points);
    z->best_height = -INFINITY;
    z->n_visited = 0;
    copy_point(s, given_start, z->points);
    if (start && ssf_encode(s, start, given_start)) ssf_try_start(z, given_start);
    climb_from_screened(z, e);
    if (z->best_height == -INFINITY) return false;
    for (ssf_int j = 0; j < s->n_axes; j++)
        if (s->axes[j].map == BY_FREQUENCY) scan_undamped(z, j);
    scan_axes(z);
    return true;
}

bool ssf_prepare_screening(search *z) {
    space *s = &z->space;
    ssf_arena *arena = &s->objective.host->arena;
    z->effort = choose_effort(s);
    ssf_int capacity = z->effort.n_points;
    for (const axis *a = s->axes; a < s->axes + s->n_axes; a++)
        if (scan_length(s, a) > capacity) capacity = scan_length(s, a);
    z->points = take_doubles(arena, capacity, s->n_axes);
    z->heights = take_doubles(arena, 1, capacity);
    z->visited = take_doubles(arena, 2 * z->effort.n_climbs, s->n_axes);
    if (!arena_fits(arena)) return false;
    spread_points(s, z->effort.n_points, z->points);
    return true;
}
