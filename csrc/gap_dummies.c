/* The dummies of a series' gaps, as regressors of w. Each is a shifted copy of the differencing
 * polynomial, so their normal equations are banded, and no dummy is ever written out. */
#include <math.h>

#include "reduced.h"
#include "thresholds.h"

typedef struct {
    const ssf_reduced *form;
    differenced *w;
    double *factor;  /* (gaps, gaps): Cholesky factor for the kept dummies */
    ssf_int *first;  /* (gaps): where each of its rows begins */
    double *scratch; /* (count), zero between uses */
    ssf_int stride;
} dummies;

static double dummy_times(const dummies *d, ssf_int gap, const double *x) {
    double sum = 0;
    for (ssf_int k = -1, row; k < d->form->n_lags; k++)
        if (0 <= (row = row_of_lag(d->form, gap, k)) && row < d->w->count)
            sum += weight_of_lag(d->form, k) * x[row];
    return sum;
}

static void add_dummy(const dummies *d, ssf_int gap, double times, double *x) {
    for (ssf_int k = -1, row; k < d->form->n_lags; k++)
        if (0 <= (row = row_of_lag(d->form, gap, k)) && row < d->w->count)
            x[row] += times * weight_of_lag(d->form, k);
}

/* Solve for the kept gaps from `first` on, where x is zero before. Returns the sum of squares. */
static double solve_lower(const dummies *d, ssf_int first, const double *column, double *x) {
    double squares = 0;
    for (ssf_int i = first; i < d->w->n_gaps; i++) {
        const double *row = d->factor + i * d->stride;
        double sum = dummy_times(d, d->w->gaps[i], column);
        for (ssf_int j = d->first[i] > first ? d->first[i] : first; j < i; j++)
            sum -= row[j] * x[j];
        x[i] = sum / row[i];
        squares += x[i] * x[i];
    }
    return squares;
}

/* A season that is never observed makes the last of its dummies depend on the others. */
static void add_gap(dummies *d, ssf_int t) {
    differenced *w = d->w;
    ssf_int first = w->n_gaps;
    while (first > 0 && t - w->gaps[first - 1] <= d->form->n_diffuse) first--;
    double *row = d->factor + w->n_gaps * d->stride;
    add_dummy(d, t, 1, d->scratch);
    double squares = dummy_times(d, t, d->scratch),
           pivot = squares - solve_lower(d, first, d->scratch, row);
    add_dummy(d, t, -1, d->scratch);
    w->is_identified &= pivot > DEPENDENT_DUMMY * squares;
    if (!(pivot > DEPENDENT_DUMMY * squares)) return;
    row[w->n_gaps] = sqrt(pivot), d->first[w->n_gaps] = first;
    w->gaps[w->n_gaps++] = t;
}

static void project(const dummies *d, double *column, double *x) {
    solve_lower(d, 0, column, x);
    for (ssf_int i = d->w->n_gaps - 1; i >= 0; i--) {
        const double *row = d->factor + i * d->stride;
        x[i] /= row[i];
        for (ssf_int j = d->first[i]; j < i; j++) x[j] -= row[j] * x[i];
        add_dummy(d, d->w->gaps[i], -x[i], column);
    }
}

bool ssf_project_off_gaps(const ssf_reduced *form, differenced *w, ssf_arena *arena) {
    size_t mark = arena->used;
    dummies d = {form, w, take_unset_doubles(arena, w->n_gaps, w->n_gaps), .stride = w->n_gaps};
    d.first = take_ints(arena, w->n_gaps);
    d.scratch = take_doubles(arena, 1, w->count);
    if (!arena_fits(arena)) return false;
    w->n_gaps = 0;
    for (ssf_int t = 0; t < w->y.n_times; t++)
        if (isnan(w->y.values[t * w->y.time_stride])) add_gap(&d, t);
    for (ssf_int c = 0; c <= w->n_regressors; c++)
        project(&d, w->columns + c * w->count, d.scratch);
    arena->used = mark;
    return true;
}
