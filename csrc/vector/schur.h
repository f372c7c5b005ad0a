/* The likelihood of a reduced form, for four parameter vectors at once: Schur's algorithm, the
 * Chandrasekhar recursion of a stationary series. At time t, and for k up to the order r,
 *
 *     b[k] = Cov(w[t+k], the innovation e),   F = b[0]
 *     a[k] = Cov(w[t+k], the error in predicting w[0] from w[1..t])
 *     s[k] = the prediction of w[t+k]
 *
 * and a step is  rho = a[1] / F,  (b[k], a[k]) = (b[k] - rho a[k+1], a[k+1] - rho b[k]),
 * s[k-1] = s[k] + b[k] e / F. Element r + 1 of a, and r of s, follow from the AR polynomial.
 * Every array here holds a vector of four lanes for each element. */
#ifndef SSF_SCHUR_H
#define SSF_SCHUR_H

#include "../reduced.h"
#include "likelihood.h"
#include "run.h"

#define STEPS_PER_LOOK 16 /* a F_product of this many F, over the variance of w, stays in range */

typedef struct {
    const ssf_reduced *form;
    ssf_int r, n_columns, started;
    double *polynomials; /* a row of `weights`, summed over the monomials */
    double *phi, *a, *b;
    double *s;        /* (n_columns, r + 1) */
    double *e;        /* (n_columns) */
    double *products; /* (n_columns, n_columns), lower triangle: the totals of e e' / F */
    double *ar_work, *ar_cov;
    double invalid[4]; /* nonzero or NaN in a lane that has no likelihood */
} schur;

ALWAYS_INLINE vec lane_at(const double *x, ssf_int k) { return vec_load(x + 4 * k); }
ALWAYS_INLINE void set_lane(double *x, ssf_int k, vec value) { vec_store(x + 4 * k, value); }

/* Zero where x > 0. */
ALWAYS_INLINE vec unless_positive(vec x) { return vec_sub(vec_div(vec_abs(x), x), vec_all(1)); }

static void evaluate_polynomials(schur *z, const parameter_lanes *q) {
    const ssf_reduced *form = z->form;
    const ssf_int offsets[] = {0, form->inner_offset, form->ar_offset};
    const ssf_int lengths[] = {form->n_ma, form->n_inner, form->n_ar};
    for (ssf_int row = 0; row < form->n_monomials; row++) {
        vec monomial = vec_all(1);
        for (int f = 0, i; f < SSF_MAX_FACTORS && (i = form->factors[row][f] - 1) >= 0; f++)
            monomial = vec_mul(monomial, vec_of(q->params[0][i], q->params[1][i], q->params[2][i],
                                                q->params[3][i]));
        const double *weights = form->weights + row * form->stride;
        for (int part = 0; part < 3; part++)
            for (ssf_int k = offsets[part]; k < offsets[part] + lengths[part]; k++)
                set_lane(z->polynomials, k,
                         vec_mul_add(vec_all(weights[k]), monomial, lane_at(z->polynomials, k)));
    }
}

/* The sum of phi[i] x[k-i] over i >= 1. */
ALWAYS_INLINE vec follow_ar(const double *phi, ssf_int p, const double *x, ssf_int k) {
    vec sum = vec_all(0);
    for (ssf_int i = p; i >= 1; i--) sum = vec_mul_add(lane_at(phi, i - 1), lane_at(x, k - i), sum);
    return sum;
}

/* The autocovariances of 1 / phi(B) on unit noise, up to lag `last`: Levinson's recursion down to
 * the partial autocorrelations, which must lie inside (-1, 1), and up again. */
static void find_ar_covariances(schur *z, ssf_int last) {
    ssf_int p = z->form->n_ar;
    double *c = z->ar_work;
    vec variance = vec_all(1), invalid = vec_all(0);
    copy(c, z->phi, 4 * p);
    for (int down = 1; down >= 0; down--) {
        if (!down) set_lane(z->ar_cov, 0, variance);
        for (ssf_int step = 1; step <= p; step++) {
            ssf_int lag = down ? p + 1 - step : step;
            vec partial = lane_at(c, lag - 1), factor = vec_all(1);
            if (down) {
                vec left = vec_mul(vec_sub(factor, partial), vec_add(factor, partial));
                invalid = vec_add(invalid, unless_positive(left));
                factor = vec_div(factor, left);
                variance = vec_mul(variance, factor);
            } else {
                partial = vec_sub(vec_all(0), partial);
            }
            for (ssf_int i = 0, j = lag - 2; i <= j; i++, j--) {
                vec low = lane_at(c, i), high = lane_at(c, j);
                set_lane(c, i, vec_mul(vec_mul_add(partial, high, low), factor));
                set_lane(c, j, vec_mul(vec_mul_add(partial, low, high), factor));
            }
            if (!down) set_lane(z->ar_cov, lag, follow_ar(c, lag, z->ar_cov, lag));
        }
    }
    for (ssf_int k = p + 1; k <= last; k++)
        set_lane(z->ar_cov, k, follow_ar(z->phi, p, z->ar_cov, k));
    vec_store(z->invalid, invalid);
}

/* Set a and b to the autocorrelations of w, and return its variance. */
static vec start_generators(schur *z, parameter_lanes *q) {
    const ssf_reduced *form = z->form;
    const double *inner = z->polynomials + 4 * form->inner_offset;
    copy(z->b, z->polynomials, 4 * form->n_ma);
    vec terms = lane_at(z->b, 0);
    if (form->n_ar == 0) {
        add_scaled(z->b, 1, inner, 4 * form->n_inner);
        terms = lane_at(z->b, 0);
    } else {
        find_ar_covariances(z, z->r + form->n_inner);
        for (ssf_int k = 0; k <= z->r; k++) {
            vec sum = lane_at(z->b, k);
            for (ssf_int j = 1 - form->n_inner; j < form->n_inner; j++) {
                vec weight = lane_at(inner, j < 0 ? -j : j);
                vec cov = lane_at(z->ar_cov, k < j ? j - k : k - j);
                sum = vec_mul_add(weight, cov, sum);
                if (k == 0) terms = vec_mul_add(vec_abs(weight), lane_at(z->ar_cov, 0), terms);
            }
            set_lane(z->b, k, sum);
        }
    }
    vec ridge = vec_mul(vec_load(q->ridge), terms), variance = vec_add(lane_at(z->b, 0), ridge);
    vec_store(q->ridge_var, ridge);
    vec inverse = vec_div(vec_all(1), variance);
    for (ssf_int k = 1; k <= z->r; k++) set_lane(z->b, k, vec_mul(lane_at(z->b, k), inverse));
    set_lane(z->b, 0, vec_all(1));
    copy(z->a, z->b, 4 * (z->r + 1));
    return variance;
}

/* The regressors' turn in a step, before b moves. Their innovations join that of w in e. Those from
 * `started` on have been zero so far. */
ALWAYS_INLINE void step_regressors(schur *z, const double *values, ssf_int stride, vec last_gain,
                                   vec inverse_F) {
    const ssf_int r = z->r, K = z->n_columns - 1, p = z->form->n_ar;
    for (ssf_int c = z->started; c < K; c++)
        if (values[c * stride] != 0) z->started = c + 1;
    const double *b = z->b;
    double *s = z->s, *e = z->e, *products = z->products, *last = products + 4 * K * (K + 1);
    for (ssf_int c = 0, started = z->started; c < started; c++) {
        vec own = vec_sub(vec_all(values[c * stride]), lane_at(s, 0)),
            gain = vec_mul(own, inverse_F);
        set_lane(e, c, own);
        set_lane(last, c, vec_mul_add(last_gain, own, lane_at(last, c)));
        for (ssf_int l = 0; l <= c; l++)
            set_lane(products, l, vec_mul_add(gain, lane_at(e, l), lane_at(products, l)));
        if (p > 0) set_lane(s, r, follow_ar(z->phi, p, s, r));
        for (ssf_int k = 1; k <= r; k++)
            set_lane(s, k - 1, vec_mul_add(lane_at(b, k), gain, lane_at(s, k)));
        s += 4 * (r + 1), products += 4 * (K + 1);
    }
}

/* What a stretch of steps keeps in registers. */
typedef struct {
    vec F, F_product, squares, negative;
    vec inverse_F, gain, minus_rho; /* of the current step */
} front;

/* The scalar part of a step, from w[t], s[0] and a[1]. */
ALWAYS_INLINE void advance_front(front *f, double w, vec predicted, vec a_1) {
    f->inverse_F = vec_div(vec_all(1), f->F);
    f->minus_rho = vec_mul(vec_sub(vec_all(0), a_1), f->inverse_F);
    vec e = vec_sub(vec_all(w), predicted);
    f->gain = vec_mul(e, f->inverse_F);
    f->squares = vec_mul_add(e, f->gain, f->squares);
    f->F_product = vec_mul(f->F_product, f->F);
    f->negative = vec_add(f->negative, vec_sub(vec_abs(f->F), f->F));
    f->F = vec_mul_add(f->minus_rho, a_1, f->F);
}

/* Two steps of an MA series in one pass over the arrays, since stores limit a single step. */
ALWAYS_INLINE void step_twice(front *f, const double *w, double *a, double *b, double *s,
                              ssf_int r) {
    advance_front(f, w[0], lane_at(s, 0), lane_at(a, 1));
    vec rho = f->minus_rho, gain = f->gain, this_a = lane_at(a, 2), this_b = lane_at(b, 1);
    advance_front(f, w[1], vec_mul_add(gain, this_b, lane_at(s, 1)),
                  vec_mul_add(rho, this_b, this_a));
    for (ssf_int k = 1; k <= r; k++) {
        vec next_a = lane_at(a, k + 2), next_b = lane_at(b, k + 1);
        vec middle_a = vec_mul_add(rho, next_b, next_a),
            middle_b = vec_mul_add(rho, this_a, this_b);
        vec middle_s = vec_mul_add(gain, next_b, lane_at(s, k + 1));
        set_lane(a, k, vec_mul_add(f->minus_rho, middle_b, middle_a));
        set_lane(b, k, vec_mul_add(f->minus_rho, middle_a, middle_b));
        set_lane(s, k - 1, vec_mul_add(f->gain, middle_b, middle_s));
        this_a = next_a, this_b = next_b;
    }
}

/* Take `count` steps. values[c * stride + t] is column c. Returns the product of the F. */
ALWAYS_INLINE vec take_steps(schur *z, const double *values, ssf_int stride, ssf_int count) {
    const ssf_int r = z->r, K = z->n_columns - 1, p = z->form->n_ar;
    double *a = z->a, *b = z->b, *s = z->s + 4 * K * (r + 1);
    double *last_product = z->products + 4 * K * (K + 2);
    front f = {lane_at(b, 0), vec_all(1), vec_load(last_product), .negative = vec_load(z->invalid)};
    ssf_int t = 0;
    for (; K == 0 && p == 0 && t + 1 < count; t += 2) step_twice(&f, values + t, a, b, s, r);
    for (; t < count; t++) {
        advance_front(&f, values[K * stride + t], lane_at(s, 0), lane_at(a, 1));
        if (K > 0) step_regressors(z, values + t, stride, f.gain, f.inverse_F);
        if (p > 0) {
            set_lane(a, r + 1, follow_ar(z->phi, p, a, r + 1));
            set_lane(s, r, follow_ar(z->phi, p, s, r));
        }
        for (ssf_int k = 1; k <= r; k++) {
            vec next_a = lane_at(a, k + 1), old_b = lane_at(b, k);
            set_lane(a, k, vec_mul_add(f.minus_rho, old_b, next_a));
            set_lane(b, k, vec_mul_add(f.minus_rho, next_a, old_b));
            set_lane(s, k - 1, vec_mul_add(f.gain, old_b, lane_at(s, k)));
        }
    }
    set_lane(b, 0, f.F);
    vec_store(last_product, f.squares);
    vec_store(z->invalid, f.negative);
    return f.F_product;
}

/* Regress in one lane, by elimination. The diffuse regressors' pivots join the determinant. */
static totals conclude_lane(schur *z, const differenced *w, int lane, likelihood det,
                            double variance) {
    ssf_int n = z->n_columns;
    double *S = z->products + lane;
    bool valid = z->invalid[lane] == 0 && variance > 0;
    for (ssf_int c = 0; c < n - 1; c++) {
        double pivot = S[4 * (c * n + c)];
        valid &= pivot > 0;
        if (c < w->n_diffuse) add_log(&det, pivot);
        for (ssf_int i = c + 1; i < n; i++)
            for (ssf_int j = c + 1; j <= i; j++)
                S[4 * (i * n + j)] -= S[4 * (i * n + c)] * (S[4 * (j * n + c)] / pivot);
    }
    totals found = {.count = w->count - w->n_diffuse, .sum_squares = S[4 * (n * n - 1)] / variance};
    found.log_det =
        w->log_det + det.log_det + log(det.pending) + (double)found.count * log(variance);
    if (!(valid && found.sum_squares >= 0 && isfinite(found.log_det + found.sum_squares)))
        found.count = -1;
    return found;
}

static ssf_status run_reduced(const ssf_reduced *form, differenced *w, parameter_lanes *q,
                              ssf_host *host) {
    ssf_int r = form->order, n = w->n_regressors + 1;
    schur z = {.form = form, .r = r, .n_columns = n};
    double **arrays[] = {&z.polynomials, &z.a,        &z.b,       &z.s,
                         &z.e,           &z.products, &z.ar_work, &z.ar_cov};
    const ssf_int lengths[] = {form->stride,
                               r + 3,
                               r + 2,
                               n * (r + 1) + 1,
                               n,
                               n * n,
                               form->n_ar,
                               form->n_ar ? r + form->n_inner + 1 : 0};
    ssf_int total = 0;
    for (int k = 0; k < 8; k++) total += lengths[k];
    size_t kept = host->arena.used;
    host->arena.is_zeroed = false;
    double *memory = take_doubles(&host->arena, total, 4);
    if (!memory) return SSF_NEED_MEMORY;
    for (int k = 0; k < 8; memory += 4 * lengths[k++]) *arrays[k] = memory;
    z.phi = z.polynomials + 4 * form->ar_offset;

    double variance[4], F_product[4], streamed[STEPS_PER_LOOK];
    likelihood det[4] = {{.pending = 1}, {.pending = 1}, {.pending = 1}, {.pending = 1}};
    run polled = {.host = host};
    evaluate_polynomials(&z, q);
    vec_store(variance, start_generators(&z, q));
    for (ssf_int t = 0; t < w->count; t += STEPS_PER_LOOK) {
        if (!proceed(&polled, 4 * STEPS_PER_LOOK * (n + 2) * (r + n))) break;
        ssf_int count = fewer(STEPS_PER_LOOK, w->count - t);
        const double *values = w->columns ? w->columns + t : streamed;
        if (!w->columns)
            w->terms = larger(ssf_write_differences(form, &w->y, t, count, streamed), w->terms);
        vec_store(F_product, take_steps(&z, values, w->count, count));
        for (int lane = 0; lane < 4; lane++) add_log(&det[lane], F_product[lane]);
    }
    for (int lane = 0; lane < 4; lane++)
        q->found[lane] = conclude_lane(&z, w, lane, det[lane], variance[lane]);
    host->arena.used = kept;
    return polled.status;
}

#endif
