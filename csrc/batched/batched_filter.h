/* The Kalman filter in lanes, on one symmetric matrix over the states and the columns of data:
 *
 *     G = [P  -A; -A'  -S]
 *
 * Column c of A is the state's mean if that column were the series, and S sums the products of the
 * innovations over F. With M = G z + (0; the row of data), every update is the same one:
 *
 *     an ordinary step          G -= M M' / F,    F = z'M + h
 *     a diffuse step, gain k    G -= k u' + u k',  u = M - F k / 2
 *     folding in column c       G -= g g' / g[c],  g = G's line c
 *
 * G is its packed lower triangle. A *line* is a row with its column. */
#ifndef SSF_BATCHED_FILTER_H
#define SSF_BATCHED_FILTER_H

#include "first_state.h"

typedef struct {
    const ssf_working_form *form;
    const schedule *schedule;
    ssf_int size; /* of G, now */
    vec *G, *M, *cells;
    uint32_t *place;       /* (size, size): the doubles before each entry of G */
    ssf_int *slot, *moved; /* (m): the line of G that holds each state */
    vec invalid;           /* nonzero or NaN in a lane that has no likelihood */
    likelihood det[LANES];
} batched_filter;

typedef const uint32_t *line;

ALWAYS_INLINE line line_of(const batched_filter *f, ssf_int slot) {
    return f->place + slot * f->schedule->size;
}

ALWAYS_INLINE vec *entry_at(vec *G, uint32_t place) { return (vec *)((double *)G + place); }

ALWAYS_INLINE vec *entry_between(const batched_filter *f, ssf_int slot, ssf_int other) {
    return entry_at(f->G, line_of(f, slot)[other]);
}

/* Combine up to four lines, into line `out` or else into M. */
ALWAYS_INLINE void combine_few(const batched_filter *f, line out, const row_entry *entries,
                               const int count) {
    line lines[4];
    vec weights[4], *G = f->G, *M = f->M;
    for (int e = 0; e < count; e++)
        lines[e] = line_of(f, f->slot[entries[e].state]), weights[e] = f->cells[entries[e].cell];
    UNROLL_TWICE
    for (ssf_int i = 0, size = f->size; i < size; i++) {
        vec sum = vec_mul(weights[0], *entry_at(G, lines[0][i]));
        for (int e = 1; e < count; e++)
            sum = vec_mul_add(weights[e], *entry_at(G, lines[e][i]), sum);
        *(out ? entry_at(G, out[i]) : M + i) = sum;
    }
}

/* M = G row */
ALWAYS_INLINE void combine_lines(const batched_filter *f, const working_row *row) {
    vec *G = f->G, *M = f->M;
    ssf_int done = fewer(row->count, 4), size = f->size;
    if (done > 0) UNROLLED(done, combine_few, f, NULL, row->entries);
    for (ssf_int i = 0; done == 0 && i < size; i++) M[i] = vec_all(0);
    for (const row_entry *e = row->entries + done; e < row->entries + row->count; e++) {
        line other = line_of(f, f->slot[e->state]);
        vec weight = f->cells[e->cell];
        for (ssf_int i = 0; i < size; i++) M[i] = vec_mul_add(weight, *entry_at(G, other[i]), M[i]);
    }
}

/* start + row'x */
ALWAYS_INLINE vec row_times(const batched_filter *f, const working_row *row, const vec *x,
                            vec start) {
    for (const row_entry *e = row->entries; e < row->entries + row->count; e++)
        start = vec_mul_add(f->cells[e->cell], x[f->slot[e->state]], start);
    return start;
}

/* Rows i on of the still states' triangle, times z from either side. */
ALWAYS_INLINE void load_still_rows(const vec *G, vec *M, const double *z, ssf_int i,
                                   const int count) {
    const vec *rows[4];
    vec sums[4], own[4];
    for (int r = 0; r < count; r++)
        rows[r] = G + (i + r) * (i + r + 1) / 2, sums[r] = M[i + r], own[r] = vec_all(z[i + r]);
    for (ssf_int j = 0; j < i; j++) {
        vec loading = vec_all(z[j]), across = M[j];
        for (int r = 0; r < count; r++) {
            sums[r] = vec_mul_add(rows[r][j], loading, sums[r]);
            across = vec_mul_add(rows[r][j], own[r], across);
        }
        M[j] = across;
    }
    for (int r = 0; r < count; r++) {
        for (int c = 0; c < count; c++)
            sums[r] = vec_mul_add(c <= r ? rows[r][i + c] : rows[c][i + r], own[c], sums[r]);
        M[i + r] = sums[r];
    }
}

ALWAYS_INLINE void load_later_rows(const vec *G, vec *M, const double *z, ssf_int n_still,
                                   ssf_int i, const int count) {
    const vec *rows[4];
    vec sums[4];
    for (int r = 0; r < count; r++) rows[r] = G + (i + r) * (i + r + 1) / 2, sums[r] = M[i + r];
    for (ssf_int j = 0; j < n_still; j++)
        for (int r = 0; r < count; r++) sums[r] = vec_mul_add(rows[r][j], vec_all(z[j]), sums[r]);
    for (int r = 0; r < count; r++) M[i + r] = sums[r];
}

/* Write M for a row of the schedule, and return F. */
ALWAYS_INLINE vec predict_value(batched_filter *f, const double *row) {
    const ssf_working_form *form = f->form;
    const ssf_int n_still = form->n_still, size = f->size;
    vec *M = f->M, F = f->cells[form->h_cell], other = vec_all(0);
    combine_lines(f, &form->z);
    for (ssf_int c = 0; c <= f->schedule->n_regressors; c++)
        M[form->m + c] = vec_add(M[form->m + c], vec_all(row[n_still + c]));
    if (n_still == 0) return row_times(f, &form->z, M, F);
    for (ssf_int i = 0; i < n_still; i += 4)
        UNROLLED(fewer(n_still - i, 4), load_still_rows, f->G, M, row, i);
    for (ssf_int i = n_still; i < size; i += 4)
        UNROLLED(fewer(size - i, 4), load_later_rows, f->G, M, row, n_still, i);
    for (ssf_int j = 0; j + 1 < n_still; j += 2) {
        F = vec_mul_add(M[j], vec_all(row[j]), F);
        other = vec_mul_add(M[j + 1], vec_all(row[j + 1]), other);
    }
    if (n_still % 2) other = vec_mul_add(M[n_still - 1], vec_all(row[n_still - 1]), other);
    return row_times(f, &form->z, M, vec_add(F, other));
}

ALWAYS_INLINE void update_rows(vec *G, const vec *M, vec factor, ssf_int i, const int count) {
    vec *rows[4], gains[4];
    for (int r = 0; r < count; r++)
        rows[r] = G + (i + r) * (i + r + 1) / 2, gains[r] = vec_mul(M[i + r], factor);
    for (ssf_int j = 0; j < i; j++) {
        vec across = M[j];
        for (int r = 0; r < count; r++) rows[r][j] = vec_mul_add(gains[r], across, rows[r][j]);
    }
    for (int c = 0; c < count; c++) {
        vec across = M[i + c];
        for (int r = c; r < count; r++)
            rows[r][i + c] = vec_mul_add(gains[r], across, rows[r][i + c]);
    }
}

/* G -= M M' / F. The rows that do not fill a block of four are the shortest. */
ALWAYS_INLINE void update_all(batched_filter *f, vec F) {
    vec factor = vec_div(vec_all(-1), F), *G = f->G, *M = f->M;
    ssf_int size = f->size, first = 1 + (size - 1) % 4;
    UNROLLED(first, update_rows, G, M, factor, 0);
    for (ssf_int i = first; i < size; i += 4) update_rows(G, M, factor, i, 4);
}

static void update_diffusely(batched_filter *f, vec F, const double *gain) {
    vec *G = f->G, *u = f->M;
    for (ssf_int i = 0; i < f->form->m; i++)
        u[f->slot[i]] = vec_mul_add(vec_all(-gain[i] / 2), F, u[f->slot[i]]);
    for (ssf_int i = 0; i < f->form->m; i++) {
        if (gain[i] == 0) continue;
        line places = line_of(f, f->slot[i]);
        vec k = vec_all(-gain[i]), *own = entry_at(G, places[f->slot[i]]);
        for (ssf_int j = 0, size = f->size; j < size; j++)
            *entry_at(G, places[j]) = vec_mul_add(k, u[j], *entry_at(G, places[j]));
        *own = vec_mul_add(k, u[f->slot[i]], *own);
    }
}

/* Estimate the last column's coefficient, and drop it. */
static void fold_last_column(batched_filter *f, bool is_diffuse) {
    ssf_int last = --f->size;
    const vec *row = f->G + last * (last + 1) / 2;
    for (ssf_int j = 0; j < last; j++) f->M[j] = row[j];
    update_all(f, row[last]);
    f->invalid = vec_add(f->invalid, unless_positive(vec_negative(row[last])));
    if (is_diffuse) add_logs(f->det, vec_negative(row[last]));
}

ALWAYS_INLINE void add_noise(batched_filter *f, const noise_entry *e) {
    vec *entry = entry_between(f, f->slot[e->i], f->slot[e->j]);
    *entry = vec_add(*entry, f->cells[e->cell]);
}

/* The row's weights times the entries of its states in one line. */
ALWAYS_INLINE vec row_times_line(const batched_filter *f, const working_row *row, line places) {
    vec sum = vec_all(0);
    for (const row_entry *e = row->entries; e < row->entries + row->count; e++)
        sum = vec_mul_add(f->cells[e->cell], *entry_at(f->G, places[f->slot[e->state]]), sum);
    return sum;
}

/* Replace a state by a combination of states. The diagonal entry takes the row from both sides. */
ALWAYS_INLINE void mix(batched_filter *f, const working_row *row) {
    ssf_int slot = f->slot[row->state];
    line out = line_of(f, slot);
    vec *G = f->G, *diagonal = entry_at(G, out[slot]), from_one_side = row_times_line(f, row, out);
    if (1 <= row->count && row->count <= 3) {
        UNROLLED(row->count, combine_few, f, out, row->entries);
    } else {
        combine_lines(f, row);
        const vec *M = f->M;
        for (ssf_int i = 0, size = f->size; i < size; i++) *entry_at(G, out[i]) = M[i];
    }
    *diagonal = from_one_side;
    *diagonal = row_times_line(f, row, out);
}

/* G = T G T' + Q, where T leaves the columns alone */
ALWAYS_INLINE void advance(batched_filter *f) {
    const ssf_working_form *form = f->form;
    for (const working_row *row = form->mixing, *end = row + form->n_mixing; row < end; row++)
        mix(f, row);
    ssf_int *slot = f->moved, *before = f->slot;
    const ssf_int *home = form->home;
    for (ssf_int i = form->first_moved, m = form->m; i < m; i++) slot[i] = before[home[i]];
    f->slot = slot, f->moved = before;
    for (const noise_entry *e = form->noise, *end = e + form->n_noise; e < end; e++)
        add_noise(f, e);
}

/* Beside a flat prior, one step's noise in the diffuse states changes nothing, and keeps F > 0. */
static void start_filter(batched_filter *f, vec *scratch) {
    const ssf_working_form *form = f->form;
    const schedule *s = f->schedule;
    for (ssf_int i = 0; i < form->m; i++) f->slot[i] = f->moved[i] = i;
    for (ssf_int i = 0, place = 0; i < s->size; i++)
        for (ssf_int j = 0; j <= i; j++, place += LANES)
            f->place[i * s->size + j] = f->place[j * s->size + i] = (uint32_t)place;
    for (int lane = 0; lane < LANES; lane++) f->det[lane].pending = 1;
    for (const noise_entry *e = form->noise; e < form->noise + form->n_noise; e++)
        if (e->is_diffuse) add_noise(f, e);
    for (const stationary_block *b = form->blocks; b < form->blocks + form->model.n_stationary;
         b++) {
        f->invalid = vec_add(f->invalid, write_stationary_covariance(b, f->cells, scratch));
        for (ssf_int i = 0; i < b->count; i++)
            for (ssf_int j = 0; j <= i; j++)
                *entry_between(f, b->states[i], b->states[j]) = scratch[i * b->count + j];
    }
    for (ssf_int c = 0; c < s->n_folded; c++)
        for (ssf_int i = 0; i < form->m; i++)
            *entry_between(f, s->size - 1 - c, i) = vec_all(s->loadings[c * form->m + i]);
}

/* Returns the unit in which the F went into the determinant. */
static vec take_all_steps(batched_filter *f, ssf_host *host, ssf_status *status) {
    const schedule *s = f->schedule;
    const double *row = s->rows, *gain = s->gains;
    const ssf_int width = f->form->n_still + 1 + s->n_regressors;
    vec inverse_unit = vec_all(1), product = vec_all(1), negative = vec_all(0);
    double work_done = 0;
    for (ssf_int t = 0, n_ordinary = 0; t < s->n_times; t++, advance(f)) {
        for (ssf_int c = 0; t == s->fold_time && c < s->n_folded; c++) fold_last_column(f, true);
        if (t % STEPS_PER_LOOK == 0) {
            ssf_int work = STEPS_PER_LOOK * 2 * f->size * (f->size + 10);
            if (!poll_after(host, &work_done, (double)work, status)) break;
            add_logs(f->det, product);
            product = vec_all(1);
        }
        if (s->steps[t] == GAP) continue;
        vec F = predict_value(f, row);
        row += width;
        if (s->steps[t] == DIFFUSE_STEP) {
            update_diffusely(f, F, gain);
            gain += f->form->m;
            continue;
        }
        update_all(f, F);
        if (n_ordinary++ == 0) inverse_unit = vec_div(vec_all(1), F);
        product = vec_mul(product, vec_mul(F, inverse_unit));
        negative = vec_add(negative, if_negative(F));
    }
    add_logs(f->det, product);
    f->invalid = vec_add(f->invalid, negative);
    return inverse_unit;
}

static void conclude(batched_filter *f, vec inverse_unit, parameter_lanes *q) {
    const schedule *s = f->schedule;
    ssf_int m = f->form->m;
    while (f->size > m + 1) fold_last_column(f, f->size > m + 1 + s->n_profiled);
    double n_ordinary = (double)(s->count + s->n_folded + s->n_regressors - s->n_profiled);
    double squares[LANES], invalid[LANES], inverse[LANES];
    vec_store(squares, vec_negative(*entry_between(f, m, m)));
    vec_store(invalid, f->invalid);
    vec_store(inverse, inverse_unit);
    for (int lane = 0; lane < q->count; lane++) {
        double log_det = s->log_det + f->det[lane].log_det + log(f->det[lane].pending) -
                         n_ordinary * log(inverse[lane]);
        bool is_valid =
            invalid[lane] == 0 && squares[lane] >= 0 && isfinite(log_det + squares[lane]);
        q->found[lane] = (totals){log_det, squares[lane], is_valid ? s->count : -1};
    }
}

static ssf_status run_batched(const ssf_working_form *form, const schedule *s, parameter_lanes *q,
                              ssf_host *host) {
    batched_filter f = {.form = form, .schedule = s, .size = s->size, .invalid = vec_all(0)};
    size_t kept = host->arena.used;
    f.G = take_lanes(&host->arena, s->size * (s->size + 1) / 2);
    f.M = take_lanes(&host->arena, s->size);
    f.cells = take_lanes(&host->arena, form->n_cells);
    f.place = arena_take(&host->arena, s->size, s->size, sizeof *f.place);
    f.slot = take_ints(&host->arena, form->m);
    f.moved = take_ints(&host->arena, form->m);
    vec *scratch = take_lanes(&host->arena, 1 + 3 * form->model.n_parameters +
                                                stationary_scratch(form->largest_block));
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    ssf_status status = SSF_OK;
    write_cells(form, q, scratch, f.cells);
    start_filter(&f, scratch);
    conclude(&f, take_all_steps(&f, host, &status), q);
    return arena_release(&host->arena, kept, status);
}

#endif
