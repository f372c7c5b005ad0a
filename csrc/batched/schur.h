/* The likelihood of a reduced form, in lanes: Schur's algorithm, the Chandrasekhar recursion of a
 * stationary series. At time t, and for k up to the order r,
 *
 *     b[k] = Cov(w[t+k], the innovation e),   F = b[0]
 *     a[k] = Cov(w[t+k], the error in predicting w[0] from w[1..t])
 *     s[k] = the prediction of w[t+k]
 *
 * and a step is  rho = a[1] / F,  (b[k], a[k]) = (b[k] - rho a[k+1], a[k+1] - rho b[k]),
 * s[k-1] = s[k] + b[k] e / F. Element r + 1 of a, and r of s, follow from the AR polynomial. */
#ifndef SSF_SCHUR_H
#define SSF_SCHUR_H

#include "gaps.h"

typedef struct {
    const ssf_reduced *form;
    ssf_int r, n_columns, started;
    vec *polynomials; /* a row of `weights`, summed over the monomials */
    vec *phi, *a, *b;
    vec *s;        /* (n_columns, r + 1) */
    vec *e;        /* (n_columns) */
    vec *products; /* (n_columns, n_columns), lower triangle: the totals of e e' / F */
    vec *ar_work, *ar_cov;
    vec *record; /* optional: the next of a gap_regression's steps */
    vec invalid; /* nonzero or NaN in a lane that has no likelihood */
} schur;

static void evaluate_polynomials(schur *z, const parameter_lanes *q) {
    const ssf_reduced *form = z->form;
    const ssf_int offsets[] = {0, form->inner_offset, form->ar_offset};
    const ssf_int lengths[] = {form->n_ma, form->n_inner, form->n_ar};
    for (ssf_int row = 0; row < form->n_monomials; row++) {
        vec monomial = vec_all(1);
        for (int f = 0, i; f < SSF_MAX_FACTORS && (i = form->factors[row][f] - 1) >= 0; f++)
            monomial = vec_mul(monomial, parameter_in_lanes(q, i));
        const double *weights = form->weights + row * form->stride;
        for (int part = 0; part < 3; part++)
            for (ssf_int k = offsets[part]; k < offsets[part] + lengths[part]; k++)
                z->polynomials[k] = vec_mul_add(vec_all(weights[k]), monomial, z->polynomials[k]);
    }
}

/* Set a and b to the autocorrelations of w, and return its variance. */
static vec start_generators(schur *z, parameter_lanes *q) {
    const ssf_reduced *form = z->form;
    const vec *inner = z->polynomials + form->inner_offset;
    for (ssf_int k = 0; k < form->n_ma; k++) z->b[k] = z->polynomials[k];
    for (ssf_int k = 0; form->n_ar == 0 && k < form->n_inner; k++)
        z->b[k] = vec_add(z->b[k], inner[k]);
    vec terms = z->b[0];
    if (form->n_ar > 0) {
        z->invalid =
            write_ar_covariances(z->phi, form->n_ar, z->ar_work, z->ar_cov, z->r + form->n_inner);
        for (ssf_int k = 0; k <= z->r; k++)
            z->b[k] = through_ar(z->b[k], inner, form->n_inner, z->ar_cov, k);
        for (ssf_int j = 1 - form->n_inner; j < form->n_inner; j++)
            terms = vec_mul_add(vec_abs(inner[j < 0 ? -j : j]), z->ar_cov[0], terms);
    }
    vec ridge = vec_mul(vec_load(q->ridge), terms), variance = vec_add(z->b[0], ridge);
    vec_store(q->ridge_var, ridge);
    vec inverse = vec_div(vec_all(1), variance);
    for (ssf_int k = 1; k <= z->r; k++) z->a[k] = z->b[k] = vec_mul(z->b[k], inverse);
    z->a[0] = z->b[0] = vec_all(1);
    return variance;
}

/* The regressors' turn in a step, before b moves. Their innovations join that of w in e. Those from
 * `started` on have been zero so far. */
ALWAYS_INLINE void step_regressors(schur *z, const double *values, ssf_int stride, vec last_gain,
                                   vec inverse_F) {
    const ssf_int r = z->r, K = z->n_columns - 1, p = z->form->n_ar;
    for (ssf_int c = z->started; c < K; c++)
        if (values[c * stride] != 0) z->started = c + 1;
    const vec *b = z->b, *phi = z->phi;
    vec *s = z->s, *e = z->e, *products = z->products, *last = products + K * (K + 1);
    for (ssf_int c = 0, started = z->started; c < started; c++) {
        vec own = e[c] = vec_sub(vec_all(values[c * stride]), s[0]), gain = vec_mul(own, inverse_F);
        last[c] = vec_mul_add(last_gain, own, last[c]);
        UNROLL_TWICE
        for (ssf_int l = 0; l <= c; l++) products[l] = vec_mul_add(gain, e[l], products[l]);
        if (p > 0) s[r] = follow_ar(phi, p, s, r);
        UNROLL_FOUR_TIMES
        for (ssf_int k = 1; k <= r; k++) s[k - 1] = vec_mul_add(b[k], gain, s[k]);
        s += r + 1, products += K + 1;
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
    f->minus_rho = vec_mul(vec_negative(a_1), f->inverse_F);
    vec e = vec_sub(vec_all(w), predicted);
    f->gain = vec_mul(e, f->inverse_F);
    f->squares = vec_mul_add(e, f->gain, f->squares);
    f->F_product = vec_mul(f->F_product, f->F);
    f->negative = vec_add(f->negative, if_negative(f->F));
    f->F = vec_mul_add(f->minus_rho, a_1, f->F);
}

/* Two steps of an MA series in one pass over the arrays, since stores limit a single step. */
ALWAYS_INLINE void step_twice(front *f, const double *w, vec *a, vec *b, vec *s, ssf_int r) {
    advance_front(f, w[0], s[0], a[1]);
    vec rho = f->minus_rho, gain = f->gain, this_a = a[2], this_b = b[1];
    advance_front(f, w[1], vec_mul_add(gain, this_b, s[1]), vec_mul_add(rho, this_b, this_a));
    for (ssf_int k = 1; k <= r; k++) {
        vec next_a = a[k + 2], next_b = b[k + 1];
        vec middle_a = vec_mul_add(rho, next_b, next_a),
            middle_b = vec_mul_add(rho, this_a, this_b);
        vec middle_s = vec_mul_add(gain, next_b, s[k + 1]);
        a[k] = vec_mul_add(f->minus_rho, middle_b, middle_a);
        b[k] = vec_mul_add(f->minus_rho, middle_a, middle_b);
        s[k - 1] = vec_mul_add(f->gain, middle_b, middle_s);
        this_a = next_a, this_b = next_b;
    }
}

ALWAYS_INLINE void record_step(schur *z, const front *f) {
    for (ssf_int c = 0; c < z->n_columns - 1; c++) *z->record++ = vec_mul(z->e[c], f->inverse_F);
    *z->record++ = f->gain, *z->record++ = f->minus_rho;
}

/* Take `count` steps. values[c * stride + t] is column c. Returns the product of the F. */
ALWAYS_INLINE vec take_steps(schur *z, const double *values, ssf_int stride, ssf_int count) {
    const ssf_int r = z->r, K = z->n_columns - 1, p = z->form->n_ar;
    vec *a = z->a, *b = z->b, *s = z->s + K * (r + 1), *last_product = z->products + K * (K + 2);
    const vec *phi = z->phi;
    front f = {b[0], vec_all(1), *last_product, .negative = z->invalid};
    ssf_int t = 0;
    for (; K == 0 && p == 0 && !z->record && t + 1 < count; t += 2)
        step_twice(&f, values + t, a, b, s, r);
    for (; t < count; t++) {
        advance_front(&f, values[K * stride + t], s[0], a[1]);
        if (K > 0) step_regressors(z, values + t, stride, f.gain, f.inverse_F);
        if (z->record) record_step(z, &f);
        if (p > 0) a[r + 1] = follow_ar(phi, p, a, r + 1), s[r] = follow_ar(phi, p, s, r);
        UNROLL_TWICE
        for (ssf_int k = 1; k <= r; k++) {
            vec next_a = a[k + 1], old_b = b[k];
            a[k] = vec_mul_add(f.minus_rho, old_b, next_a);
            b[k] = vec_mul_add(f.minus_rho, next_a, old_b);
            s[k - 1] = vec_mul_add(f.gain, old_b, s[k]);
        }
    }
    b[0] = f.F, *last_product = f.squares, z->invalid = f.negative;
    return f.F_product;
}

/* Regress, by elimination. The diffuse regressors' pivots join the determinant. */
static void conclude_reduced(schur *z, const differenced *w, likelihood *det, vec variance,
                             parameter_lanes *q) {
    ssf_int n = z->n_columns, count = w->count - w->n_diffuse - w->n_gaps;
    vec *S = z->products, invalid = vec_add(z->invalid, unless_positive(variance));
    for (ssf_int c = 0; c < n - 1; c++) {
        vec pivot = S[c * n + c], factor = vec_div(vec_all(-1), pivot);
        invalid = vec_add(invalid, unless_positive(pivot));
        if (c < w->n_diffuse) add_logs(det, pivot);
        for (ssf_int i = c + 1; i < n; i++) {
            vec gain = vec_mul(S[i * n + c], factor);
            for (ssf_int j = c + 1; j <= i; j++)
                S[i * n + j] = vec_mul_add(gain, S[j * n + c], S[i * n + j]);
        }
    }
    double squares[LANES], faults[LANES], variances[LANES];
    vec_store(squares, vec_div(S[n * n - 1], variance));
    vec_store(faults, invalid);
    vec_store(variances, variance);
    for (int lane = 0; lane < q->count; lane++) {
        double log_det = w->log_det + det[lane].log_det + log(det[lane].pending) +
                         (double)count * log(variances[lane]);
        bool is_valid =
            faults[lane] == 0 && squares[lane] >= 0 && isfinite(log_det + squares[lane]);
        q->found[lane] = (totals){log_det, squares[lane], is_valid ? count : -1};
    }
}

static ssf_status run_reduced(const ssf_reduced *form, differenced *w, parameter_lanes *q,
                              ssf_host *host) {
    ssf_int r = form->order, n = w->n_regressors + 1;
    schur z = {.form = form, .r = r, .n_columns = n, .invalid = vec_all(0)};
    vec **arrays[] = {&z.polynomials, &z.a, &z.b, &z.s, &z.e, &z.products, &z.ar_work, &z.ar_cov};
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
    vec *memory = take_lanes(&host->arena, total);
    gap_regression gaps = gap_regression_take(form, w, &host->arena);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
    z.record = gaps.steps;
    for (int k = 0; k < 8; memory += lengths[k++]) *arrays[k] = memory;
    z.phi = z.polynomials + form->ar_offset;

    double streamed[STEPS_PER_LOOK], work_done = 0;
    double work = (double)(4 * STEPS_PER_LOOK * (n + 2) * (r + n));
    likelihood det[LANES];
    for (int lane = 0; lane < LANES; lane++) det[lane] = (likelihood){.pending = 1};
    ssf_status status = SSF_OK;
    evaluate_polynomials(&z, q);
    vec variance = start_generators(&z, q);
    for (ssf_int t = 0; t < w->count && poll_after(host, &work_done, work, &status);
         t += STEPS_PER_LOOK) {
        ssf_int count = fewer(STEPS_PER_LOOK, w->count - t);
        const double *values = w->columns ? w->columns + t : streamed;
        if (!w->columns)
            w->terms = larger(ssf_write_differences(form, &w->y, t, count, streamed), w->terms);
        add_logs(det, take_steps(&z, values, w->count, count));
    }
    if (w->n_gaps > 0)
        z.invalid =
            vec_add(z.invalid, regress_on_gaps(&gaps, z.b[0], z.products, det, host, &status));
    conclude_reduced(&z, w, det, variance, q);
    return arena_release(&host->arena, kept, status);
}

#endif
