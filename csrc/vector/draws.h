/* Draws from the system, with or without data, one per lane.
 *
 * Each draw takes its own consecutive run of the host's normal numbers, so the first k draws are
 * the same however many are asked for. */
#ifndef SSF_DRAWS_H
#define SSF_DRAWS_H

#include "lanes.h"

typedef struct {
    lanes lanes;
    double *normals;                 /* (lanes, per_draw) */
    double *start_root, *noise_root; /* (rank, k), with root' root the covariance */
    ssf_int start_rank, noise_rank;
    ssf_int per_step, per_draw; /* normals */
    double *matrix, *vector;    /* scratch for the factorisations */
} sampler;

static sampler sampler_take(run *r, ssf_int n, ssf_int n_draws, bool smoothing) {
    const ssf_plan *p = r->plan;
    ssf_arena *arena = &r->host->arena;
    ssf_int most = p->m > p->n_noisy ? p->m : p->n_noisy;
    sampler s = {.lanes = lanes_take(r, n, n_draws, smoothing)};
    s.normals = take_doubles(arena, n + 2 * p->m / (p->n_noisy + 1) + 1,
                             (p->n_noisy + 1) * fewer(n_draws, MAX_LANES));
    s.start_root = take_doubles(arena, p->m, p->m);
    s.noise_root = take_doubles(arena, p->n_noisy, p->n_noisy);
    s.matrix = take_doubles(arena, most, most);
    s.vector = take_doubles(arena, 1, most);
    return s;
}

static void factor_noise(sampler *s) {
    run *r = s->lanes.run;
    ssf_int k = r->plan->n_noisy;
    ssf_gather_noise(r->plan, r->table, 0, s->matrix);
    s->noise_rank = ssf_psd_factor(k, s->matrix, NEGLIGIBLE_VARIANCE, s->noise_root, s->vector);
    proceed(r, k * k * s->noise_rank);
}

/* A draw's normals are: start_rank for alpha[0], per_step for each u[t], then `n_extra`. */
static void sampler_start(sampler *s, const double *start_cov, ssf_int n_extra) {
    const ssf_plan *p = s->lanes.run->plan;
    copy(s->matrix, start_cov, p->m * p->m);
    s->start_rank = ssf_psd_factor(p->m, s->matrix, NEGLIGIBLE_VARIANCE, s->start_root, s->vector);
    if (!p->omega_varies) factor_noise(s);
    s->per_step = p->omega_varies ? p->n_noisy : s->noise_rank;
    s->per_draw = s->start_rank + s->lanes.n * s->per_step + n_extra;
}

/* out (k, lanes) = root' times the normals from position `at` of each of `count` draws */
ALWAYS_INLINE void correlate(const sampler *s, double *out, const double *root, ssf_int rank,
                             ssf_int k, ssf_int at, ssf_int count) {
    ssf_int W = s->lanes.width;
    double z[MAX_LANES] = {0};
    clear(out, k * W);
    for (ssf_int e = 0; e < rank; e++) {
        for (ssf_int lane = 0; lane < count; lane++)
            z[lane] = s->normals[lane * s->per_draw + at + e];
        for (ssf_int j = 0; j < k; j++)
            if (root[e * k + j] != 0) add_scaled(out + j * W, root[e * k + j], z, W);
    }
}

/* Fill `count` lanes with a start of mean zero and disturbances for all times. */
static void sample_noise(sampler *s, ssf_int count) {
    lanes *l = &s->lanes;
    run *r = l->run;
    const ssf_plan *p = r->plan;
    const ssf_int batch = 1 << 20;
    for (ssf_int lane = 0, all = s->per_draw; lane < count; lane++)
        for (ssf_int at = 0; at < all && proceed(r, 10 * fewer(batch, all)); at += batch)
            if (r->host->fill_normal(r->host->user, s->normals + lane * all + at,
                                     fewer(batch, all - at), at == 0))
                r->status = SSF_INTERRUPTED;
    lanes_reset(l);
    correlate(s, l->state, s->start_root, s->start_rank, p->m, 0, count);
    for (ssf_int t = 0; t < l->n && proceed(r, p->n_noisy * p->n_noisy * l->width); t++) {
        if (p->omega_varies) {
            set_time(r, t);
            factor_noise(s);
        }
        correlate(s, noise_at(l, t), s->noise_root, s->noise_rank, p->n_noisy,
                  s->start_rank + t * s->per_step, count);
    }
}

/* Write values (k, lanes) + origin to rows of `out` that lie `stride` apart, one per lane. */
ALWAYS_INLINE void scatter_lanes(double *out, ssf_int stride, const double *values,
                                 const double *origin, ssf_int k, ssf_int width, ssf_int count) {
    for (ssf_int lane = 0; lane < count; lane += 4) {
        ssf_int j = 0, n_lanes = fewer(4, count - lane);
        for (; n_lanes == 4 && j + 4 <= k; j += 4) {
            vec block[4], shift = vec_load(origin + j);
            for (int e = 0; e < 4; e++) block[e] = vec_load(values + (j + e) * width + lane);
            vec_transpose(block);
            for (int e = 0; e < 4; e++)
                vec_store(out + (lane + e) * stride + j, vec_add(block[e], shift));
        }
        for (; j < k; j++)
            for (ssf_int e = lane; e < lane + n_lanes; e++)
                out[e * stride + j] = values[j * width + e] + origin[j];
    }
}

static void write_draws(lanes *l, const observations *data, const ssf_draws *out, ssf_int first,
                        ssf_int count) {
    const ssf_plan *p = l->run->plan;
    ssf_int m = p->m, N = p->N, n = l->n, W = l->width;
    for (ssf_int t = 0; t < n && lanes_proceed(l); t++) {
        ssf_int row = first * n + t;
        /* Each lane writes its own stream: more than the processor follows by itself. */
        for (ssf_int lane = 0; out->state && t + 4 < n && lane < count; lane++)
            for (ssf_int j = 0; j < fewer(m, 32); j += 8)
                PREFETCH(out->state + (row + lane * n + 4) * m + j);
        lanes_visit(l, t);
        if (out->state)
            scatter_lanes(out->state + row * m, n * m, l->state, data->state_origin, m, W, count);
        if (out->signal)
            scatter_lanes(out->signal + row * N, n * N, l->signal, data->series_origin, N, W,
                          count);
        for (ssf_int lane = 0; out->disturbance && lane < count; lane++) {
            double *u = out->disturbance + (row + lane * n) * (m + N);
            clear(u, m + N);
            for (ssf_int q = 0; q < p->n_noisy; q++) u[p->noisy[q]] = noise_at(l, t)[q * W + lane];
        }
    }
    for (ssf_int k = 0; k < m * W; k++)
        if (!isfinite(l->state[k])) fail(l->run, SSF_BREAKDOWN, n - 1, 0);
}

/* Beta comes from its posterior, then everything else given beta. */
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
        sample_noise(&s, count);
        for (ssf_int lane = 0; lane < count; lane++) {
            const double *z = s.normals + (lane + 1) * s.per_draw - d->count;
            for (ssf_int i = 0; i < d->count; i++) d->x[i] = d->theta[i] + sqrt(d->w[i]) * z[i];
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
        sample_noise(&s, count);
        for (ssf_int lane = 0; lane < count; lane++) l->weight[lane] = 1;
        add_outer(l->state, plan->m, l->width, 1, plan->a0, l->weight);
        write_draws(l, &no_data, out, first, count);
    }
    return r.status;
}

#endif
