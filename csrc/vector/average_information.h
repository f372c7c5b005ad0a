/* The average information (Gilmour, Thompson and Cullis 1995): the mean of the observed and the
 * expected information, without the terms that average to zero.
 *
 * If y has the mean mu and the covariance S, a direction gives the series
 *
 *     w = dS S^-1 (y - mu) / sqrt(2) + dmu,
 *
 * and entry (i, j) is the product of the standardised innovations of w_i and w_j, less beta's
 * share. The system generates w from these disturbances and this first state:
 *
 *     (dOmega rho + dPhi (alpha - prior) + Omega s) / sqrt(2) + dPhi prior + ddelta
 *     (dP r + P s) / sqrt(2) + da
 *
 * alpha is the smoothed state, `prior` its mean before the data, and s = T's + dPhi' rho runs
 * backwards from zero. Each lane holds one direction. */
#ifndef SSF_AVERAGE_INFORMATION_H
#define SSF_AVERAGE_INFORMATION_H

#include "lanes.h"

#define ROOT_HALF 0.70710678118654752440

typedef struct {
    tape *tape;
    const ssf_directions *directions;
    ssf_int count, width, lanes; /* directions; columns of `innovations`; directions in one pass */
    double *rho, *first_r;       /* (n, m+N), (m) */
    double *alpha;               /* (n, m): what multiplies dPhi; null if no direction moves Phi */
    double *innovations, *transposed; /* (n N, width): columns for the directions, then for beta */
    double *products;                 /* (count, width) */
    double *s;                        /* (n + 1, ld, lanes) */
    double *state, *spare, *inputs;   /* (ld + m + N, lanes) */
} average_information;

static average_information average_information_take(tape *tp, const ssf_directions *directions) {
    const ssf_plan *p = tp->filter.run->plan;
    ssf_arena *arena = &tp->filter.run->host->arena;
    average_information a = {.tape = tp, .directions = directions, .count = directions->count};
    if (a.count == 0) return a;
    a.width = whole_vectors(a.count + p->n_beta);
    a.lanes = fewer(whole_vectors(a.count), MAX_LANES);
    a.rho = take_unset_doubles(arena, tp->n, p->m + p->N);
    a.first_r = take_doubles(arena, 1, p->m);
    a.innovations = take_doubles(arena, whole_vectors(tp->n * p->N), a.width);
    a.transposed = take_unset_doubles(arena, whole_vectors(tp->n * p->N), a.width);
    a.products = take_doubles(arena, a.count, a.width);
    double **buffers[] = {&a.state, &a.spare, &a.inputs};
    for (int k = 0; k < 3; k++) *buffers[k] = take_doubles(arena, p->ld + p->m + p->N, a.lanes);
    bool moves_phi = false;
    for (ssf_int k = 0; k < directions->start[a.count]; k++)
        moves_phi |= directions->changes[k].matrix == SSF_PHI;
    if (!moves_phi) return a;
    a.alpha = take_unset_doubles(arena, tp->n, p->m);
    a.s = take_doubles(arena, tp->n + 1, p->ld * a.lanes);
    return a;
}

static void keep_smoothed(average_information *a, const lanes *l, ssf_int t, const double *alpha) {
    ssf_int m = l->run->plan->m, total = m + l->run->plan->N, W = l->width;
    const double *r = kept_r(l, t);
    for (ssf_int j = 0; t == 0 && j < m; j++) a->first_r[j] = r[j * W];
    for (ssf_int i = 0; i < total; i++) a->rho[t * total + i] = r[(m + i) * W];
    for (ssf_int j = 0; a->alpha && j < m; j++) a->alpha[t * m + j] = alpha[j * W];
}

/* The innovations of the posterior's columns first <= . < last, which are orthonormal. */
static void keep_diffuse_columns(average_information *a, const lanes *l, ssf_int first,
                                 ssf_int last) {
    for (ssf_int row = 0; last > 1 && row < l->n * l->run->plan->N; row++) {
        if (!(a->tape->inverse_F[row] > 0)) continue;
        double sd = 1 / sqrt(a->tape->inverse_F[row]), *out = a->innovations + row * a->width;
        for (ssf_int column = first + (first == 0); column < last; column++)
            out[a->count + column - 1] = sd * l->scaled_v[row * l->width + column - first];
    }
}

/* alpha = (alpha - prior) / sqrt(2) + prior. Diffuse states start at their estimates. */
static void shrink_to_prior(average_information *a) {
    run *r = a->tape->filter.run;
    const ssf_plan *p = r->plan;
    double *prior = a->state, *next = a->spare;
    for (ssf_int j = 0; j < p->m; j++) prior[j] = p->diffuse[j] ? a->alpha[j] : p->a0[j];
    for (ssf_int t = 0; t < a->tape->n; t++) {
        double *alpha = a->alpha + t * p->m;
        for (ssf_int j = 0; j < p->m; j++) alpha[j] = (alpha[j] - prior[j]) * ROOT_HALF + prior[j];
        set_time(r, t);
        move_vector(r, next, &p->T, prior);
        sparse_add(next, full_row(r, delta_now(r), p->m));
        swap_buffers(&prior, &next);
    }
}

ALWAYS_INLINE double change_at(const ssf_change *c, ssf_int t) {
    return c->path ? c->factor * c->path[t * c->stride] : c->factor;
}

ALWAYS_INLINE double *s_at(const average_information *a, ssf_int t) {
    return a->s + t * a->tape->filter.run->plan->ld * a->lanes;
}

/* Write s / sqrt(2) for the directions first <= . < last. */
static void run_adjoint(average_information *a, ssf_int first, ssf_int last) {
    run *r = a->tape->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_directions *d = a->directions;
    for (ssf_int t = a->tape->n - 1; t >= 0 && proceed(r, p->table_size * a->lanes); t--) {
        const double *rho = a->rho + t * (p->m + p->N);
        double *s = s_at(a, t);
        set_time(r, t);
        move_rows(r, s, &p->T_transposed, s_at(a, t + 1), a->lanes, false);
        clear(s + p->m * a->lanes, (p->size - p->m) * a->lanes);
        for (ssf_int j = first; j < last; j++)
            for (const ssf_change *c = d->changes + d->start[j]; c < d->changes + d->start[j + 1];
                 c++)
                if (c->matrix == SSF_PHI)
                    s[c->column * a->lanes + j - first] +=
                        ROOT_HALF * change_at(c, t) * rho[c->row];
    }
}

/* out[row] += dS[row, .] v / sqrt(2), for a change in a symmetric S */
ALWAYS_INLINE void add_symmetric(double *out, ssf_int width, const ssf_change *c, double amount,
                                 const double *v) {
    out[c->row * width] += ROOT_HALF * amount * v[c->column];
    if (c->row != c->column) out[c->column * width] += ROOT_HALF * amount * v[c->row];
}

static void write_first_state(average_information *a, ssf_int first, ssf_int last) {
    run *r = a->tape->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_directions *d = a->directions;
    ssf_int W = a->lanes;
    clear(a->state, p->ld * W);
    for (ssf_int j = 0; a->s && j < p->m; j++)
        combine(a->state + j * W, full_row(r, p->P0 + j * p->m, p->m), a->s, W, W);
    for (ssf_int j = first; j < last; j++)
        for (const ssf_change *c = d->changes + d->start[j]; c < d->changes + d->start[j + 1];
             c++) {
            if (c->matrix != SSF_SIGMA) continue;
            if (c->row == p->m)
                a->state[c->column * W + j - first] += c->factor;
            else
                add_symmetric(a->state + j - first, W, c, c->factor, a->first_r);
        }
}

static void write_inputs(average_information *a, ssf_int t, ssf_int first, ssf_int last) {
    run *r = a->tape->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_directions *d = a->directions;
    ssf_int W = a->lanes;
    clear(a->inputs, (p->m + p->N) * W);
    for (ssf_int q = 0; a->s && q < p->n_noisy; q++) {
        sparse_row row = row_now(r, &p->omega, q);
        while (row.count > 0 && row.column[row.count - 1] >= p->m) row.count--;
        combine(a->inputs + p->noisy[q] * W, row, s_at(a, t + 1), W, W);
    }
    for (ssf_int j = first; j < last; j++) {
        double *lane = a->inputs + j - first;
        for (const ssf_change *c = d->changes + d->start[j]; c < d->changes + d->start[j + 1];
             c++) {
            if (c->matrix == SSF_OMEGA)
                add_symmetric(lane, W, c, change_at(c, t), a->rho + t * (p->m + p->N));
            else if (c->matrix == SSF_PHI)
                lane[c->row * W] += change_at(c, t) * a->alpha[t * p->m + c->column];
            else if (c->matrix == SSF_DELTA)
                lane[c->row * W] += change_at(c, t);
        }
    }
}

/* `state` is the filter's error, so that w itself is never formed. */
static void filter_directions(average_information *a, ssf_int first, ssf_int last) {
    const tape *tp = a->tape;
    run *r = tp->filter.run;
    const ssf_plan *p = r->plan;
    ssf_int W = a->lanes;
    double v[MAX_LANES];
    write_first_state(a, first, last);
    for (ssf_int t = 0; t < tp->n && proceed(r, p->table_size * W); t++) {
        set_time(r, t);
        write_inputs(a, t, first, last);
        for (ssf_int i = 0; i < p->N; i++) {
            double inverse_F = tp->inverse_F[t * p->N + i];
            if (inverse_F == MISSING) continue;
            combine(v, row_now(r, &p->Z, i), a->state, W, W);
            add_scaled(v, 1, a->inputs + (p->m + i) * W, W);
            add_outer(a->state, p->size, W, -1, recorded_gain(tp, t, i), v);
            scale(v, sqrt(inverse_F), v, W);
            copy(a->innovations + (t * p->N + i) * a->width + first, v, last - first);
        }
        move_rows(r, a->spare, &p->T, a->state, W, false);
        swap_buffers(&a->state, &a->spare);
        add_scaled(a->state, 1, a->inputs, p->m * W);
    }
}

static void add_average_information(average_information *a, double *out) {
    run *r = a->tape->filter.run;
    ssf_int k = a->count, width = a->width, rows = whole_vectors(a->tape->n * r->plan->N);
    if (a->alpha) shrink_to_prior(a);
    for (ssf_int first = 0; first < k; first += a->lanes) {
        if (a->s) run_adjoint(a, first, fewer(first + a->lanes, k));
        filter_directions(a, first, fewer(first + a->lanes, k));
    }
    transpose(a->transposed, a->innovations, rows, width);
    multiply(r, (product){a->products, a->transposed, a->innovations, k, rows, width, rows,
                          r->plan->n_beta == 0 ? LOWER : WHOLE, NULL});
    for (ssf_int i = 0; i < k; i++) {
        double *left = a->products + i * width, before = left[i];
        for (ssf_int j = 0; j <= i; j++)
            for (ssf_int b = k; b < k + r->plan->n_beta; b++)
                left[j] -= left[b] * a->products[j * width + b];
        if (left[i] <= ABSORBED_INFORMATION * before) left[i] = 0;
        for (ssf_int j = 0; left[i] != 0 && j <= i; j++)
            if (a->products[j * (width + 1)] != 0) out[j * k + i] = out[i * k + j] += left[j];
    }
}

#endif
