/* Smoothing with beta folded in early, so that only the first steps need a column for each
 * coefficient. The later steps are the textbook's. At the time of the fold, with X X' the variance
 * that it added and C = I - X'N X, the later steps give the first steps this update:
 *
 *     standardised beta has the mean X'r and the variance C,    N given beta = N + N X C^-1 X'N. */
#ifndef SSF_FOLDING_H
#define SSF_FOLDING_H

#include "mean_smoother.h"
#include "variances.h"

typedef struct {
    double *r, *spare, *e; /* (ld + 4), (ld + 4), (N) */
    double *C, *NX;        /* (n_beta, n_beta), (n_beta, ld) */
} later_steps;

static later_steps later_steps_take(const ssf_plan *p, ssf_arena *arena) {
    later_steps s;
    s.r = take_doubles(arena, 1, p->ld + 4);
    s.spare = take_doubles(arena, 1, p->ld + 4);
    s.e = take_doubles(arena, 1, p->N);
    s.C = take_unset_doubles(arena, p->n_beta, p->n_beta);
    s.NX = take_unset_doubles(arena, p->n_beta, p->ld);
    return s;
}

/* Call after variance_step, which loads P. */
ALWAYS_INLINE void mean_step(later_steps *s, const variance_pass *v, ssf_int t, const ssf_int ld) {
    const tape *tp = v->info.tape;
    run *r = tp->filter.run;
    const ssf_plan *p = r->plan;
    const observations *data = &tp->filter.data;
    ssf_int m = p->m, N = p->N;
    double *state = v->out->state.mean + t * m, *noise = v->out->disturbance.mean + t * (m + N);
    const double *delta = delta_now(r), *filtered = tp->filtered_mean + t * ld;
    for (ssf_int q = 0; q < p->n_noisy && p->noisy[q] < m; q++)
        noise[p->noisy[q]] = sparse_dot(row_now(r, &p->Q, p->noisy[q]), s->r);
    move_back(r, s->spare, s->r, ld);
    swap_buffers(&s->r, &s->spare);
    const ssf_int *elements = v->elements, *copies = v->copies;
    for (ssf_int k = v->n_forms, j; k < p->size; k++)
        j = elements[k], state[j] = state[m + copies[j]] - delta[copies[j]];
    for (ssf_int k = 0; k < v->n_forms; k++) {
        ssf_int j = elements[k];
        double mean = filtered[j] + dot(v->info.P + j * ld, s->r, ld);
        if (j < m)
            state[j] = mean + data->state_origin[j];
        else
            noise[p->carried[j - m]] = mean;
    }
    for (ssf_int i = 0; i < N; i++)
        v->out->signal.mean[t * N + i] =
            delta[m + i] + sparse_dot(row_now(r, &p->signal, i), state);
    back_through_values(r, s->r, recorded_gain(tp, t, 0), tp->F + t * N, tp->v + t * N, s->e, ld);
    for (ssf_int i = 0; i < N; i++)
        if (p->slot[m + i] < 0) noise[m + i] = h_now(r, i) * s->e[i];
}

/* Update beta's triangular system with the later values, and condition N on beta. Returns false if
 * the later values carry so much more information on beta than the first that the variances have
 * lost digits. */
static bool unfold(later_steps *s, information *in) {
    filter *f = &in->tape->filter;
    const ssf_plan *p = f->run->plan;
    diffuse_part *d = &f->diffuse;
    ssf_int k = d->count = d->rank = p->n_beta, ld = p->ld;
    multiply(f->run, (product){s->NX, f->folded, in->N, k, p->size, ld, ld, WHOLE, NULL});
    for (ssf_int i = 0; i < k; i++) {
        d->theta[i] += sqrt(d->w[i]) * dot(f->folded + i * ld, s->r, ld);
        for (ssf_int j = 0; j <= i; j++)
            s->C[i * k + j] = (i == j) - dot(f->folded + i * ld, s->NX + j * ld, ld);
    }
    for (ssf_int last = k - 1; last >= 0 && proceed(f->run, k * ld); last--) {
        const double *row = s->C + last * k;
        double *NX = s->NX + last * ld, pivot = row[last];
        if (!(pivot > LEAST_LEFT_OF_BETA)) return false;
        for (ssf_int i = 0; i < last; i++) {
            double share = row[i] / pivot, in_units = share * sqrt(d->w[i]) / sqrt(d->w[last]);
            for (ssf_int j = 0; j <= i; j++) s->C[i * k + j] -= share * row[j];
            add_scaled(s->NX + i * ld, -share, NX, ld);
            add_scaled(d->U + i * d->width, -in_units, d->U + last * d->width, d->width);
            d->U[i * d->width + last] -= in_units;
            d->theta[i] -= in_units * d->theta[last];
        }
        d->w[last] *= pivot;
        scale(NX, 1 / sqrt(pivot), NX, ld);
        add_outer(in->N, p->size, ld, 1, NX, NX);
    }
    return true;
}

#endif
