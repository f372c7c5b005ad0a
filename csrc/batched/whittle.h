/* Whittle's likelihood in lanes, four frequencies at a time. With u on the damped circle,
 * an ARMA block adds |ma(u)|^2 / |ar(u)|^2 to the spectrum. A pair of states adds its
 * autocovariances' own sum, 2 Re(top(u) / ar(u)) - var, which keeps the area of a peak that is too
 * narrow to see. */
#ifndef SSF_WHITTLE_H
#define SSF_WHITTLE_H

#include "first_state.h"
#include "spectrum.h"

typedef struct {
    vec *coefficients;
    ssf_int *lags, count;
} polynomial;

/* It adds factor * (|top|^2 or Re(top ar*)) / |ar|^2 + offset. The terms of lag 0 are `first`
 * and 1. */
typedef struct {
    polynomial top, ar;
    vec first, factor, offset;
} block_spectrum;

typedef struct {
    const ssf_working_form *form;
    const spectrum *spectrum;
    vec *monomials;
    block_spectrum *blocks;
} whittle;

static void add_coefficient(polynomial *p, ssf_int lag, vec value, double damping) {
    p->lags[p->count] = lag;
    p->coefficients[p->count++] =
        vec_mul(value, vec_all(lag == 1 ? damping : pow(damping, (double)lag)));
}

/* The noise of an ARMA block has rank one, so its first column is the MA polynomial. */
static void read_arma_block(const stationary_block *b, const vec *cells, double damping,
                            block_spectrum *out) {
    out->factor = cells[b->Q[0]], out->first = vec_all(1), out->offset = vec_all(0);
    vec inverse = vec_div(vec_all(1), vec_add(out->factor, vec_all(DBL_MIN)));
    for (ssf_int j = 0; j < b->count; j++) {
        ssf_int ma = b->Q[j * b->count], ar = b->T[j * b->count];
        if (ma && j > 0) add_coefficient(&out->top, j, vec_mul(cells[ma], inverse), damping);
        if (ar) add_coefficient(&out->ar, j + 1, vec_negative(cells[ar]), damping);
    }
}

static void read_pair(const stationary_block *b, const vec *cells, double damping, const vec *P,
                      block_spectrum *out) {
    const vec T[] = {cells[b->T[0]], cells[b->T[1]], cells[b->T[2]], cells[b->T[3]]};
    out->first = P[0], out->factor = vec_all(2), out->offset = vec_negative(P[0]);
    add_coefficient(&out->top, 1, vec_sub(vec_mul(T[1], P[2]), vec_mul(T[3], P[0])), damping);
    add_coefficient(&out->ar, 1, vec_negative(vec_add(T[0], T[3])), damping);
    add_coefficient(&out->ar, 2, vec_sub(vec_mul(T[0], T[3]), vec_mul(T[1], T[2])), damping);
}

/* Add the real and imaginary parts at the frequencies from j on. */
ALWAYS_INLINE void add_values(const polynomial *p, const fourier *f, ssf_int j, vec *real,
                              vec *imaginary) {
    for (ssf_int k = 0; k < p->count; k++) {
        vec coefficient = p->coefficients[k];
        ssf_int lag = p->lags[k], at = j * lag;
        for (int i = 0; i < 4; i++, at += lag) {
            const double *point = f->circle + 2 * (at & (f->size - 1));
            real[i] = vec_mul_add(coefficient, vec_all(point[0]), real[i]);
            imaginary[i] = vec_mul_add(coefficient, vec_all(point[1]), imaginary[i]);
        }
    }
}

/* Invert four numbers by one division. Returns their product. */
ALWAYS_INLINE vec invert_four(vec *x) {
    vec low = vec_mul(x[0], x[1]), high = vec_mul(x[2], x[3]), product = vec_mul(low, high);
    vec inverse = vec_div(vec_all(1), product);
    vec over_low = vec_mul(inverse, high), over_high = vec_mul(inverse, low), first = x[0],
        third = x[2];
    x[0] = vec_mul(over_low, x[1]), x[1] = vec_mul(over_low, first);
    x[2] = vec_mul(over_high, x[3]), x[3] = vec_mul(over_high, third);
    return product;
}

ALWAYS_INLINE void add_block(const block_spectrum *b, bool is_arma, const fourier *fft, ssf_int j,
                             const double *gains, vec *f) {
    vec top[2][4], ar[2][4], square[4];
    for (int i = 0; i < 4; i++)
        top[0][i] = b->first, ar[0][i] = vec_all(1), top[1][i] = ar[1][i] = vec_all(0);
    add_values(&b->top, fft, j, top[0], top[1]);
    add_values(&b->ar, fft, j, ar[0], ar[1]);
    for (int i = 0; i < 4; i++)
        square[i] = vec_mul_add(ar[0][i], ar[0][i], vec_mul(ar[1][i], ar[1][i]));
    invert_four(square);
    for (int i = 0; i < 4; i++) {
        vec real = is_arma ? top[0][i] : ar[0][i], imaginary = is_arma ? top[1][i] : ar[1][i];
        vec above = vec_mul(vec_mul_add(top[0][i], real, vec_mul(top[1][i], imaginary)), square[i]);
        f[i] = vec_mul_add(vec_mul_add(above, b->factor, b->offset), vec_all(gains[i]), f[i]);
    }
}

/* f at the frequencies from j on. */
ALWAYS_INLINE void write_four(const whittle *w, ssf_int j, vec *f) {
    const spectrum *s = w->spectrum;
    const ssf_int count = count_frequencies(&s->fourier);
    for (int i = 0; i < 4; i++) f[i] = vec_all(0);
    for (ssf_int k = 0; k < s->n_monomials; k++)
        for (int i = 0; i < 4; i++)
            f[i] = vec_mul_add(w->monomials[k], vec_all(s->shapes[k * count + j + i]), f[i]);
    for (ssf_int k = 0; k < w->form->model.n_stationary; k++) {
        const double *gains = s->gains + k * count + j;
        if (w->form->blocks[k].n_ar >= 0)
            add_block(w->blocks + k, true, &s->fourier, j, gains, f);
        else
            add_block(w->blocks + k, false, &s->fourier, j, gains, f);
    }
}

/* Frequency 0 is left out. Products are of f over that at the highest frequency, and go to the
 * logarithm soonest at the lowest, where a trend makes them large. */
static void sum_over_frequencies(const whittle *w, parameter_lanes *q, double *first_lane) {
    const spectrum *s = w->spectrum;
    const ssf_int count = count_frequencies(&s->fourier) - 1;
    likelihood det[LANES];
    for (int lane = 0; lane < LANES; lane++) det[lane] = (likelihood){.pending = 1};
    vec squares = vec_all(0), product = vec_all(1), inverse_unit = product, negative = squares,
        f[4];
    double each[LANES], sums[LANES], units[LANES];
    for (ssf_int j = count - 3; j > 0; j -= 4) {
        write_four(w, j, f);
        for (int i = 0; first_lane && i < 4; i++)
            vec_store(each, f[i]), first_lane[j + i] = each[0];
        if (j == count - 3) inverse_unit = vec_div(vec_all(1), f[0]);
        for (int i = 0; i < 4; i++) f[i] = vec_mul(f[i], inverse_unit);
        vec four = invert_four(f);
        for (int i = 0; i < 4; i++)
            squares = vec_mul_add(f[i], vec_all(s->estimate[j + i]), squares);
        product = vec_mul(product, four);
        negative = vec_add(negative, if_negative(four));
        if (j % (j < 4 * STEPS_PER_LOOK ? 4 : STEPS_PER_LOOK) == 1)
            add_logs(det, product), product = vec_all(1);
    }
    if (first_lane) first_lane[0] = first_lane[1];
    vec_store(each, negative), vec_store(sums, vec_mul(squares, inverse_unit)),
        vec_store(units, inverse_unit);
    for (int lane = 0; lane < q->count; lane++) {
        double mean_log =
            (det[lane].log_det + log(det[lane].pending)) / (double)count - log(units[lane]);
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
    vec *cells = take_lanes(arena, form->n_cells + s->n_monomials + n_blocks * room);
    block_spectrum *blocks =
        (block_spectrum *)take_lanes(arena, n_blocks * (ssf_int)(sizeof *blocks / sizeof(vec) + 1));
    vec *factors = take_lanes(arena, 1 + 3 * form->model.n_parameters +
                                         stationary_scratch(form->largest_block));
    ssf_int *lags = take_ints(arena, n_blocks * room);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    vec *monomials = cells + form->n_cells, *coefficients = monomials + s->n_monomials;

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
    sum_over_frequencies(&(whittle){form, s, monomials, blocks}, q, first_lane);
    return arena_release(arena, kept, SSF_OK);
}

#endif
