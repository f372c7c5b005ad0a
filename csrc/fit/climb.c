/* All gains are in log-likelihood, which has no units. */
#include "climb.h"

#include <math.h>

#define ROUGH_GAIN 1e-3
#define FINAL_GAIN 1e-9
/* Where rounding error in the likelihood stops all progress, a point within this is a maximum. */
#define ACCEPTED_GAIN 1e-5
/* The least curvature assumed, over an axis' reach: it keeps steps on a plateau finite. */
#define LEAST_BEND 1e-3
/* Differences step this share of the reach, or less where the likelihood would change by more. */
#define DIFFERENCE_STEP 1e-3
#define DIFFERENCE_CHANGE 1e-3
/* A share this far above the held one should be held instead. */
#define LARGEST_SHARE 30.0
#define MAX_ROUNDS 20

climber ssf_climber_take(space *s) {
    ssf_arena *arena = &s->objective.host->arena;
    ssf_int k = s->objective.model->n_parameters;
    climber c = {.space = s};
    double **vectors[] = {&c.x,    &c.gradient, &c.step, &c.trial, &c.trial_gradient,
                          &c.move, &c.change};
    for (size_t v = 0; v < sizeof vectors / sizeof *vectors; v++)
        *vectors[v] = take_doubles(arena, 1, k);
    c.active = take_ints(arena, k);
    c.bend = take_doubles(arena, k, k);
    c.H = take_doubles(arena, k, k);
    c.points = take_doubles(arena, 2 * k + 3, k);
    c.heights = take_doubles(arena, 1, 2 * k + 3);
    return c;
}

static const axis *active_axis(const climber *c, ssf_int a) {
    return &c->space->axes[c->active[a]];
}

static double *new_point(climber *c, ssf_int *count, const double *x) {
    ssf_int k = c->space->n_axes;
    return memcpy(c->points + (*count)++ * k, x, (size_t)k * sizeof(double));
}

/* Add x + d and x - d, where d steps along axis i and, unless it is -1, axis j. */
static void add_pair(climber *c, ssf_int *count, const double *x, ssf_int i, ssf_int j) {
    for (int sign = 1; sign >= -1; sign -= 2) {
        double *point = new_point(c, count, x);
        point[i] += sign * c->step[i];
        if (j >= 0) point[j] += sign * c->step[j];
    }
}

/* One-sided beside a point without a likelihood. */
static double slope(const double *pair, double centre, double step) {
    if (isfinite(pair[0]) && isfinite(pair[1])) return (pair[0] - pair[1]) / (2 * step);
    if (isfinite(pair[0])) return (pair[0] - centre) / step;
    return isfinite(pair[1]) ? (centre - pair[1]) / step : 0;
}

static double second_difference(const double *pair, double centre) {
    double fall = (centre - pair[0]) + (centre - pair[1]);
    return isfinite(fall) ? fall : 0;
}

/* The height at x, and the gradient along the active axes. */
static double differentiate(climber *c, const double *x, double *gradient) {
    ssf_int count = 0, n_scored = 0;
    for (ssf_int a = 0; a < c->n_active; a++) n_scored += active_axis(c, a)->has_score;
    /* A smoother pass costs about as much as filtered differences along two axes. */
    const objective *o = &c->space->objective;
    bool scored = n_scored > 2 && !(o->all_reduced && o->route != FILTERED);
    double height = scored ? ssf_height_and_score(c->space, x, gradient) : 0;
    if (!isfinite(height)) return height;
    if (!scored) new_point(c, &count, x);
    for (ssf_int a = 0; a < c->n_active; a++)
        if (!(scored && active_axis(c, a)->has_score)) add_pair(c, &count, x, c->active[a], -1);
    ssf_heights(c->space, c->points, count, c->heights);
    const double *pair = c->heights;
    if (!scored) height = *pair++;
    for (ssf_int a = 0; a < c->n_active; a++) {
        if (scored && active_axis(c, a)->has_score) continue;
        gradient[c->active[a]] = slope(pair, height, c->step[c->active[a]]);
        pair += 2;
    }
    return height;
}

/* The height, gradient and curvature along every axis but the held one. An axis that rests on one
 * of its ends, with the likelihood falling away from it, is left inactive. */
static void measure_axes(climber *c, ssf_int held, double *bend) {
    const space *s = c->space;
    for (bool too_long = true; too_long;) {
        ssf_int count = 0;
        new_point(c, &count, c->x);
        for (ssf_int i = 0; i < s->n_axes; i++)
            if (i != held) add_pair(c, &count, c->x, i, -1);
        ssf_heights(c->space, c->points, count, c->heights);
        c->height = c->heights[0];
        c->n_active = 0;
        too_long = false;
        const double *pair = c->heights + 1;
        for (ssf_int i = 0; i < s->n_axes; i++) {
            if (i == held) continue;
            double fall = second_difference(pair, c->height), end;
            c->gradient[i] = slope(pair, c->height, c->step[i]);
            bend[c->n_active] = fall / (c->step[i] * c->step[i]);
            if (!(ssf_nearest_end(&s->axes[i], c->x[i], &end) && c->x[i] == end && fall >= 0))
                c->active[c->n_active++] = i;
            if (fabs(fall) > 10 * DIFFERENCE_CHANGE && c->step[i] > 1e-9) {
                c->step[i] *= sqrt(DIFFERENCE_CHANGE / fabs(fall));
                too_long = true;
            }
            pair += 2;
        }
    }
}

static void measure_cross_terms(climber *c) {
    ssf_int k = c->n_active;
    for (ssf_int a = 1; a < k; a++) {
        ssf_int count = 0;
        for (ssf_int b = 0; b < a; b++) add_pair(c, &count, c->x, c->active[a], c->active[b]);
        ssf_heights(c->space, c->points, count, c->heights);
        for (ssf_int b = 0; b < a; b++) {
            double h_a = c->step[c->active[a]], h_b = c->step[c->active[b]];
            double both = second_difference(c->heights + 2 * b, c->height);
            double alone = c->bend[a * k + a] * h_a * h_a + c->bend[b * k + b] * h_b * h_b;
            c->bend[a * k + b] = c->bend[b * k + a] =
                both != 0 ? (both - alone) / (2 * h_a * h_b) : 0;
        }
    }
}

/* Invert H (k, k) in place by Gauss-Jordan sweeps. Returns false unless it is positive definite. */
static bool invert(double *H, ssf_int k) {
    for (ssf_int p = 0; p < k; p++) {
        double pivot = H[p * k + p];
        if (!(pivot > 0)) return false;
        H[p * k + p] = 1;
        for (ssf_int j = 0; j < k; j++) H[p * k + j] /= pivot;
        for (ssf_int i = 0; i < k; i++) {
            if (i == p) continue;
            double factor = H[i * k + p];
            H[i * k + p] = 0;
            for (ssf_int j = 0; j < k; j++) H[i * k + j] -= factor * H[p * k + j];
        }
    }
    return true;
}

/* Measure at x, and start H from the curvature, made positive. */
static void restart(climber *c, bool with_cross_terms) {
    ssf_fold(c->space, c->x);
    double *diagonal = c->change;
    measure_axes(c, ssf_normalise(c->space, c->x), diagonal);
    ssf_int k = c->n_active;
    memset(c->bend, 0, (size_t)(k * k) * sizeof(double));
    for (ssf_int a = 0; a < k; a++) c->bend[a * k + a] = diagonal[a];
    if (with_cross_terms) measure_cross_terms(c);
    for (double ridge = 0; ridge < 1e30; ridge = 4 * ridge + 1e-6) {
        memcpy(c->H, c->bend, (size_t)(k * k) * sizeof(double));
        for (ssf_int a = 0; a < k; a++) {
            double reach = active_axis(c, a)->reach, own = fabs(diagonal[a]);
            double least = LEAST_BEND / (reach * reach);
            if (!with_cross_terms) least += fabs(c->gradient[c->active[a]]) / reach;
            c->H[a * k + a] = (1 + ridge) * fmax(own, least);
        }
        if (invert(c->H, k)) return;
    }
}

/* The ends of an axis are stationary points, so BFGS would stay on one that is a minimum. */
static bool leave_saddle(climber *c, double tolerance) {
    ssf_int k = c->n_active;
    for (ssf_int a = 0; a < k; a++) {
        ssf_int i = c->active[a], count = 0, best = 0;
        double bend = c->bend[a * k + a], reach = active_axis(c, a)->reach;
        if (!(bend < 0 && fabs(c->gradient[i]) < -0.1 * bend * reach)) continue;
        if (-bend * reach * reach < tolerance) continue;
        for (double length = reach / 2; count < 4; length /= 6)
            new_point(c, &count, c->x)[i] += copysign(length, c->gradient[i]);
        ssf_heights(c->space, c->points, count, c->heights);
        for (ssf_int b = 1; b < count; b++) best = c->heights[b] > c->heights[best] ? b : best;
        if (!(c->heights[best] > c->height + tolerance)) continue;
        c->x[i] = c->points[best * c->space->n_axes + i];
        c->height = c->heights[best];
        return true;
    }
    return false;
}

/* move = H gradient. Returns the gain that the quadratic model promises. */
static double plan_move(climber *c) {
    ssf_int k = c->n_active;
    double rise = 0;
    for (ssf_int a = 0; a < k; a++) {
        c->move[a] = 0;
        for (ssf_int b = 0; b < k; b++) c->move[a] += c->H[a * k + b] * c->gradient[c->active[b]];
        rise += c->move[a] * c->gradient[c->active[a]];
    }
    return rise / 2;
}

/* Shorten `move` until it leads up, and go there; `change` becomes the fall in the gradient. */
static bool take_move(climber *c, double gain) {
    ssf_int k = c->n_active;
    double length = 1;
    for (ssf_int a = 0; a < k; a++)
        length = fmin(length, active_axis(c, a)->reach / fabs(c->move[a]));
    memcpy(c->trial, c->x, (size_t)c->space->n_axes * sizeof(double));
    for (int tries = 0; tries < 12 && length * gain > FINAL_GAIN / 100; tries++) {
        for (ssf_int a = 0; a < k; a++)
            c->trial[c->active[a]] = c->x[c->active[a]] + length * c->move[a];
        double height = differentiate(c, c->trial, c->trial_gradient);
        double rise = height - c->height, linear = 2 * gain * length;
        if (!(rise >= 1e-4 * linear)) { /* to the top of the parabola */
            length *= fmin(fmax(linear / (2 * (linear - rise)), 0.1), 0.5);
            continue;
        }
        for (ssf_int a = 0; a < k; a++) {
            ssf_int i = c->active[a];
            c->move[a] *= length;
            c->change[a] = c->gradient[i] - c->trial_gradient[i];
            c->x[i] = c->trial[i];
            c->gradient[i] = c->trial_gradient[i];
        }
        c->height = height;
        return true;
    }
    return false;
}

/* H = (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y. Where the likelihood does not curve down
 * along the move, the next one is just made longer. */
static void update_curvature(climber *c) {
    ssf_int k = c->n_active;
    double *s = c->move, *y = c->change, *Hy = c->trial_gradient, sy = 0, yHy = 0;
    for (ssf_int a = 0; a < k; a++) {
        Hy[a] = 0;
        for (ssf_int b = 0; b < k; b++) Hy[a] += c->H[a * k + b] * y[b];
        sy += s[a] * y[a];
        yHy += Hy[a] * y[a];
    }
    for (ssf_int a = 0; a < k; a++)
        for (ssf_int b = 0; b < k; b++)
            c->H[a * k + b] +=
                sy > 1e-8 * yHy ? ((1 + yHy / sy) * s[a] * s[b] - s[a] * Hy[b] - Hy[a] * s[b]) / sy
                                : 2 * c->H[a * k + b];
}

static bool outgrows_held_share(const climber *c) {
    for (ssf_int a = 0; c->space->concentrated && a < c->n_active; a++) {
        const axis *along = active_axis(c, a);
        if (along->map == BY_SHARE &&
            fabs(c->x[c->active[a]]) > along->last + log(LARGEST_SHARE) / 2)
            return true;
    }
    return false;
}

/* Returns whether it ended for want of anything to gain. */
static bool run_bfgs(climber *c, double tolerance) {
    for (ssf_int iteration = 0; iteration < 30 + 10 * c->n_active; iteration++) {
        double gain = plan_move(c);
        if (gain < tolerance) return true;
        if (!take_move(c, gain) || outgrows_held_share(c)) return false;
        update_curvature(c);
    }
    return false;
}

static void reset_steps(climber *c) {
    for (ssf_int i = 0; i < c->space->n_axes; i++)
        c->step[i] = DIFFERENCE_STEP * c->space->axes[i].reach;
}

void ssf_climb(climber *c) {
    reset_steps(c);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        restart(c, false);
        double before = c->height;
        if (!isfinite(before)) return;
        if (leave_saddle(c, ROUGH_GAIN)) continue;
        if (run_bfgs(c, ROUGH_GAIN) || c->height < before + ROUGH_GAIN) return;
    }
}

bool ssf_polish(climber *c) {
    reset_steps(c);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        restart(c, true);
        double before = c->height, gain = plan_move(c);
        if (!isfinite(before)) return false;
        if (leave_saddle(c, ACCEPTED_GAIN / 100)) continue;
        if (gain < 10 * FINAL_GAIN) return true;
        run_bfgs(c, FINAL_GAIN);
        if (c->height < before + FINAL_GAIN || round == MAX_ROUNDS - 1) return gain < ACCEPTED_GAIN;
    }
    return false;
}
