/* Whittle's likelihood in lanes, four frequencies at a time. With u on the damped circle, an ARMA
 * block adds |ma(u)|^2 / |ar(u)|^2 to the spectrum. A pair of states adds the Fourier sum of its
 * autocovariances, 2 Re(ma(u) / ar(u)) - var, where ma is the numerator of that sum. This keeps the
 * area of a peak that is too narrow to resolve. */
#ifndef SSF_WHITTLE_H
#define SSF_WHITTLE_H

#include "first_state.h"
#include "spectrum.h"

typedef struct {
    vec *coefficients;
    ssf_int *lags, count;
} polynomial;

/* With c and s the cosine and sine of a frequency, a polynomial of degree two over its middle power
 * of u is  slope c + level + i sine_weight s. */
typedef struct {
    vec slope, level, sine_weight;
} quadratic;

/* A block adds factor * (|ma|^2 or Re(ma ar*)) / |ar|^2 + offset. The terms of lag 0 are `first`
 * and 1. */
typedef struct {
    polynomial ma, ar;
    vec first, factor, offset;
    quadratic low_ma,
        /* If `is_low`, the same polynomials as quadratics, with `sine_weight` times that of ma or
         * of ar. */
        low_ar;
    bool is_arma, is_low;
} block_spectrum;

typedef struct {
    const ssf_working_form *form;
    const spectrum *spectrum;
    vec *monomials;
    block_spectrum *blocks;
} whittle;

static void add_coefficient(polynomial *p, ssf_int lag, vec value, double damping) {
    p->lags[p->count] = lag;
    p->coefficients[p->count++] = vec_mul(value, vec_all(lag == 1   ? damping
                                                         : lag == 2 ? damping * damping
                                                                    : pow(damping, (double)lag)));
}

/* The noise of an ARMA block has rank one, so its first column is the MA polynomial. */
static void read_arma_block(const stationary_block *b, const vec *cells, double damping,
                            block_spectrum *out) {
    out->factor = cells[b->Q[0]], out->first = vec_all(1), out->offset = vec_all(0);
    vec inverse = vec_div(vec_all(1), vec_add(out->factor, vec_all(DBL_MIN)));
    for (ssf_int j = 0; j < b->count; j++) {
        ssf_int ma = b->Q[j * b->count], ar = b->T[j * b->count];
        if (ma && j > 0) add_coefficient(&out->ma, j, vec_mul(cells[ma], inverse), damping);
        if (ar) add_coefficient(&out->ar, j + 1, vec_negative(cells[ar]), damping);
    }
}

static void read_pair(const stationary_block *b, const vec *cells, double damping, const vec *P,
                      block_spectrum *out) {
    const vec T[] = {cells[b->T[0]], cells[b->T[1]], cells[b->T[2]], cells[b->T[3]]};
    out->first = P[0], out->factor = vec_all(2), out->offset = vec_negative(P[0]);
    add_coefficient(&out->ma, 1, vec_sub(vec_mul(T[1], P[2]), vec_mul(T[3], P[0])), damping);
    add_coefficient(&out->ar, 1, vec_negative(vec_add(T[0], T[3])), damping);
    add_coefficient(&out->ar, 2, vec_sub(vec_mul(T[0], T[3]), vec_mul(T[1], T[2])), damping);
}

static quadratic as_quadratic(const polynomial *p, vec first) {
    vec terms[] = {first, vec_all(0), vec_all(0)};
    for (ssf_int k = 0; k < p->count; k++) terms[p->lags[k]] = p->coefficients[k];
    return (quadratic){vec_add(first, terms[2]), terms[1], vec_sub(first, terms[2])};
}

static void read_low_degrees(block_spectrum *b, ssf_int n_states) {
    if (!(b->is_low = n_states <= 2)) return;
    quadratic ma = as_quadratic(&b->ma, b->first), ar = as_quadratic(&b->ar, vec_all(1));
    ma.sine_weight = vec_mul(ma.sine_weight, b->is_arma ? ma.sine_weight : ar.sine_weight);
    ar.sine_weight = vec_mul(ar.sine_weight, ar.sine_weight);
    b->low_ma = ma, b->low_ar = ar;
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

/* Invert four numbers by one division. */
ALWAYS_INLINE void invert_four(vec *x) {
    vec low = vec_mul(x[0], x[1]), high = vec_mul(x[2], x[3]), product = vec_mul(low, high);
    vec inverse = vec_div(vec_all(1), product);
    vec over_low = vec_mul(inverse, high), over_high = vec_mul(inverse, low), first = x[0],
        third = x[2];
    x[0] = vec_mul(over_low, x[1]), x[1] = vec_mul(over_low, first);
    x[2] = vec_mul(over_high, x[3]), x[3] = vec_mul(over_high, third);
}

/* The numerators and denominators at the frequencies from j on. */
ALWAYS_INLINE void write_low_ratios(const block_spectrum *b, const bool is_arma, const spectrum *s,
                                    ssf_int j, vec *numerator, vec *denominator) {
    const quadratic ma = b->low_ma, ar = b->low_ar;
    for (int i = 0; i < 4; i++) {
        vec cosine = vec_all(s->fourier.circle[2 * (j + i)]),
            squared_sine = vec_all(s->squared_sines[j + i]);
        vec of_ma = vec_mul_add(ma.slope, cosine, ma.level),
            of_ar = vec_mul_add(ar.slope, cosine, ar.level);
        numerator[i] =
            vec_mul_add(of_ma, is_arma ? of_ma : of_ar, vec_mul(ma.sine_weight, squared_sine));
        denominator[i] = vec_mul_add(of_ar, of_ar, vec_mul(ar.sine_weight, squared_sine));
    }
}

ALWAYS_INLINE void write_arma_ratios(const block_spectrum *b, const fourier *fft, ssf_int j,
                                     vec *numerator, vec *denominator) {
    vec ma[2][4], ar[2][4];
    for (int i = 0; i < 4; i++) ma[0][i] = ar[0][i] = vec_all(1), ma[1][i] = ar[1][i] = vec_all(0);
    add_values(&b->ma, fft, j, ma[0], ma[1]);
    add_values(&b->ar, fft, j, ar[0], ar[1]);
    for (int i = 0; i < 4; i++) {
        numerator[i] = vec_mul_add(ma[0][i], ma[0][i], vec_mul(ma[1][i], ma[1][i]));
        denominator[i] = vec_mul_add(ar[0][i], ar[0][i], vec_mul(ar[1][i], ar[1][i]));
    }
}

/* f at four frequencies, as fractions, since divisions would take most of the time. */
typedef struct {
    vec numerator[4], denominator[4];
} fractions;

ALWAYS_INLINE void add_block(const block_spectrum *b, const spectrum *s, ssf_int j,
                             const double *gains, fractions *f) {
    vec numerator[4], denominator[4];
    if (!b->is_low)
        write_arma_ratios(b, &s->fourier, j, numerator, denominator);
    else if (b->is_arma)
        write_low_ratios(b, true, s, j, numerator, denominator);
    else
        write_low_ratios(b, false, s, j, numerator, denominator);
    for (int i = 0; i < 4; i++) {
        vec block_numerator =
            vec_mul_add(numerator[i], b->factor, vec_mul(denominator[i], b->offset));
        f->numerator[i] =
            vec_mul_add(block_numerator, vec_mul(f->denominator[i], vec_all(gains[i])),
                        vec_mul(f->numerator[i], denominator[i]));
        f->denominator[i] = vec_mul(f->denominator[i], denominator[i]);
    }
}

/* f at the frequencies from j on. */
ALWAYS_INLINE fractions four_values(const whittle *w, ssf_int j) {
    const spectrum *s = w->spectrum;
    const ssf_int count = count_frequencies(&s->fourier);
    fractions f;
    for (int i = 0; i < 4; i++) f.numerator[i] = vec_all(0), f.denominator[i] = vec_all(1);
    for (ssf_int k = 0; k < s->n_monomials; k++)
        for (int i = 0; i < 4; i++)
            f.numerator[i] =
                vec_mul_add(w->monomials[k], vec_all(s->shapes[k * count + j + i]), f.numerator[i]);
    for (ssf_int k = 0; k < w->form->model.n_stationary; k++)
        add_block(w->blocks + k, s, j, s->gains + k * count + j, &f);
    return f;
}

/* Frequency 0 is left out. The determinant multiplies the ratios f(highest frequency) / f. Its
 * logarithm is taken more often at the lowest frequencies, where a trend makes the ratios small. */
static void sum_over_frequencies(const whittle *w, parameter_lanes *q, double *first_lane) {
    const spectrum *s = w->spectrum;
    const ssf_int count = count_frequencies(&s->fourier) - 1;
    likelihood det[LANES];
    for (int lane = 0; lane < LANES; lane++) det[lane] = (likelihood){.pending = 1};
    vec squares = vec_all(0), product = vec_all(1), inverse_unit = product, negative = squares;
    double each[LANES], sums[LANES], units[LANES];
    for (ssf_int j = count - 3; j > 0; j -= 4) {
        fractions f = four_values(w, j);
        if (first_lane)
            for (int i = 0; i < 4; i++)
                vec_store(each, vec_div(f.numerator[i], f.denominator[i])),
                    first_lane[j + i] = each[0];
        if (j == count - 3) inverse_unit = vec_div(f.denominator[0], f.numerator[0]);
        vec inverse[4], terms = vec_all(0);
        for (int i = 0; i < 4; i++) inverse[i] = vec_mul(f.numerator[i], inverse_unit);
        invert_four(inverse);
        for (int i = 0; i < 4; i++) {
            inverse[i] = vec_mul(inverse[i], f.denominator[i]);
            terms = vec_mul_add(inverse[i], vec_all(s->estimate[j + i]), terms);
        }
        vec four = vec_mul(vec_mul(inverse[0], inverse[1]), vec_mul(inverse[2], inverse[3]));
        squares = vec_add(squares, terms), product = vec_mul(product, four);
        negative = vec_add(negative, if_negative(four));
        if (j % STEPS_PER_LOG == 1 || j < 4 * STEPS_PER_LOG)
            add_logs(det, product), product = vec_all(1);
    }
    if (first_lane) first_lane[0] = first_lane[1];
    vec_store(each, negative), vec_store(sums, vec_mul(squares, inverse_unit)),
        vec_store(units, inverse_unit);
    for (int lane = 0; lane < q->count; lane++) {
        double mean_log =
            -(det[lane].log_det + log(det[lane].pending)) / (double)count - log(units[lane]);
        bool is_valid = each[lane] == 0 && isfinite(mean_log + sums[lane]);
        q->sums[lane] = (totals){mean_log * (double)s->count, sums[lane] / (double)count,
                                 is_valid ? s->count : -1};
    }
}

static ssf_status run_whittle(const ssf_working_form *form, const spectrum *s, parameter_lanes *q,
                              double *first_lane, ssf_host *host) {
    ssf_arena *arena = &host->arena;
    size_t mark = arena->used;
    ssf_int n_blocks = form->model.n_stationary, room = 2 * form->largest_block + 2;
    vec *cells = take_lanes(arena, form->n_cells + s->n_monomials + n_blocks * room);
    block_spectrum *blocks =
        (block_spectrum *)take_lanes(arena, n_blocks * (ssf_int)(sizeof *blocks / sizeof(vec) + 1));
    vec *factors = take_lanes(arena, 1 + 3 * form->model.n_parameters +
                                         stationary_scratch(form->largest_block));
    ssf_int *lags = take_ints(arena, n_blocks * room);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    vec *monomials = cells + form->n_cells, *coefficients = monomials + s->n_monomials;

    write_polynomials(&form->model, form->terms, form->n_terms, q, factors, cells);
    for (ssf_int k = 0; k < s->n_monomials; k++)
        monomials[k] = times_factors(1, s->factors[k], factors);
    for (ssf_int k = 0; k < n_blocks; k++, coefficients += room, lags += room) {
        const stationary_block *b = form->blocks + k;
        blocks[k].ma = (polynomial){coefficients, lags, 0};
        blocks[k].ar = (polynomial){coefficients + room / 2, lags + room / 2, 0};
        if (b->n_ar < 0) {
            write_stationary_covariance(b, cells, factors);
            read_pair(b, cells, s->damping, factors, blocks + k);
        } else {
            read_arma_block(b, cells, s->damping, blocks + k);
        }
        blocks[k].is_arma = b->n_ar >= 0;
        read_low_degrees(blocks + k, b->count);
    }
    sum_over_frequencies(&(whittle){form, s, monomials, blocks}, q, first_lane);
    return arena_release(arena, mark, SSF_OK);
}

#endif
