/* Draws from the system, with or without data, one per lane.
 *
 * Each draw has a separate generator, or a separate consecutive run of the host's normal numbers,
 * so the first k draws are the same however many are asked for. */
#ifndef SSF_DRAWS_H
#define SSF_DRAWS_H

#include "lanes.h"
#include "normals.h"

#define NORMALS_AT_ONCE 65536 /* normals for each lane, between polls */

/* A square root: the covariance is V'V, for V = `values`. */
typedef struct {
    double *values; /* (rank, k) */
    ssf_int *only;  /* (k): the row of a column's one entry, or -1 */
    ssf_int rank, k;
} covariance_root;

typedef struct {
    lanes lanes;
    double *normals;   /* (per_draw, lanes) */
    double *from_host; /* (NORMALS_AT_ONCE) */
    covariance_root start, noise;
    ssf_int per_step, per_draw; /* counts of normals */
    double *matrix, *vector;    /* scratch for the factorisations */
} sampler;

static covariance_root root_take(ssf_arena *arena, ssf_int k) {
    covariance_root out = {.values = take_doubles(arena, k, k), .k = k};
    out.only = take_ints(arena, k);
    return out;
}

static sampler sampler_take(run *r, ssf_int n, ssf_int n_draws, bool smoothing) {
    const ssf_plan *p = r->plan;
    ssf_arena *arena = &r->host->arena;
    ssf_int most = p->m > p->n_noisy ? p->m : p->n_noisy;
    sampler s = {.lanes = lanes_take(r, n, n_draws, smoothing)};
    ssf_int most_steps = n + 2 * p->m / (p->n_noisy + 1) + 1;
    s.normals = take_doubles(arena, most_steps, (p->n_noisy + 1) * s.lanes.width);
    if (r->host->fill_normal) s.from_host = take_unset_doubles(arena, 1, NORMALS_AT_ONCE);
    s.start = root_take(arena, p->m);
    s.noise = root_take(arena, p->n_noisy);
    s.matrix = take_doubles(arena, most, most);
    s.vector = take_doubles(arena, 1, most);
    return s;
}

/* Take the root of `matrix`. */
static void factor_matrix(sampler *s, covariance_root *out) {
    const ssf_int k = out->k;
    out->rank = ssf_psd_factor(k, s->matrix, NEGLIGIBLE_VARIANCE, out->values, s->vector);
    for (ssf_int j = 0; j < k; j++) {
        ssf_int n_entries = 0;
        for (ssf_int e = 0; e < out->rank; e++)
            if (out->values[e * k + j] != 0) out->only[j] = e, n_entries++;
        if (n_entries != 1) out->only[j] = -1;
    }
    proceed(s->lanes.run, k * k * out->rank);
}

static void factor_noise(sampler *s) {
    const run *r = s->lanes.run;
    ssf_gather_noise(r->plan, r->table, 0, s->matrix);
    factor_matrix(s, &s->noise);
}

/* A draw's normals are: start.rank for alpha[0], per_step for each u[t], then `n_extra`. */
static void sampler_start(sampler *s, const double *start_cov, ssf_int n_extra) {
    const ssf_plan *p = s->lanes.run->plan;
    copy(s->matrix, start_cov, p->m * p->m);
    factor_matrix(s, &s->start);
    if (!p->omega_varies) factor_noise(s);
    s->per_step = p->omega_varies ? p->n_noisy : s->noise.rank;
    s->per_draw = s->start.rank + s->lanes.n * s->per_step + n_extra;
}

/* Generate the normals of `count` draws from `first` on. */
static void draw_normals(sampler *s, ssf_int first, ssf_int count) {
    run *r = s->lanes.run;
    const ssf_host *host = r->host;
    const ssf_int W = s->lanes.width, all = s->per_draw;
    uint64_t states[4 * MAX_LANES];
    if (!host->fill_normal)
        memcpy(states, host->generator.seeds + 4 * first, (size_t)(4 * count) * sizeof *states);
    for (ssf_int lane = 0; lane < (host->fill_normal ? count : 1); lane++)
        for (ssf_int at = 0, size; at < all && r->status == SSF_OK; at += size) {
            double *out = s->normals + at * W + lane;
            size = fewer(NORMALS_AT_ONCE, all - at);
            if (!host->fill_normal)
                fill_normals(host->generator.ziggurat, states, count, out, W, size);
            else if (host->fill_normal(host->user, s->from_host, size))
                r->status = SSF_INTERRUPTED;
            else
                for (ssf_int k = 0; k < size; k++) out[k * W] = s->from_host[k];
            proceed(r, 10 * size * W);
        }
}

/* out (k, lanes) = root' times the normals from position `at` on */
ALWAYS_INLINE void correlate(const sampler *s, double *out, const covariance_root *by, ssf_int at,
                             const int n_vectors) {
    const ssf_int W = 4 * n_vectors, k = by->k;
    const double *normals = s->normals + at * W, *values = by->values;
    for (ssf_int j = 0; j < k; j++, out += W) {
        ssf_int e = by->only[j];
        if (e >= 0) {
            scale(out, values[e * k + j], normals + e * W, W);
            continue;
        }
        vec sum[4];
        for (int v = 0; v < n_vectors; v++) sum[v] = vec_all(0);
        for (e = 0; e < by->rank; e++)
            for (int v = 0; v < n_vectors; v++)
                sum[v] = vec_mul_add(vec_all(values[e * k + j]), vec_load(normals + e * W + 4 * v),
                                     sum[v]);
        for (int v = 0; v < n_vectors; v++) vec_store(out + 4 * v, sum[v]);
    }
}

/* Fill the lanes of `count` draws with a start of mean zero and disturbances for all times. */
static void sample_noise(sampler *s, ssf_int first, ssf_int count) {
    lanes *l = &s->lanes;
    run *r = l->run;
    const ssf_plan *p = r->plan;
    draw_normals(s, first, count);
    lanes_reset(l);
    UNROLLED(l->width / 4, correlate, s, l->state, &s->start, 0);
    for (ssf_int t = 0; t < l->n && proceed(r, p->n_noisy * p->n_noisy * l->width); t++) {
        if (p->omega_varies) {
            set_time(r, t);
            factor_noise(s);
        }
        UNROLLED(l->width / 4, correlate, s, noise_at(l, t), &s->noise,
                 s->start.rank + t * s->per_step);
    }
}

/* Write values (k, lanes) + origin to rows of `out` that lie `stride` apart, one per lane. These
 * are more memory streams than the processor prefetches by itself. */
ALWAYS_INLINE void scatter_lanes(double *out, ssf_int stride, const double *values,
                                 const double *origin, ssf_int k, ssf_int width, ssf_int count,
                                 ssf_int ahead) {
    ssf_int lane = 0;
    for (; k >= 4 && lane + 4 <= count; lane += 4)
        for (ssf_int next = 0; next < k; next += 4) {
            ssf_int j = fewer(next, k - 4);
            vec block[4], shift = vec_load(origin + j);
            for (int e = 0; e < 4; e++) block[e] = vec_load(values + (j + e) * width + lane);
            vec_transpose(block);
            for (int e = 0; e < 4; e++) {
                PREFETCH(out + (lane + e) * stride + j + ahead);
                vec_store(out + (lane + e) * stride + j, vec_add(block[e], shift));
            }
        }
    for (ssf_int j = 0; lane < count && j < k; j++) {
        const double shift = origin[j], *row = values + j * width;
        UNROLL_FOUR_TIMES
        for (ssf_int e = lane; e < count; e++) out[e * stride + j] = row[e] + shift;
    }
}

ALWAYS_INLINE void write_lanes(lanes *l, const observations *data, const ssf_draws *out,
                               ssf_int first, ssf_int count, const ssf_int W) {
    const ssf_plan *p = l->run->plan;
    ssf_int m = p->m, N = p->N, n = l->n;
    for (ssf_int t = 0; t < n && lanes_proceed(l); t++) {
        ssf_int row = first * n + t;
        ssf_int steps_ahead = t + 3 < n ? 3 : 0;
        visit_lanes(l, t, W);
        if (out->state)
            scatter_lanes(out->state + row * m, n * m, l->state, data->state_origin, m, W, count,
                          steps_ahead * m);
        if (out->signal)
            scatter_lanes(out->signal + row * N, n * N, l->signal, data->series_origin, N, W, count,
                          steps_ahead * N);
        for (ssf_int lane = 0; out->disturbance && lane < count; lane++) {
            double *u = out->disturbance + (row + lane * n) * (m + N);
            clear(u, m + N);
            for (ssf_int q = 0; q < p->n_noisy; q++) u[p->noisy[q]] = noise_at(l, t)[q * W + lane];
        }
    }
    for (ssf_int k = 0; k < m * W; k++)
        if (!isfinite(l->state[k])) fail(l->run, SSF_BREAKDOWN, n - 1, 0);
}

static void write_draws(lanes *l, const observations *data, const ssf_draws *out, ssf_int first,
                        ssf_int count) {
    WITH_LANES(l->width, write_lanes, l, data, out, first, count);
}

/* Beta is drawn from its posterior, then everything else given beta. */
static ssf_status run_draws(const ssf_plan *plan, const ssf_series *y, const ssf_draws *out,
                            ssf_host *host, ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    tape tp = tape_take(&r, y);
    sampler s = sampler_take(&r, tp.n, out->n_draws, true);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    tape_record(&tp);
    diffuse_part *d = &tp.filter.diffuse;
    if (d->rank < d->count) fail(&r, SSF_UNIDENTIFIED, 0, 0);
    sampler_start(&s, plan->P_start, d->count);
    for (ssf_int first = 0; first < out->n_draws && r.status == SSF_OK; first += s.lanes.width) {
        ssf_int count = fewer(s.lanes.width, out->n_draws - first);
        sample_noise(&s, first, count);
        for (ssf_int lane = 0; lane < count; lane++) {
            const double *z = s.normals + (s.per_draw - d->count) * s.lanes.width + lane;
            for (ssf_int i = 0; i < d->count; i++)
                d->x[i] = d->theta[i] + sqrt(d->w[i]) * z[i * s.lanes.width];
            lanes_use_data(&s.lanes, lane);
            lanes_add_beta(&s.lanes, lane, d, d->x);
        }
        lanes_forward(&s.lanes, &tp);
        lanes_backward(&s.lanes, &tp);
        write_draws(&s.lanes, &tp.filter.data, out, first, count);
    }
    return r.status;
}

static ssf_status run_simulation(const ssf_plan *plan, ssf_int n, const ssf_draws *out,
                                 ssf_host *host, ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    observations no_data = observations_take(&host->arena, plan, &(ssf_series){0});
    sampler s = sampler_take(&r, n, out->n_draws, false);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    lanes *l = &s.lanes;
    sampler_start(&s, plan->P0, 0);
    for (ssf_int first = 0; first < out->n_draws && r.status == SSF_OK; first += l->width) {
        ssf_int count = fewer(l->width, out->n_draws - first);
        sample_noise(&s, first, count);
        for (ssf_int lane = 0; lane < count; lane++) l->weight[lane] = 1;
        add_outer(l->state, plan->m, l->width, 1, plan->a0, l->weight);
        write_draws(l, &no_data, out, first, count);
    }
    return r.status;
}

#endif
