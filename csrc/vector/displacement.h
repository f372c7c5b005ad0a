/* The smoother of a constant system and one series without gaps, at O(m) a step after the filter.
 *
 * If the start is diffuse or stationary, moving on by a step is the same as dropping the last value
 * and adding one before the first. So for any state or disturbance, with variance V,
 *
 *     V[t+1] = V[t] + last[t]^2 / D_last - first[t+1]^2 / D_first,
 *
 * where `first` and `last` are its smoothed means for series that are 1 at that end and 0
 * elsewhere, and D is the e of that end. V at the last time is the filter's. */
#ifndef SSF_DISPLACEMENT_H
#define SSF_DISPLACEMENT_H

#include "mean_smoother.h"

/* The lanes of every vector here: y, and the unit impulses at the first and the last time. */
enum { DATA, FIRST, LAST };

typedef struct {
    mean_smoother *smoother;
    double *start, *state, *spare, *r, *r_at_fold; /* (ld, 4) */
    double *v, *e;                                 /* (n, 4) */
    ssf_int n_noisy;                               /* states with noise */
    double *noise;                                 /* (n, n_noisy, 4) */
} three_columns;

static three_columns three_columns_take(mean_smoother *s, ssf_arena *arena) {
    const ssf_plan *p = s->filter.run->plan;
    three_columns c = {s, .n_noisy = p->n_noisy - (p->noisy_at[p->m] >= 0)};
    double **vectors[] = {&c.start, &c.state, &c.spare, &c.r, &c.r_at_fold};
    for (int k = 0; k < 5; k++) *vectors[k] = take_doubles(arena, p->ld, 4);
    c.v = take_unset_doubles(arena, s->n, 4), c.e = take_unset_doubles(arena, s->n, 4);
    c.noise = take_unset_doubles(arena, s->n, 4 * c.n_noisy);
    return c;
}

static bool has_no_gaps(const ssf_series *y) {
    for (ssf_int t = 0; t < y->n_times; t++)
        if (!isfinite(y->values[t * y->time_stride])) return false;
    return true;
}

static bool may_displace(const ssf_plan *p, const ssf_series *y, const ssf_smoothed *out) {
    return p->takes_shortcuts && p->N == 1 && p->size == p->m && p->n_varying == 0 &&
           p->has_regular_noise && p->n_wide == 0 && !out->state.cov && !out->signal.cov &&
           y->n_times > 2 * p->m && has_no_gaps(y);
}

/* The diffuse states must keep their span and enter no other state, and the other states must keep
 * their covariance. `X` and `work` are (ld, ld), and X is zero. */
static bool start_is_time_invariant(run *r, double *X, sandwich_space space, double *work) {
    const ssf_plan *p = r->plan;
    ssf_int m = p->m, ld = p->ld;
    for (ssf_int i = 0; i < m; i++) copy(X + i * ld, p->P0 + i * m, m);
    sandwich(r, &X, &p->T, &space);
    clear(work, m * m);
    for (ssf_int i = 0; i < m; i++) {
        sparse_row row = row_now(r, &p->T.rows, i);
        for (ssf_int k = 0; k < row.count; k++) {
            if (!p->diffuse[row.column[k]] || row.value[k] == 0) continue;
            if (!p->diffuse[i]) return false;
            work[i * m + row.column[k]] = row.value[k];
        }
        sparse_add(X + i * ld, row_now(r, &p->Q, i));
        for (ssf_int j = 0; !p->diffuse[i] && j < m; j++) {
            double size = sqrt(p->P0[i * (m + 1)]) * sqrt(p->P0[j * (m + 1)]);
            if (!p->diffuse[j] &&
                !(fabs(X[i * ld + j] - p->P0[i * m + j]) <= NEGLIGIBLE_VARIANCE * size))
                return false;
        }
    }
    for (ssf_int j = 0; j < m; j++) { /* elimination, in which each pivot row is used up */
        ssf_int best = 0;
        for (ssf_int i = 1; i < m; i++)
            best = fabs(work[i * m + j]) > fabs(work[best * m + j]) ? i : best;
        if (!p->diffuse[j]) continue;
        if (!(fabs(work[best * m + j]) > WEAKEST_PIVOT)) return false;
        for (ssf_int i = 0; i < m; i++) {
            double share =
                i == best || work[i * m + j] == 0 ? 0 : work[i * m + j] / work[best * m + j];
            for (ssf_int k = j; share != 0 && k < m; k++)
                work[i * m + k] -= share * work[best * m + k];
        }
        clear(work + best * m, m);
    }
    return true;
}

/* state = T state, with the intercept for the data */
ALWAYS_INLINE void advance_columns(three_columns *c) {
    run *r = c->smoother->filter.run;
    const ssf_plan *p = r->plan;
    move_rows(r, c->spare, &p->T, c->state, 4, false);
    swap_buffers(&c->state, &c->spare);
    for (ssf_int j = 0; p->has_state_intercept && j < p->m; j++)
        c->state[4 * j + DATA] += delta_now(r)[j];
}

/* The innovations before `end`, from `start`. */
static void filter_columns(three_columns *c, ssf_int end) {
    static const double units[3][4] = {[DATA][DATA] = 1, [FIRST][FIRST] = 1, [LAST][LAST] = 1};
    const mean_smoother *s = c->smoother;
    const run *r = s->filter.run;
    const ssf_int m = r->plan->m, ld = r->plan->ld;
    copy(c->state, c->start, 4 * m);
    for (ssf_int t = 0; t < end; t++, advance_columns(c)) {
        double y = observed(&s->filter.data, t, 0) - delta_now(r)[m], predicted[4];
        vec v = vec_mul(vec_all(y), vec_load(units[DATA]));
        if (t == 0 || t == s->n - 1) v = vec_add(v, vec_load(units[t == 0 ? FIRST : LAST]));
        combine(predicted, row_now(r, &r->plan->Z, 0), c->state, 4, 4);
        vec_store(c->v + 4 * t, v = vec_sub(v, vec_load(predicted)));
        const double *gain = s->gain + t * ld;
        UNROLL_FOUR_TIMES
        for (double *x = c->state, *last = x + 4 * m; x < last; x += 4)
            vec_store(x, vec_mul_add(vec_all(*gain++), v, vec_load(x)));
    }
}

/* Add to r the loadings times left / F - k'r, and return that value, e. */
ALWAYS_INLINE vec back_through_value(three_columns *c, ssf_int t, vec left) {
    const mean_smoother *s = c->smoother;
    const run *r = s->filter.run;
    const ssf_int ld = r->plan->ld;
    const double *gain = s->gain + t * ld;
    vec sums[4] = {vec_all(0), vec_all(0), vec_all(0), vec_all(0)};
    for (ssf_int j = 0; j < ld; j += 4)
        for (int k = 0; k < 4; k++)
            sums[k] = vec_mul_add(vec_all(gain[j + k]), vec_load(c->r + 4 * (j + k)), sums[k]);
    vec e = vec_sub(vec_div(left, vec_all(s->F[t])),
                    vec_add(vec_add(sums[0], sums[1]), vec_add(sums[2], sums[3])));
    sparse_row z = row_now(r, &r->plan->Z, 0);
    for (ssf_int k = 0; k < z.count; k++) {
        double *x = c->r + 4 * z.column[k];
        vec_store(x, vec_mul_add(vec_all(z.value[k]), e, vec_load(x)));
    }
    return e;
}

/* Take r from `end` back to `first`, and write the noise. */
static void smooth_noise(three_columns *c, ssf_int first, ssf_int end) {
    run *r = c->smoother->filter.run;
    const ssf_plan *p = r->plan;
    for (ssf_int t = end - 1; t >= first; t--) {
        for (ssf_int q = 0; q < c->n_noisy; q++)
            combine(c->noise + 4 * (t * c->n_noisy + q), row_now(r, &p->Q, p->noisy[q]), c->r, 4,
                    4);
        move_rows_back(r, c->spare, c->r, 4);
        swap_buffers(&c->r, &c->spare);
        vec v = vec_load(c->v + 4 * t), e = back_through_value(c, t, v);
        vec_store(c->e + 4 * t, e);
        if (is_wide(r, 0, c->smoother->F[t]))
            back_through_value(c, t, vec_sub(v, vec_mul(vec_all(h_now(r, 0)), e)));
        if (t % 64 == 0 && !proceed(r, 256 * p->table_size)) return;
    }
}

/* Write the noise and the first state. Beta moves twice by its covariance times the r at the start:
 * for the values before the fold, and for the rest. */
static void smooth_columns(three_columns *c) {
    mean_smoother *s = c->smoother;
    const ssf_plan *p = s->filter.run->plan;
    diffuse_part *d = &s->filter.diffuse;
    ssf_int m = p->m, fold = s->n_diffuse_steps;
    for (ssf_int j = 0; j < m; j++) c->start[4 * j + DATA] = initial_mean(p, j);
    for (int pass = 0; pass < 3; pass++) {
        filter_columns(c, pass == 1 ? s->n : fold);
        copy(c->r, c->r_at_fold, 4 * m);
        if (pass == 1) smooth_noise(c, fold, s->n), copy(c->r_at_fold, c->r, 4 * m);
        smooth_noise(c, 0, fold);
        for (int lane = DATA; lane <= LAST && pass < 2 && d->count > 0; lane++) {
            tilt_beta(d, c->r + lane, 4);
            back_substitute(d, d->x);
            for (ssf_int i = 0; i < d->count; i++) c->start[4 * d->state[i] + lane] += d->x[i];
        }
    }
    for (ssf_int j = 0; j < m; j++)
        combine(c->state + 4 * j, full_row(s->filter.run, p->P_start + j * m, m), c->r, 4, 4);
    add_scaled(c->state, 1, c->start, 4 * m);
}

/* Write the first `count` elements of x; or all four, if they may overrun into later rows. */
ALWAYS_INLINE void write_elements(double *out, vec x, ssf_int count, bool may_overrun) {
    double all[4];
    vec_store(may_overrun ? out : all, x);
    if (!may_overrun) copy(out, all, fewer(count, 4));
}

/* The change in a quantity's variance over one step. `before` and `now` are its lanes at the two
 * times. */
ALWAYS_INLINE double variance_increment(const double *now, const double *before,
                                        const double *weights) {
    return now[FIRST] * weights[FIRST] * now[FIRST] + before[LAST] * weights[LAST] * before[LAST];
}

/* Write the states' means, and each variance less that at time 0. `rows` is (3, ld) and zero. */
static void write_states(three_columns *c, const double *weights, double *rows,
                         const ssf_moments *out) {
    const mean_smoother *s = c->smoother;
    run *r = s->filter.run;
    const ssf_int m = r->plan->m, ld = r->plan->ld, n = s->n, *noisy = r->plan->noisy;
    double *origin = rows, *var = rows + ld, *from_last = rows + 2 * ld;
    copy(origin, s->filter.data.state_origin, m);
    for (ssf_int t = 0; t % 64 > 0 || proceed(r, 256 * r->plan->table_size); t++) {
        const vec of_first = vec_all(t > 0 ? weights[FIRST] : 0), of_last = vec_all(weights[LAST]);
        for (ssf_int j = 0; j < m; j += 4) {
            vec x[4];
            for (int k = 0; k < 4; k++) x[k] = vec_load(c->state + 4 * (j + k));
            vec_transpose(x);
            vec change =
                vec_mul_add(vec_mul(x[FIRST], of_first), x[FIRST], vec_load(from_last + j));
            vec_store(var + j, vec_add(vec_load(var + j), change));
            vec_store(from_last + j, vec_mul(vec_mul(x[LAST], of_last), x[LAST]));
            write_elements(out->mean + t * m + j, vec_add(x[DATA], vec_load(origin + j)), m - j,
                           t + 4 < n);
            write_elements(out->var + t * m + j, vec_load(var + j), m - j, t + 4 < n);
        }
        if (t == n - 1) return;
        advance_columns(c);
        for (ssf_int q = 0; q < c->n_noisy; q++)
            add_scaled(c->state + 4 * noisy[q], 1, c->noise + 4 * (t * c->n_noisy + q), 4);
    }
}

/* write_states for a disturbance, whose lanes are `step` apart. */
static void write_disturbance(const three_columns *c, const double *weights, const double *noise,
                              ssf_int step, ssf_int index, const ssf_moments *out) {
    ssf_int n = c->smoother->n, width = c->smoother->filter.run->plan->m + 1;
    double var = 0;
    for (ssf_int t = 0; t < n; t++, noise += step, index += width) {
        if (t > 0) var += variance_increment(noise, noise - step, weights);
        out->mean[index] = noise[DATA], out->var[index] = var;
    }
}

static void write_paths(three_columns *c, double *rows, const ssf_smoothed *out) {
    const run *r = c->smoother->filter.run;
    const ssf_series *y = &c->smoother->filter.data.y;
    const ssf_int m = r->plan->m, n = y->n_times;
    const double weights[] = {[FIRST] = -1 / c->e[FIRST], [LAST] = 1 / c->e[4 * (n - 1) + LAST]};
    write_states(c, weights, rows, &out->state);
    clear(out->disturbance.mean, n * (m + 1)), clear(out->disturbance.var, n * (m + 1));
    for (ssf_int q = 0; q < c->n_noisy; q++)
        write_disturbance(c, weights, c->noise + 4 * q, 4 * c->n_noisy, r->plan->noisy[q],
                          &out->disturbance);
    scale(c->e, h_now(r, 0), c->e, 4 * n);
    write_disturbance(c, weights, c->e, 4, m, &out->disturbance);
    for (ssf_int t = 0; t < n; t++)
        out->signal.mean[t] = y->values[t * y->time_stride] - c->e[4 * t + DATA];
}

/* Whether the smoothed path ends at the filtered state. It does not if T magnifies rounding
 * error. */
static bool path_ends_at_filter(const three_columns *c) {
    const mean_smoother *s = c->smoother;
    const ssf_plan *p = s->filter.run->plan;
    for (ssf_int j = 0; j < p->m; j++) {
        double error = fabs(c->state[4 * j + DATA] - s->last_a[j]);
        if (!(error <= PATH_ERROR * sqrt(s->last_P[j * (p->ld + 1)]))) return false;
    }
    return true;
}

/* Add to a column the constant that makes it end at `last`. Returns whether no value has cancelled.
 */
static bool anchor_at_last(double *var, ssf_int n, ssf_int stride, double last) {
    double shift = last - var[(n - 1) * stride], least = last, most = last;
    for (double *end = var + n * stride; var < end; var += stride) {
        *var += shift;
        least = *var < least ? *var : least, most = larger(*var, most);
    }
    return least >= DISPLACED_RANGE * most;
}

static bool anchor_at_filter(const mean_smoother *s, const ssf_smoothed *out) {
    const run *r = s->filter.run;
    const ssf_plan *p = r->plan;
    ssf_int m = p->m;
    double h = h_now(r, 0),
           explained = sparse_dot(row_now(r, &p->Z, 0), s->gain + (s->n - 1) * p->ld);
    bool is_precise = anchor_at_last(out->disturbance.var + m, s->n, m + 1, h * explained);
    for (ssf_int j = 0; j < m; j++) {
        sparse_row noise = row_now(r, &p->Q, j);
        is_precise &= anchor_at_last(out->state.var + j, s->n, m, s->last_P[j * (p->ld + 1)]);
        for (ssf_int k = 0; k < noise.count; k++)
            if (noise.column[k] == j)
                is_precise &= anchor_at_last(out->disturbance.var + j, s->n, m + 1, noise.value[k]);
    }
    for (ssf_int t = 0; t < s->n; t++) out->signal.var[t] = out->disturbance.var[t * (m + 1) + m];
    return is_precise;
}

/* Smooth by displacement. Returns whether the call is complete, and then sets `status`. */
static bool try_displacement(const ssf_plan *p, const ssf_series *y, const ssf_smoothed *out,
                             ssf_host *host, ssf_outcome *outcome, ssf_status *status) {
    ssf_arena *arena = &host->arena;
    ssf_int n = y->n_times;
    run r = run_take(p, host, outcome);
    mean_smoother s = mean_smoother_take(&r, y);
    three_columns columns = three_columns_take(&s, arena);
    double *rows = take_doubles(arena, 3, p->ld);
    s.last_a = take_doubles(arena, 1, p->ld), s.last_P = take_square(arena, p);
    double *X = take_square(arena, p);
    sandwich_space space = sandwich_take(arena, p);
    if (!arena_fits(arena)) return *status = SSF_NEED_MEMORY, true;
    if (!start_is_time_invariant(&r, X, space, s.last_P)) return false;

    fold_for_variances(&s.filter, n);
    filter_and_fold(&s);
    bool is_done = r.status == SSF_OK && s.n_diffuse_steps < n && !outcome->imprecise;
    s.filter.diffuse.count = s.filter.diffuse.rank = p->n_beta;
    if (is_done) smooth_columns(&columns), write_paths(&columns, rows, out);
    is_done =
        is_done && r.status == SSF_OK && path_ends_at_filter(&columns) && anchor_at_filter(&s, out);
    *status = r.status;
    return is_done || r.status != SSF_OK;
}

#endif
