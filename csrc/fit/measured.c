/* Climbs whose curvature is measured by differences of the likelihood. */
#include <math.h>

#include "climb.h"

/* Differences step this share of the reach, or less where the likelihood would change by more. */
#define DIFFERENCE_STEP 1e-3
#define DIFFERENCE_CHANGE 1e-3
#define MAX_ROUNDS 20

static const axis *active_axis(const climber *c, ssf_int a) {
    return &c->space->axes[c->active[a]];
}

static double second_difference(const double *pair, double centre) {
    double fall = (centre - pair[0]) + (centre - pair[1]);
    return isfinite(fall) ? fall : 0;
}

/* The height, gradient and curvature along every axis but the held one. An axis that rests on one
 * of its ends, with the likelihood falling away from it, is left inactive. */
static void measure_axes(climber *c, ssf_int held, double *bend) {
    const space *s = c->space;
    for (bool too_long = true; too_long;) {
        ssf_int count = 0;
        ssf_new_point(c, &count, c->x);
        for (ssf_int i = 0; i < s->n_axes; i++)
            if (i != held) ssf_add_pair(c, &count, c->x, i, -1);
        ssf_heights(c->space, c->points, count, c->heights);
        c->height = c->heights[0];
        c->n_active = 0;
        too_long = false;
        const double *pair = c->heights + 1;
        for (ssf_int i = 0; i < s->n_axes; i++) {
            if (i == held) continue;
            double fall = second_difference(pair, c->height), end;
            c->gradient[i] = ssf_slope(pair, c->height, c->step[i]);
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
        for (ssf_int b = 0; b < a; b++) ssf_add_pair(c, &count, c->x, c->active[a], c->active[b]);
        ssf_heights(c->space, c->points, count, c->heights);
        for (ssf_int b = 0; b < a; b++) {
            double h_a = c->step[c->active[a]], h_b = c->step[c->active[b]];
            double both = second_difference(c->heights + 2 * b, c->height);
            double alone =
                c->bend.values[a * k + a] * h_a * h_a + c->bend.values[b * k + b] * h_b * h_b;
            c->bend.values[a * k + b] = c->bend.values[b * k + a] =
                both != 0 ? (both - alone) / (2 * h_a * h_b) : 0;
        }
    }
}

/* Measure at x, and start the steps from the curvature, made positive. */
static void restart(climber *c, bool with_cross_terms) {
    ssf_fold(c->space, c->x);
    double *diagonal = c->move;
    measure_axes(c, ssf_normalise(c->space, c->x), diagonal);
    ssf_int k = c->n_active;
    ssf_one_block(&c->bend, k);
    memset(c->bend.values, 0, (size_t)(k * k) * sizeof(double));
    for (ssf_int a = 0; a < k; a++) {
        double reach = active_axis(c, a)->reach, least = LEAST_BEND / (reach * reach);
        if (!with_cross_terms) least += fabs(c->gradient[c->active[a]]) / reach;
        *entry_of(&c->bend, a, a) = diagonal[a];
        diagonal[a] = fmax(fabs(diagonal[a]), least);
    }
    if (with_cross_terms) measure_cross_terms(c);
    ssf_start_curvature(c, diagonal, 0);
}

/* The ends of an axis are stationary points, so BFGS would stay on one that is a minimum. */
static bool leave_saddle(climber *c, double tolerance) {
    ssf_int k = c->n_active;
    for (ssf_int a = 0; a < k; a++) {
        ssf_int i = c->active[a], count = 0, best = 0;
        double bend = c->bend.values[a * k + a], reach = active_axis(c, a)->reach;
        if (!(bend < 0 && fabs(c->gradient[i]) < -0.1 * bend * reach)) continue;
        if (-bend * reach * reach < tolerance) continue;
        for (double length = reach / 2; count < 4; length /= 6)
            ssf_new_point(c, &count, c->x)[i] += copysign(length, c->gradient[i]);
        ssf_heights(c->space, c->points, count, c->heights);
        for (ssf_int b = 1; b < count; b++) best = c->heights[b] > c->heights[best] ? b : best;
        if (!(c->heights[best] > c->height + tolerance)) continue;
        c->x[i] = c->points[best * c->space->n_axes + i];
        c->height = c->heights[best];
        return true;
    }
    return false;
}

static bool run_bfgs(climber *c, double tolerance) {
    return ssf_run_bfgs(c, tolerance, 30 + 10 * c->n_active);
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
        double before = c->height, gain = ssf_plan_move(c);
        if (!isfinite(before)) return false;
        if (leave_saddle(c, ACCEPTED_GAIN / 100)) continue;
        if (gain < 10 * FINAL_GAIN) return true;
        run_bfgs(c, FINAL_GAIN);
        if (c->height < before + FINAL_GAIN || round == MAX_ROUNDS - 1) return gain < ACCEPTED_GAIN;
    }
    return false;
}
