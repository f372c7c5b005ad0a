/* Whittle's likelihood in lanes, a stretch of frequencies at a time. With u on the damped circle,
 * an ARMA block adds |ma(u)|^2 / |ar(u)|^2 to the spectrum. A pair of states adds its
 * autocovariances' own sum, 2 Re(top(u) / ar(u)) - var, which keeps the area of a peak that is too
 * narrow to see. */
#ifndef SSF_WHITTLE_H
#define SSF_WHITTLE_H

#include "first_state.h"
#include "spectrum.h"

#define STRETCH 8 /* a product of this many f, each over a typical one, stays in range */

typedef struct {
    vec *coefficients;
    ssf_int *lags, count;
} polynomial;

typedef struct {
    polynomial top, ar;
    vec factor, variance;
} block_spectrum;

static void add_coefficient(polynomial *p, ssf_int lag, vec value, double damping) {
    p->lags[p->count] = lag;
    p->coefficients[p->count++] = vec_mul(value, vec_all(pow(damping, (double)lag)));
}

/* The noise of an ARMA block has rank one, so its first column is the MA polynomial. */
static void read_arma_block(const stationary_block *b, const vec *cells, double damping,
                            block_spectrum *out) {
    for (ssf_int j = 0; j < b->count; j++) {
        ssf_int ma = b->Q[j * b->count], ar = b->T[j * b->count];
        if (ma) add_coefficient(&out->top, j, cells[ma], damping);
        if (ar) add_coefficient(&out->ar, j + 1, vec_negative(cells[ar]), damping);
    }
    out->factor = vec_div(vec_all(1), vec_add(cells[b->Q[0]], vec_all(DBL_MIN)));
}

static void read_pair(const stationary_block *b, const vec *cells, double damping, const vec *P,
                      block_spectrum *out) {
    const vec T[] = {cells[b->T[0]], cells[b->T[1]], cells[b->T[2]], cells[b->T[3]]};
    add_coefficient(&out->top, 0, out->variance = P[0], damping);
    add_coefficient(&out->top, 1, vec_sub(vec_mul(T[1], P[2]), vec_mul(T[3], P[0])), damping);
    add_coefficient(&out->ar, 1, vec_negative(vec_add(T[0], T[3])), damping);
    add_coefficient(&out->ar, 2, vec_sub(vec_mul(T[0], T[3]), vec_mul(T[1], T[2])), damping);
}

/* The real and imaginary parts at frequency j, added to `real`. */
ALWAYS_INLINE void evaluate_at(const polynomial *p, const fourier *f, ssf_int j, vec *real,
                               vec *imaginary) {
    for (ssf_int k = 0; k < p->count; k++) {
        const double *point = f->circle + 2 * (j * p->lags[k] & (f->size - 1));
        *real = vec_mul_add(p->coefficients[k], vec_all(point[0]), *real);
        *imaginary = vec_mul_add(p->coefficients[k], vec_all(point[1]), *imaginary);
    }
}

ALWAYS_INLINE vec block_at(const block_spectrum *b, bool is_arma, const fourier *f, ssf_int j) {
    vec top[2] = {vec_all(0), vec_all(0)}, ar[2] = {vec_all(1), vec_all(0)};
    evaluate_at(&b->top, f, j, top, top + 1);
    evaluate_at(&b->ar, f, j, ar, ar + 1);
    vec square = vec_mul_add(ar[0], ar[0], vec_mul(ar[1], ar[1]));
    if (is_arma)
        return vec_div(vec_mul_add(vec_mul(top[0], b->factor), top[0],
                                   vec_mul(vec_mul(top[1], b->factor), top[1])),
                       square);
    vec half = vec_div(vec_mul_add(top[0], ar[0], vec_mul(top[1], ar[1])), square);
    return vec_sub(vec_add(half, half), b->variance);
}

static void sum_over_frequencies(const ssf_working_form *form, const spectrum *s,
                                 const vec *monomials, const block_spectrum *blocks,
                                 parameter_lanes *q, double *first_lane) {
    const ssf_int count = count_frequencies(&s->fourier);
    likelihood det[LANES];
    for (int lane = 0; lane < LANES; lane++) det[lane] = (likelihood){.pending = 1};
    vec squares = vec_all(0), product = vec_all(1), unit = product, negative = squares;
    double each[LANES], sums[LANES], units[LANES];
    for (ssf_int j = count - 1; j >= 0; j--) {
        vec f = vec_all(0);
        for (ssf_int k = 0; k < s->n_monomials; k++)
            f = vec_mul_add(monomials[k], vec_all(s->shapes[k * count + j]), f);
        for (ssf_int k = 0; k < form->model.n_stationary; k++)
            f = vec_mul_add(block_at(blocks + k, form->blocks[k].n_ar >= 0, &s->fourier, j),
                            vec_all(s->gains[k * count + j]), f);
        if (first_lane) vec_store(each, f), first_lane[j] = each[0];
        if (j == count - 1) unit = f;
        vec inverse = vec_div(vec_all(1), f);
        squares = vec_mul_add(inverse, vec_all(s->estimate[j]), squares);
        product = vec_mul(product, vec_mul(inverse, unit));
        negative = vec_add(negative, if_negative(f));
        if (j % STRETCH == 0) add_logs(det, product), product = vec_all(1);
    }
    vec_store(each, negative), vec_store(sums, squares), vec_store(units, unit);
    for (int lane = 0; lane < q->count; lane++) {
        double mean_log =
            log(units[lane]) - (det[lane].log_det + log(det[lane].pending)) / (double)count;
        bool is_valid = each[lane] == 0 && isfinite(mean_log + sums[lane]);
        q->found[lane] = (totals){mean_log * (double)s->count, sums[lane] / (double)count,
                                  is_valid ? s->count : -1};
    }
}

static ssf_status run_whittle(const ssf_working_form *form, const spectrum *s, parameter_lanes *q,
                              double *first_lane, ssf_host *host) {
    ssf_arena *arena = &host->arena;
    size_t kept = arena->used;
    ssf_int n_blocks = form->model.n_stationary, room = 2 * form->largest_block + 2;
    vec *cells = take_lanes(arena, form->n_cells + s->n_monomials + n_blocks * (room + 4));
    vec *factors = take_lanes(arena, 1 + 3 * form->model.n_parameters +
                                         stationary_scratch(form->largest_block));
    ssf_int *lags = take_ints(arena, n_blocks * room);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    vec *monomials = cells + form->n_cells, *coefficients = monomials + s->n_monomials;
    block_spectrum *blocks =
        (block_spectrum *)(coefficients + n_blocks * room); /* each within four */

    write_cells(form, q, factors, cells);
    for (ssf_int k = 0; k < s->n_monomials; k++)
        monomials[k] = times_factors(1, s->factors[k], factors);
    for (ssf_int k = 0; k < n_blocks; k++, coefficients += room, lags += room) {
        const stationary_block *b = form->blocks + k;
        blocks[k].top = (polynomial){coefficients, lags, 0};
        blocks[k].ar = (polynomial){coefficients + room / 2, lags + room / 2, 0};
        if (b->n_ar < 0) {
            write_stationary_covariance(b, cells, factors);
            read_pair(b, cells, s->damping, factors, blocks + k);
        } else {
            read_arma_block(b, cells, s->damping, blocks + k);
        }
    }
    sum_over_frequencies(form, s, monomials, blocks, q, first_lane);
    return arena_release(arena, kept, SSF_OK);
}

#endif
