/* Many gaps in a reduced form, at a cost that does not grow with the period.
 *
 * The regression on their dummies needs the precision matrix of y, at the gaps. With a the filter
 * that predicts w from all its past, F its error's variance, and u and v the differences of a
 * and of its reverse, Gohberg and Semencul's formula for the inverse of a Toeplitz matrix gives
 *
 *     precision[g][h] = the sum over i >= 0 of (u[g-i] u[h-i] - v[g-i] v[h-i]) / F.
 *
 * Those sums cancel, so a search checks its result against the plain filter. */
#ifndef SSF_GAPS_H
#define SSF_GAPS_H

#include "triangle.h"

#define LAGS_AT_ONCE 6

typedef struct {
    const ssf_reduced *form;
    const differenced *w;
    ssf_int n_columns;
    vec *steps;      /* (count, n_columns + 1): each column's innovation over F, then -rho */
    vec *a;          /* (count + 1) */
    vec *solved;     /* (n_columns, count): the inverse covariance of w times each column */
    vec *u, *v;      /* (n_times + LAGS_AT_ONCE) */
    vec *G;          /* a triangle over the columns and then the gaps */
    vec *line;       /* (5, size): one line of G, and four deferred updates */
    ssf_int *gap_at; /* (n_times + LAGS_AT_ONCE): a gap's row of G, or 0 */
} gap_regression;

static gap_regression gap_regression_take(const ssf_reduced *form, const differenced *w,
                                          ssf_arena *arena) {
    gap_regression g = {form, w, w->n_regressors + 1, .steps = NULL};
    if (w->n_gaps == 0) return g;
    ssf_int size = g.n_columns + w->n_gaps, length = w->y.n_times + LAGS_AT_ONCE;
    g.steps = take_lanes(arena, w->count * (g.n_columns + 1));
    g.a = take_lanes(arena, w->count + 1);
    g.solved = take_lanes(arena, g.n_columns * w->count);
    g.u = take_lanes(arena, length), g.v = take_lanes(arena, length);
    g.G = take_lanes(arena, triangle_length(size));
    g.line = take_lanes(arena, 5 * size);
    g.gap_at = take_ints(arena, length);
    return g;
}

/* Levinson's step from the filter of order t, and that filter's share of the solutions. */
static void levinson_step(const gap_regression *g, ssf_int t) {
    const vec *step = g->steps + t * (g->n_columns + 1), minus_rho = step[g->n_columns];
    vec *a = g->a;
    for (ssf_int c = 0; c < g->n_columns; c++) {
        vec gain = step[c], *x = g->solved + c * g->w->count + t;
        UNROLL_FOUR_TIMES
        for (const vec *weight = a; weight <= a + t; weight++, x--)
            *x = vec_mul_add(gain, *weight, *x);
    }
    UNROLL_TWICE
    for (vec *low = a, *high = a + t + 1; low <= high; low++, high--) {
        vec early = *low, late = *high;
        *low = vec_mul_add(minus_rho, late, early), *high = vec_mul_add(minus_rho, early, late);
    }
}

/* The dummy of time t times x[0], x[step], ..., of which there are `count`. */
static vec dummy_times_lanes(const ssf_reduced *form, ssf_int t, const vec *x, ssf_int step,
                             ssf_int count) {
    vec sum = vec_all(0);
    for (ssf_int k = -1, row; k < form->n_lags; k++)
        if (0 <= (row = row_of_lag(form, t, k)) && row < count)
            sum = vec_mul_add(vec_all(weight_of_lag(form, k)), x[row * step], sum);
    return sum;
}

/* The precisions between gaps that lie `lag` or a few more steps apart. */
static void write_diagonals(const gap_regression *g, ssf_int lag, vec inverse_F) {
    const ssf_int *gaps = g->w->gaps, n_gaps = g->w->n_gaps, *gap_at = g->gap_at + lag;
    const vec *u = g->u, *v = g->v;
    vec sums[LAGS_AT_ONCE], *G = g->G;
    for (int l = 0; l < LAGS_AT_ONCE; l++) sums[l] = vec_all(0);
    for (ssf_int k = 0, i = 0; k < n_gaps && gaps[k] + lag <= gaps[n_gaps - 1]; k++) {
        for (; i <= gaps[k]; i++) {
            vec of_u = u[i], of_v = vec_negative(v[i]);
            for (int l = 0; l < LAGS_AT_ONCE; l++)
                sums[l] =
                    vec_mul_add(of_v, v[i + lag + l], vec_mul_add(of_u, u[i + lag + l], sums[l]));
        }
        for (int l = 0; l < LAGS_AT_ONCE; l++) {
            ssf_int other = gap_at[gaps[k] + l];
            if (other) G[triangle_place(other, g->n_columns + k)] = vec_mul(sums[l], inverse_F);
        }
    }
}

/* Subtract the gaps' share from `products`, (n_columns, n_columns), and add their pivots to `det`.
 * F is the variance after the last step. Returns zero in the lanes whose pivots are all
 * positive. */
static vec regress_on_gaps(const gap_regression *g, vec F, vec *products, likelihood *det,
                           ssf_host *host, ssf_status *status) {
    const differenced *w = g->w;
    const ssf_int n = g->n_columns, N = w->count, last_gap = w->gaps[w->n_gaps - 1];
    double work_done = 0;
    g->a[0] = vec_all(1);
    for (ssf_int t = 0; t < N && poll_after(host, &work_done, (double)(8 * n * t), status); t++)
        levinson_step(g, t);
    for (ssf_int t = 0; t <= last_gap; t++) {
        g->u[t] = dummy_times_lanes(g->form, t, g->a, 1, N + 1);
        g->v[t] = dummy_times_lanes(g->form, t, g->a + N, -1, N + 1);
    }
    for (ssf_int k = 0; k < w->n_gaps; k++) {
        g->gap_at[w->gaps[k]] = n + k;
        for (ssf_int c = 0; c < n; c++)
            g->G[triangle_place(n + k, c)] =
                dummy_times_lanes(g->form, w->gaps[k], g->solved + c * N, 1, N);
    }
    vec inverse_F = vec_div(vec_all(1), F), invalid = vec_all(0);
    for (ssf_int lag = 0;
         lag <= last_gap - w->gaps[0] && poll_after(host, &work_done, (double)(50 * N), status);
         lag += LAGS_AT_ONCE)
        write_diagonals(g, lag, inverse_F);
    ssf_int size = n + w->n_gaps;
    deferred_updates deferred = {.u = g->line + size, .stride = size};
    for (; size > n && poll_after(host, &work_done, (double)(4 * size * size), status); size--) {
        eliminate_last(&deferred, g->G, size, g->line);
        invalid = vec_add(invalid, unless_positive(g->line[size - 1]));
        add_logs(det, g->line[size - 1]);
    }
    apply_updates(&deferred, g->G, n);
    for (ssf_int i = 0; i < n; i++)
        for (ssf_int j = 0; j <= i; j++)
            products[i * n + j] = vec_add(products[i * n + j], g->G[triangle_place(i, j)]);
    return invalid;
}

#endif
