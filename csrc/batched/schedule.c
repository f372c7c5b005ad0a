/* Resolve the diffuse start of one series, for all values of the parameters at once.
 *
 * Where the first values determine a diffuse state well, they take exact diffuse steps (Koopman
 * 1997), whose gains depend on no parameter. Slow harmonics and near collinearity would make those
 * gains enormous. Their coefficients are regressors until the data identify them well, and are then
 * folded into the state; those never well identified stay regressors. Regressors are made
 * orthonormal, so that the filter can sum their normal equations. */
#include <math.h>

#include "../dispatch.h"
#include "../poll.h"
#include "../thresholds.h"
#include "../vector/rows.h"
#include "batched.h"

#define MOST_KEPT 4e7 /* doubles in the design matrix */

typedef enum {
    UNUSED,
    ALIASED,
    BY_STEPS,
    BY_FOLDING,
    BY_REGRESSION,
    PROFILED,
    SUBTRACTED
} treatment;

typedef struct {
    const ssf_working_form *form;
    const model_state *states;
    schedule *out;
    ssf_host *host;
    ssf_series y; /* without its leading and trailing gaps */
    const double *x;
    ssf_int m, n_values, length; /* model states; observed values; that count in whole vectors */
    double *design;              /* (m + 1, length): how each first state enters them; then y */
    double *size;                /* (m): a typical loading of each state */
    treatment *treatment;        /* (m) */
    double *basis;               /* (m + 1, stride): orthonormal columns, each with a tail... */
    ssf_int stride, n_basis;     /* ...of its coefficients on the states */
    ssf_int n_steps, n_unknown;  /* diffuse steps; states that are diffuse or coefficients */
    ssf_int *candidates;         /* (m) scratch */
    double work_done;
    ssf_status status;
} planner;

static double value_at(const ssf_series *y, ssf_int t) { return y->values[t * y->time_stride]; }

static bool proceed(planner *p, ssf_int work) {
    return poll_after(p->host, &p->work_done, (double)work, &p->status);
}

/* A start that is diffuse or stationary is the same at any time. Returns false if a value is
 * infinite. */
static bool trim(planner *p) {
    ssf_series *y = &p->y;
    bool may_skip_gaps = true;
    for (ssf_int j = 0; j < p->m; j++) may_skip_gaps &= p->states[j].role != KNOWN;
    while (y->n_times > 0 && isnan(value_at(y, y->n_times - 1))) y->n_times--;
    for (; may_skip_gaps && y->n_times > 0 && isnan(value_at(y, 0)); y->n_times--) {
        y->values += y->time_stride;
        if (p->x) p->x += p->form->model.n_columns;
    }
    for (ssf_int t = 0; t < y->n_times; t++) {
        if (isinf(value_at(y, t))) return false;
        p->n_values += !isnan(value_at(y, t));
    }
    return true;
}

static double *design_of(const planner *p, ssf_int j) { return p->design + j * p->length; }

/* Row t of the design is z'T^t. `row` is scratch for 2 m numbers. */
static void write_design(planner *p, double *row) {
    const ssf_working_form *form = p->form;
    double *next = row + p->m;
    for (ssf_int j = 0; j < p->m; j++) row[j] = p->states[j].loading;
    for (ssf_int t = 0, at = 0; t < p->y.n_times && proceed(p, form->n_links); t++) {
        if (!isnan(value_at(&p->y, t))) {
            for (ssf_int j = 0; j < p->m; j++) {
                ssf_int column = p->states[j].column;
                design_of(p, j)[at] =
                    column < 0 ? row[j] : p->x[t * form->model.n_columns + column];
            }
            design_of(p, p->m)[at++] = value_at(&p->y, t) - form->intercept;
        }
        clear(next, p->m);
        for (const state_link *l = form->links; l < form->links + form->n_links; l++)
            next[l->from] += l->weight * row[l->to];
        swap_buffers(&row, &next);
    }
    for (ssf_int j = 0; j < p->m; j++) {
        double squares = dot(design_of(p, j), design_of(p, j), p->length);
        bool is_regressor = p->states[j].column >= 0 && isnormal(squares);
        p->size[j] = is_regressor ? sqrt(squares / (double)p->n_values) : 1;
    }
}

/* Spread a vector over the model's states, `stride` apart, onto the working states. */
static void to_working_states(const planner *p, const double *v, ssf_int stride, double factor,
                              double *out) {
    clear(out, p->form->m);
    for (const model_state *s = p->states; s < p->states + p->m; s++, v += stride) {
        if (s->position >= 0) out[s->position] = factor * *v;
        if (s->sum >= 0) out[s->sum] += s->sum_weight * factor * *v;
    }
}

/* The directions that are still diffuse, as the columns 1 to `count` of A. Column 0 is the error of
 * the steps so far, if each value were off by 1. */
typedef struct {
    double *A, *spare, *x;
    ssf_int count, width;
} diffuse_directions;

static void advance_directions(const planner *p, diffuse_directions *d) {
    const ssf_working_form *form = p->form;
    ssf_int used = whole_vectors(d->count + 1);
    for (ssf_int j = 0; j < p->m; j++)
        scale(d->spare + j * d->width, p->states[j].role == RANDOM_WALK, d->A + j * d->width, used);
    for (const state_link *l = form->links; l < form->links + form->n_links; l++)
        if (p->states[l->to].role != RANDOM_WALK)
            add_scaled(d->spare + l->to * d->width, l->weight, d->A + l->from * d->width, used);
    swap_buffers(&d->A, &d->spare);
}

/* The column that value `at` identifies, or 0. */
static ssf_int choose_direction(const planner *p, diffuse_directions *d, ssf_int at) {
    ssf_int used = whole_vectors(d->count + 1), pivot = 1;
    clear(d->x, used);
    for (ssf_int j = 0; j < p->m; j++) {
        double loading =
            p->states[j].role == RANDOM_WALK ? design_of(p, j)[at] : p->states[j].loading;
        if (loading != 0) add_scaled(d->x, loading, d->A + j * d->width, used);
    }
    for (ssf_int c = 2; c <= d->count; c++) pivot = fabs(d->x[c]) > fabs(d->x[pivot]) ? c : pivot;
    double terms = 0;
    for (ssf_int j = 0; j < p->m; j++)
        terms = larger(fabs(d->A[j * d->width + pivot]) * p->size[j], terms);
    return fabs(d->x[pivot]) > (DEPENDENT_COLUMN + ROTATION_DRIFT * (double)p->y.n_times) * terms
               ? pivot
               : 0;
}

/* Eliminate a column. Returns the largest error in a state after the step. */
static double take_diffuse_step(planner *p, diffuse_directions *d, ssf_int pivot) {
    double inverse = 1 / d->x[pivot], largest = 0;
    to_working_states(p, d->A + pivot, d->width, inverse, p->out->gains + p->n_steps * p->form->m);
    p->out->log_det -= 2 * log(fabs(inverse));
    d->x[0] += sin((double)(p->n_steps * p->n_steps)) < 0 ? -1 : 1;
    for (ssf_int j = 0; j < p->m; j++) {
        double *row = d->A + j * d->width;
        if (row[pivot] != 0)
            add_scaled(row, -row[pivot] * inverse, d->x, whole_vectors(d->count + 1));
        row[pivot] = row[d->count], row[d->count] = 0;
        largest = larger(fabs(row[0]) * p->size[j], largest);
    }
    d->count--, p->n_steps++;
    return largest;
}

/* Plan the steps for the states marked BY_STEPS. Returns false if the steps would cost digits. */
static bool plan_diffuse_steps(planner *p, diffuse_directions d) {
    schedule *out = p->out;
    out->log_det = 0, p->n_steps = 0;
    clear(d.A, p->m * d.width);
    for (ssf_int j = 0; j < p->m; j++) {
        if (p->treatment[j] != BY_STEPS) continue;
        d.A[j * d.width + ++d.count] = 1 / p->size[j];
        out->log_det += 2 * log(p->size[j]);
    }
    for (ssf_int t = 0, at = 0; t < p->y.n_times; t++) {
        bool is_gap = isnan(value_at(&p->y, t));
        ssf_int pivot = is_gap || d.count == 0 ? 0 : choose_direction(p, &d, at);
        out->steps[t] = is_gap ? GAP : pivot ? DIFFUSE_STEP : ORDINARY_STEP;
        at += !is_gap;
        if (pivot && !(take_diffuse_step(p, &d, pivot) <= WIDEST_DIFFUSE_ERROR)) return false;
        if (d.count > 0 && proceed(p, p->m * d.count)) advance_directions(p, &d);
    }
    return true;
}

/* Try steps for all the diffuse states, then for those whose part of T is whole numbers, then for
 * none. */
static void choose_treatments(planner *p, const double *params, diffuse_directions d) {
    int attempt = 0;
    do {
        for (ssf_int j = 0; j < p->m; j++) {
            const model_state *s = p->states + j;
            bool takes_steps = attempt == 0 || (attempt == 1 && s->is_whole);
            if (s->role == RANDOM_WALK || s->role == OTHER_DIFFUSE)
                p->treatment[j] = takes_steps ? BY_STEPS : BY_FOLDING;
            else if (s->role == EFFECT && s->parameter >= 0)
                p->treatment[j] = isnan(params[s->parameter]) ? PROFILED : SUBTRACTED;
            else if (s->role == EFFECT)
                p->treatment[j] = BY_REGRESSION;
        }
        attempt++;
    } while (!plan_diffuse_steps(p, d));
}

/* The next column of the basis: the first `count` values of column j of the design, less their
 * projection, followed by a tail of `tail` numbers. Returns its sum of squares; 0 if negligible. */
static double project(planner *p, ssf_int j, ssf_int count, ssf_int tail) {
    ssf_int length = whole_vectors(count);
    double *column = p->basis + p->n_basis * p->stride;
    copy(column, design_of(p, j), count);
    clear(column + count, length + tail - count);
    if (tail > 0 && p->treatment[j] == BY_FOLDING) column[length + j] = 1;
    double before = dot(column, column, length);
    for (const double *q = p->basis; q < column && proceed(p, length); q += p->stride)
        add_scaled(column, -dot(q, column, length), q, length + tail);
    double squares = dot(column, column, length);
    return isnormal(squares) && squares > DEPENDENT_COLUMN * DEPENDENT_COLUMN * before ? squares
                                                                                       : 0;
}

static double *extend_basis(planner *p, double squares, ssf_int length) {
    double *column = p->basis + p->n_basis++ * p->stride;
    scale(column, 1 / sqrt(squares), column, length);
    return column;
}

/* Add to the basis the states with this treatment. Returns how many were independent, and adds the
 * logs of their sums of squares. */
static ssf_int add_to_basis(planner *p, treatment which, ssf_int count, ssf_int tail,
                            double *logs) {
    ssf_int before = p->n_basis;
    for (ssf_int j = 0; j < p->m; j++) {
        double squares = p->treatment[j] == which ? project(p, j, count, tail) : 0;
        if (squares == 0) continue;
        extend_basis(p, squares, whole_vectors(count) + tail);
        if (logs) *logs += log(squares);
    }
    return p->n_basis - before;
}

/* Regular gaps make harmonics aliases of each other. Select them by pivoting on the largest
 * residual: in their given order they are so nearly collinear that rounding error would pass for
 * one more independent column. */
static void drop_aliases(planner *p) {
    p->n_basis = 0;
    add_to_basis(p, BY_STEPS, p->n_values, 0, NULL);
    ssf_int first = p->n_basis, count = 0;
    for (ssf_int j = 0; j < p->m; j++) {
        if (p->treatment[j] != BY_FOLDING) continue;
        project(p, j, p->n_values, 0);
        double *column = p->basis + (p->n_unknown - count) * p->stride;
        scale(column, 1 / p->size[j], p->basis + first * p->stride, p->length);
        p->candidates[count++] = j, p->treatment[j] = ALIASED;
    }
    double least = DEPENDENT_COLUMN + ROTATION_DRIFT * (double)p->y.n_times;
    for (double *last = p->basis + p->n_unknown * p->stride, *best = NULL;
         proceed(p, count * p->length);) {
        double most = least * least * (double)p->n_values, *pivot = best;
        ssf_int chosen = -1;
        for (ssf_int k = 0; k < count; k++) {
            double *column = last - k * p->stride;
            if (p->treatment[p->candidates[k]] != ALIASED) continue;
            if (pivot) add_scaled(column, -dot(pivot, column, p->length), pivot, p->length);
            double squares = dot(column, column, p->length);
            if (squares > most) most = squares, best = column, chosen = k;
        }
        if (chosen < 0) return;
        scale(best, 1 / sqrt(most), best, p->length);
        p->treatment[p->candidates[chosen]] = BY_FOLDING;
    }
}

/* Count the coefficients that the first `count` values determine well. With `is_final`, write their
 * loadings, and leave the other coefficients to the regression. */
static ssf_int try_folding(planner *p, ssf_int count, bool is_final) {
    ssf_int length = whole_vectors(count), tail = whole_vectors(p->m), n_folded = 0;
    p->n_basis = 0;
    add_to_basis(p, BY_STEPS, count, tail, NULL);
    for (ssf_int j = 0; j < p->m; j++) {
        if (p->treatment[j] != BY_FOLDING) continue;
        double squares = project(p, j, count, tail), largest = 0;
        const double *loadings = p->basis + p->n_basis * p->stride + length;
        for (ssf_int k = 0; k < p->m; k++)
            largest = larger(fabs(loadings[k]) * p->size[k], largest);
        if (!(largest < WIDEST_FOLDED_ERROR * sqrt(squares))) {
            if (is_final) p->treatment[j] = BY_REGRESSION;
            continue;
        }
        extend_basis(p, squares, length + tail);
        if (is_final) {
            to_working_states(p, loadings, 1, 1, p->out->loadings + n_folded * p->form->m);
            p->out->log_det += log(squares);
        }
        n_folded++;
    }
    return n_folded;
}

static ssf_int count_treated(const planner *p, treatment which) {
    ssf_int count = 0;
    for (ssf_int j = 0; j < p->m; j++) count += p->treatment[j] == which;
    return count;
}

/* Fold at the time that leaves the least work. */
static void plan_folding(planner *p) {
    schedule *out = p->out;
    ssf_int n_to_fold = count_treated(p, BY_FOLDING), best = 0;
    if (n_to_fold == 0) return;
    if (p->n_values < p->y.n_times) drop_aliases(p), n_to_fold = count_treated(p, BY_FOLDING);
    double most_saved = 0, full = ssf_batched_work(p->form, n_to_fold);
    for (ssf_int count = p->n_steps + n_to_fold; count < p->n_values; count += 1 + count / 4) {
        double left = (double)(p->n_values - count);
        if (left * (full - ssf_batched_work(p->form, 0)) <= most_saved) break;
        ssf_int n_folded = try_folding(p, count, false);
        double saved = left * (full - ssf_batched_work(p->form, n_to_fold - n_folded));
        if (saved > most_saved) most_saved = saved, best = count;
    }
    out->n_folded = try_folding(p, best, true);
    for (; best > 0; out->fold_time++) best -= out->steps[out->fold_time] != GAP;
}

/* Leave the regressors at the end of the basis, and y after it. Returns false if a coefficient
 * among the parameters is not identified. */
static bool plan_regression(planner *p, const double *params) {
    schedule *out = p->out;
    ssf_int n = p->n_values, n_diffuse = 0, n_profiled = 0;
    for (ssf_int j = 0; j < p->m; j++) {
        n_profiled += p->treatment[j] == PROFILED;
        n_diffuse += p->treatment[j] != UNUSED && p->treatment[j] < PROFILED;
        if (p->treatment[j] == SUBTRACTED)
            add_scaled(design_of(p, p->m), -params[p->states[j].parameter], design_of(p, j),
                       p->length);
    }
    p->n_basis = 0;
    add_to_basis(p, BY_STEPS, n, 0, NULL);
    add_to_basis(p, BY_FOLDING, n, 0, NULL);
    out->n_regressors = add_to_basis(p, BY_REGRESSION, n, 0, &out->log_det);
    out->count = n - p->n_steps - out->n_folded - out->n_regressors;
    out->is_identified = out->count == n - n_diffuse;
    out->n_regressors += out->n_profiled = add_to_basis(p, PROFILED, n, 0, NULL);
    project(p, p->m, n, 0);
    return out->n_profiled == n_profiled && out->count > n_profiled;
}

static void write_rows(const planner *p) {
    schedule *out = p->out;
    ssf_int n_walks = p->form->n_walks, width = n_walks + 1 + out->n_regressors;
    for (ssf_int j = 0; j < p->m; j++)
        for (ssf_int at = 0; p->states[j].role == RANDOM_WALK && at < p->n_values; at++)
            out->rows[at * width + p->states[j].position] = design_of(p, j)[at];
    for (ssf_int c = 0; c <= out->n_regressors; c++)
        for (ssf_int at = 0; at < p->n_values; at++)
            out->rows[at * width + n_walks + c] = p->basis[(p->n_basis - c) * p->stride + at];
    out->size = p->form->m + 1 + out->n_regressors + out->n_folded;
}

ssf_status ssf_make_schedule(const ssf_working_form *form, const ssf_sample *sample,
                             const double *params, ssf_host *host, schedule *out) {
    ssf_arena *arena = &host->arena;
    ssf_int m = form->model.n_states, n_unknown = 0;
    planner p = {form, form->states, out, host, sample->y, sample->x, .m = m};
    *out = (schedule){0};
    if (!trim(&p) || (double)p.n_values * (double)(m + 1) > MOST_KEPT) return SSF_OK;
    for (const model_state *s = p.states; s < p.states + m; s++)
        n_unknown += s->role != STATIONARY && s->role != KNOWN;
    p.length = whole_vectors(p.n_values), p.stride = p.length + whole_vectors(m);
    out->n_times = p.y.n_times;
    out->steps = arena_take(arena, 1, out->n_times, 1);
    out->rows = take_unset_doubles(arena, p.n_values, form->n_walks + 1 + n_unknown);
    out->gains = take_unset_doubles(arena, n_unknown, form->m);
    out->loadings = take_unset_doubles(arena, n_unknown, form->m);
    size_t mark = arena->used;
    diffuse_directions d = {.width = whole_vectors(n_unknown + 1)};
    d.A = take_doubles(arena, m, d.width);
    d.spare = take_doubles(arena, m, d.width);
    d.x = take_doubles(arena, 1, d.width + 2 * m);
    p.design = take_doubles(arena, m + 1, p.length);
    p.basis = take_unset_doubles(arena, n_unknown + 1, p.stride);
    p.candidates = take_ints(arena, m), p.n_unknown = n_unknown;
    p.size = take_doubles(arena, 1, m);
    p.treatment = arena_take(arena, 1, m + 1, sizeof(treatment));
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;

    write_design(&p, d.x);
    choose_treatments(&p, params, d);
    plan_folding(&p);
    out->usable = plan_regression(&p, params) && p.status == SSF_OK;
    if (out->usable) write_rows(&p);
    return arena_release(arena, mark, p.status);
}
