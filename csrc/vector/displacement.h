/* The smoother of a constant system and one series without gaps, at O(m) a step after the filter.
 *
 * If the start is diffuse or stationary, moving on by a step is the same as giving up the last
 * value for one before the first. So for any state or disturbance, with variance V,
 *
 *     V[t+1] = V[t] + last[t]^2 / D_last - first[t+1]^2 / D_first,
 *
 * where `first` and `last` are its smoothed means for series that are 1 at that end and 0
 * elsewhere, and D is the e of that end. V at the last time is the filter's. */
#ifndef SSF_DISPLACEMENT_H
#define SSF_DISPLACEMENT_H

#include "mean_smoother.h"

#define DATA (-1)

typedef struct {
    ssf_int impulse;         /* the time of the 1, or DATA */
    double *state, *spare;   /* (ld + 4) */
    double *noise, *e;       /* (n, ld): the states'; (n) */
    const double *variances; /* (ld): the diagonal of Q; null if that is not all of it */
} smoothed_column;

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

/* The diffuse states must keep their span and feed no others, and those keep their covariance.
 * `X` and `work` are (ld, ld), and the first is zero. */
static bool starts_alike_at_any_time(run *r, double *X, sandwich_space space, double *work) {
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

/* The innovations before `end`, from this first state. */
ALWAYS_INLINE void filter_column(mean_smoother *s, const smoothed_column *c, ssf_int end,
                                 const ssf_int ld) {
    filter *f = &s->filter;
    const run *r = f->run;
    sparse_row z = row_now(r, &r->plan->Z, 0);
    bool is_at_rest = c->impulse > 0 && dot(c->state, c->state, ld) == 0;
    ssf_int t = is_at_rest ? fewer(c->impulse, end) : 0;
    clear(s->v, t);
    copy_row(f->a, c->state, ld);
    for (; t < end; t++) {
        double y = c->impulse == DATA ? observed(&f->data, t, 0) - delta_now(r)[r->plan->m]
                                      : t == c->impulse;
        add_scaled(f->a, s->v[t] = y - sparse_dot(z, f->a), s->gain + t * ld, ld);
        move_forward(r, f->next_a, f->a, ld);
        swap_buffers(&f->a, &f->next_a);
        if (c->impulse == DATA && r->plan->has_state_intercept)
            sparse_add(f->a, full_row(r, delta_now(r), r->plan->m));
    }
}

/* Take r from `end` back to `first`, and write the noise. */
ALWAYS_INLINE void smooth_noise(mean_smoother *s, smoothed_column *c, ssf_int first, ssf_int end,
                                const ssf_int ld) {
    run *r = s->filter.run;
    const ssf_plan *p = r->plan;
    const double *variances = c->variances;
    for (ssf_int t = end - 1; t >= first; t--) {
        double *noise = c->noise + t * ld;
        for (ssf_int j = 0; variances && j < ld; j += 4)
            vec_store(noise + j, vec_mul(vec_load(variances + j), vec_load(s->r + j)));
        for (ssf_int j = 0; !variances && j < ld; j++)
            noise[j] = j < p->m ? sparse_dot(row_now(r, &p->Q, j), s->r) : 0;
        move_back(r, s->spare, s->r, ld);
        swap_buffers(&s->r, &s->spare);
        back_through_values(r, s->r, s->gain + t * ld, s->F + t, s->v + t, c->e + t, ld);
        if (t % 64 == 0 && !proceed(r, 64 * p->table_size)) return;
    }
}

/* Write the noise and the first state. Beta moves twice by its covariance times the r at the start:
 * for the values before the fold, and for the rest. */
ALWAYS_INLINE void smooth_column_of_width(mean_smoother *s, smoothed_column *c, const ssf_int ld) {
    const ssf_plan *p = s->filter.run->plan;
    diffuse_part *d = &s->filter.diffuse;
    ssf_int fold = s->n_diffuse_steps;
    double *r_at_fold = c->spare;
    for (ssf_int j = 0; c->impulse == DATA && j < p->m; j++) c->state[j] = initial_mean(p, j);
    for (int pass = c->impulse > 0; pass < 3; pass++) {
        filter_column(s, c, pass == 1 ? s->n : fold, ld);
        copy_row(s->r, r_at_fold, ld);
        for (int part = pass != 1; part < 2; part++) {
            smooth_noise(s, c, part ? 0 : fold, part ? fold : s->n, ld);
            if (!part) copy_row(r_at_fold, s->r, ld);
        }
        if (pass == 2 || d->count == 0) continue;
        tilt_beta(d, s->r, 1);
        back_substitute(d, d->x);
        for (ssf_int i = 0; i < d->count; i++) c->state[d->state[i]] += d->x[i];
    }
    for (ssf_int j = 0; j < p->m; j++)
        c->state[j] += sparse_dot(full_row(s->filter.run, p->P_start + j * p->m, p->m), s->r);
}

static void smooth_column(mean_smoother *s, smoothed_column *c) {
    WITH_WIDTH(s->filter.run->plan->ld, smooth_column_of_width, s, c);
}

ALWAYS_INLINE void advance_column(const run *r, smoothed_column *c, ssf_int t, const ssf_int ld) {
    move_forward(r, c->spare, c->state, ld);
    swap_buffers(&c->state, &c->spare);
    add_scaled(c->state, 1, c->noise + t * ld, ld);
}

/* Write whole vectors, which run on into the later rows, while those are long enough. */
ALWAYS_INLINE void write_row(double *out, const double *x, ssf_int count, bool may_run_on,
                             const ssf_int ld) {
    if (may_run_on)
        copy_row(out, x, ld);
    else
        copy(out, x, count);
}

/* sum += of_a a^2 + of_b b^2 */
ALWAYS_INLINE void add_squares(double *sum, double of_a, const double *a, double of_b,
                               const double *b, const ssf_int ld) {
    for (ssf_int j = 0; j < ld; j += 4) {
        vec x = vec_load(a + j), y = vec_load(b + j);
        vec change =
            vec_mul_add(vec_mul(x, vec_all(of_a)), x, vec_mul(vec_mul(y, vec_all(of_b)), y));
        vec_store(sum + j, vec_add(vec_load(sum + j), change));
    }
}

/* Write the means, and each variance less that at time 0. `rows` is (4, ld) and zero. */
ALWAYS_INLINE void write_paths(mean_smoother *s, smoothed_column *columns, double *rows,
                               const ssf_smoothed *out, const ssf_int ld) {
    const observations *y = &s->filter.data;
    run *r = s->filter.run;
    const ssf_plan *p = r->plan;
    const ssf_int m = p->m, n = s->n;
    smoothed_column *data = columns, *first = columns + 1, *last = columns + 2;
    const double of_first = -1 / first->e[0], of_last = 1 / last->e[n - 1], h = h_now(r, 0);
    double *state_var = rows, *noise_var = rows + ld, *origin = rows + 2 * ld,
           *mean = rows + 3 * ld, irregular_var = 0;
    copy(origin, y->state_origin, m);
    for (ssf_int t = 0; t % 64 > 0 || proceed(r, 200 * p->table_size); t++) {
        bool may_run_on = t + 4 < n;
        for (ssf_int j = 0; j < ld; j += 4)
            vec_store(mean + j, vec_add(vec_load(data->state + j), vec_load(origin + j)));
        write_row(out->state.mean + t * m, mean, m, may_run_on, ld);
        write_row(out->state.var + t * m, state_var, m, may_run_on, ld);
        write_row(out->disturbance.mean + t * (m + 1), data->noise + t * ld, m, may_run_on, ld);
        write_row(out->disturbance.var + t * (m + 1), noise_var, m, may_run_on, ld);
        out->disturbance.mean[t * (m + 1) + m] = h * data->e[t];
        out->disturbance.var[t * (m + 1) + m] = irregular_var;
        out->signal.mean[t] = y->y.values[t * y->y.time_stride] - h * data->e[t];
        if (t == n - 1) return;
        advance_column(r, data, t, ld);
        if (p->has_state_intercept) sparse_add(data->state, full_row(r, delta_now(r), m));
        advance_column(r, first, t, ld);
        add_squares(state_var, of_first, first->state, of_last, last->state, ld);
        add_squares(noise_var, of_first, first->noise + (t + 1) * ld, of_last, last->noise + t * ld,
                    ld);
        double a = h * first->e[t + 1], b = h * last->e[t];
        irregular_var += a * of_first * a + b * of_last * b;
        advance_column(r, last, t, ld);
    }
}

/* It does not, if T magnifies rounding error. */
static bool path_ends_at_filter(const mean_smoother *s, const double *state) {
    const ssf_plan *p = s->filter.run->plan;
    for (ssf_int j = 0; j < p->m; j++)
        if (!(fabs(state[j] - s->last_a[j]) <= PATH_ERROR * sqrt(s->last_P[j * (p->ld + 1)])))
            return false;
    return true;
}

static const double *find_diagonal_noise(const run *r, double *variances) {
    for (ssf_int j = 0; j < r->plan->m; j++) {
        sparse_row row = row_now(r, &r->plan->Q, j);
        if (row.count > 1 || (row.count == 1 && row.column[0] != j)) return NULL;
        if (row.count == 1) variances[j] = row.value[0];
    }
    return variances;
}

/* Add to a column the constant that makes it end at `last`. Returns whether no value has cancelled.
 */
static bool end_at(double *var, ssf_int n, ssf_int stride, double last) {
    double shift = last - var[(n - 1) * stride], least = last, most = last;
    for (double *end = var + n * stride; var < end; var += stride) {
        *var += shift;
        least = *var < least ? *var : least, most = larger(*var, most);
    }
    return least >= DISPLACED_RANGE * most;
}

static bool end_at_filter(const mean_smoother *s, const ssf_smoothed *out) {
    const run *r = s->filter.run;
    const ssf_plan *p = r->plan;
    ssf_int m = p->m;
    double h = h_now(r, 0),
           explained = sparse_dot(row_now(r, &p->Z, 0), s->gain + (s->n - 1) * p->ld);
    bool is_precise = end_at(out->disturbance.var + m, s->n, m + 1, h * explained);
    for (ssf_int j = 0; j < m; j++) {
        sparse_row noise = row_now(r, &p->Q, j);
        is_precise &= end_at(out->state.var + j, s->n, m, s->last_P[j * (p->ld + 1)]);
        for (ssf_int k = 0; k < noise.count; k++)
            if (noise.column[k] == j)
                is_precise &= end_at(out->disturbance.var + j, s->n, m + 1, noise.value[k]);
    }
    for (ssf_int t = 0; t < s->n; t++) out->signal.var[t] = out->disturbance.var[t * (m + 1) + m];
    return is_precise;
}

/* Returns whether that settles the call, with `status`. */
static bool try_displacement(const ssf_plan *p, const ssf_series *y, const ssf_smoothed *out,
                             ssf_host *host, ssf_outcome *outcome, ssf_status *status) {
    ssf_arena *arena = &host->arena;
    ssf_int n = y->n_times;
    run r = run_take(p, host, outcome);
    mean_smoother s = mean_smoother_take(&r, y);
    smoothed_column columns[] = {{.impulse = DATA}, {.impulse = 0}, {.impulse = n - 1}};
    for (smoothed_column *c = columns; c < columns + 3; c++) {
        c->state = take_doubles(arena, 1, p->ld + 4), c->spare = take_doubles(arena, 1, p->ld + 4);
        c->noise = take_unset_doubles(arena, n, p->ld), c->e = take_unset_doubles(arena, 1, n);
    }
    double *rows = take_doubles(arena, 5, p->ld);
    s.last_a = take_doubles(arena, 1, p->ld), s.last_P = take_square(arena, p);
    double *X = take_square(arena, p);
    sandwich_space space = sandwich_take(arena, p);
    if (!arena_fits(arena)) return *status = SSF_NEED_MEMORY, true;
    if (!starts_alike_at_any_time(&r, X, space, s.last_P)) return false;

    fold_for_variances(&s.filter, n);
    filter_and_fold(&s);
    bool is_done = r.status == SSF_OK && s.n_diffuse_steps < n && !outcome->imprecise;
    s.filter.diffuse.count = s.filter.diffuse.rank = p->n_beta;
    for (int k = 0; k < 3 && is_done; k++) {
        columns[k].variances = find_diagonal_noise(&r, rows + 4 * p->ld);
        smooth_column(&s, columns + k);
    }
    if (is_done) WITH_WIDTH(p->ld, write_paths, &s, columns, rows, out);
    is_done = is_done && r.status == SSF_OK && path_ends_at_filter(&s, columns[0].state) &&
              end_at_filter(&s, out);
    *status = r.status;
    return is_done || r.status != SSF_OK;
}

#endif
