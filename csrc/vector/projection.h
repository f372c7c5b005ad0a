/* A filter step for many series on a few states, which stores no gains. With S = Z'H^-1 Z = R'R
 * over the series seen, and their errors v = y - c - Z a:
 *
 *     b = S^-1 Z'H^-1 v        the least squares estimate of the state's error
 *     R b                      replaces all series by `size` series with unit noise
 *
 * The residual v - Z b only adds to the sum of squares. The series are processed independently. */
#ifndef SSF_PROJECTION_H
#define SSF_PROJECTION_H

#include "filter.h"

#define FEWEST_SERIES_A_STATE 4

typedef struct {
    ssf_int width;        /* N in whole vectors; 0 if the plan is unsuitable */
    double *Z_transposed; /* (size, width) */
    double *scaled_Z;     /* (N, ld): each row over the root of its h */
    double *whole_S, *R;  /* (size, ld) */
    double *inverse_h, *log_h, *weight, *v, *weighted; /* (width) */
    double *b, *scaled_b;                              /* (ld) */
    double whole_log_h;
} projection;

/* Factor R in place. Fails where the series barely identify some state. */
static bool factor_projection(const ssf_plan *p, const projection *s) {
    for (ssf_int j = 0; j < p->size; j++) {
        double *row = s->R + j * p->ld;
        for (const double *above = s->R; above < row; above += p->ld)
            add_scaled(row, -above[j], above, p->ld);
        if (!(WIDE_VARIANCE * row[j] > s->whole_S[j * (p->ld + 1)])) return false;
        scale(row, 1 / sqrt(row[j]), row, p->ld);
    }
    return true;
}

static projection projection_take(filter *f) {
    const run *r = f->run;
    const ssf_plan *p = r->plan;
    const ssf_int N = p->N, size = p->size, ld = p->ld, width = whole_vectors(N);
    bool is_suitable = f->block && N >= FEWEST_SERIES_A_STATE * size && p->has_moderate_units &&
                       size == p->m && !p->Z_varies && !p->omega_varies;
    for (ssf_int i = 0; is_suitable && i < N; i++) is_suitable = p->table[p->h_offset + i] > 0;
    if (!is_suitable) return (projection){0};
    projection s = {width, take_doubles(&r->host->arena, size + 5, width),
                    .scaled_Z = take_doubles(&r->host->arena, N + 2 * size + 2, ld)};
    if (!arena_fits(&r->host->arena)) return (projection){0};
    s.whole_S = s.scaled_Z + N * ld, s.R = s.whole_S + size * ld;
    s.b = s.R + size * ld, s.scaled_b = s.b + ld;
    s.inverse_h = s.Z_transposed + size * width, s.log_h = s.inverse_h + width;
    s.weight = s.log_h + width, s.v = s.weight + width, s.weighted = s.v + width;
    for (ssf_int i = 0; i < N; i++) {
        double h = p->table[p->h_offset + i], root = sqrt(h), *scaled = s.scaled_Z + i * ld;
        const double *z = row_of(&p->Z, p->table, i).value;
        s.inverse_h[i] = 1 / h, s.whole_log_h += s.log_h[i] = log(h);
        for (ssf_int j = 0; j < size; j++)
            scaled[j] = (s.Z_transposed[j * width + i] = z[j]) / root;
        add_outer(s.whole_S, size, ld, 1, scaled, scaled);
    }
    copy(s.R, s.whole_S, size * ld);
    return factor_projection(p, &s) ? s : (projection){0};
}

/* v -= Z x, and weighted = H^-1 v. */
static void subtract_fitted(const run *r, const projection *s, const double *x) {
    combine(s->weighted, full_row(r, x, r->plan->size), s->Z_transposed, s->width, s->width);
    for (ssf_int i = 0; i < s->width; i += 4) {
        vec v = vec_sub(vec_load(s->v + i), vec_load(s->weighted + i));
        vec_store(s->v + i, v);
        vec_store(s->weighted + i, vec_mul(v, vec_load(s->weight + i)));
    }
}

/* Solve R'(scaled_b) = Z'H^-1 v, and R b = scaled_b. */
static void solve_projection(const ssf_plan *p, const projection *s) {
    for (ssf_int j = 0; j < p->size; j++) {
        double sum = dot(s->Z_transposed + j * s->width, s->weighted, s->width);
        for (ssf_int k = 0; k < j; k++) sum -= s->R[k * p->ld + j] * s->scaled_b[k];
        s->scaled_b[j] = sum / s->R[j * (p->ld + 1)];
    }
    for (ssf_int j = p->size - 1; j >= 0; j--) {
        double sum = s->scaled_b[j];
        for (ssf_int k = j + 1; k < p->size; k++) sum -= s->R[j * p->ld + k] * s->b[k];
        s->b[j] = sum / s->R[j * (p->ld + 1)];
    }
}

/* Take in the rows of R. b becomes the change in a. */
static void observe_projected(filter *f, const projection *s) {
    const run *r = f->run;
    const ssf_int size = r->plan->size, ld = r->plan->ld;
    covariance *c = &f->cov;
    clear(s->b, ld);
    for (ssf_int j = 0; j < size; j++) {
        sparse_row z = {r->plan->iota + j, s->R + j * (ld + 1), size - j};
        combine(c->M, z, c->P, ld, ld);
        double F = 1 + sparse_dot(z, c->M), v = s->scaled_b[j] - sparse_dot(z, s->b);
        add_scaled(s->b, v / F, c->M, ld);
        add_innovation(&f->sums, v, F);
        scale(c->u, 1 / sqrt(F), c->M, ld);
        add_outer(c->P, size, ld, -1, c->u, c->u);
    }
    add_scaled(f->a, 1, s->b, ld);
}

/* As filter_step, which it calls for the times that need the general update. */
static bool projected_step(filter *f, const projection *s, ssf_int t) {
    run *r = f->run;
    const ssf_plan *p = r->plan;
    const ssf_int N = p->N, size = p->size, ld = p->ld;
    ssf_int count = N;
    double log_h = s->whole_log_h, explained = 0;
    for (ssf_int j = 0; j < size; j++)
        explained += s->whole_S[j * (ld + 1)] * f->cov.P[j * (ld + 1)];
    if (!(explained < WIDE_VARIANCE)) return filter_step(f, t);
    set_time(r, t);
    const observations data = f->data;
    const double *intercepts = delta_now(r) + p->m;
    copy(s->R, s->whole_S, size * ld);
    copy(s->weight, s->inverse_h, N);
    for (ssf_int i = 0; i < N; i++) {
        if (isfinite(s->v[i] = observed(&data, t, i) - intercepts[i])) continue;
        if (!isnan(observed(&data, t, i))) return filter_step(f, t);
        add_outer(s->R, size, ld, -1, s->scaled_Z + i * ld, s->scaled_Z + i * ld);
        s->v[i] = s->weight[i] = 0, log_h -= s->log_h[i], count--;
    }
    if (!proceed(r, N * ld) || !factor_projection(p, s)) return filter_step(f, t);
    subtract_fitted(r, s, f->a);
    solve_projection(p, s);
    subtract_fitted(r, s, s->b);
    f->sums.sum_squares += dot(s->v, s->weighted, s->width);
    f->sums.log_det += log_h, f->sums.count += count - size;
    observe_projected(f, s);
    filter_advance(f);
    return count == N;
}

#endif
