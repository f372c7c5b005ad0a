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
 * The random walks' share of the next M comes from the same pass over G as the update. Where G is
 * large and they are few, updates are deferred instead. A *line* is a row with its column. */
#ifndef SSF_BATCHED_FILTER_H
#define SSF_BATCHED_FILTER_H

#include "first_state.h"
#include "triangle.h"

/* Measured: updates are deferred from this size of G on, if G has this many rows for each random
 * walk. */
#define LEAST_DEFERRING_SIZE 26
#define ROWS_PER_WALK 4

typedef struct {
    const ssf_working_form *form;
    const schedule *schedule;
    ssf_int size, full_size; /* the order of G, now and at the start */
    vec *G, *M, *cells;
    vec *Gz;    /* (size): G times the random walks' loadings at the next value */
    vec *zeros; /* (size) */
    bool defers_updates;
    deferred_updates deferred; /* its rows follow Gz in memory, and T acts on them as on Gz */
    vec *walk_noise;           /* (n_walks) */
    const noise_entry *other_noise;
    uint32_t *place;       /* (size, size): the offset of each entry of G, in doubles */
    ssf_int *slot, *moved; /* (m): the line of G that holds each state */
    vec invalid;           /* nonzero or NaN in a lane that has no likelihood */
    likelihood det[LANES];
} batched_filter;

typedef const uint32_t *line;

ALWAYS_INLINE line line_of(const batched_filter *f, ssf_int slot) {
    return f->place + slot * f->full_size;
}

ALWAYS_INLINE vec *entry_at(vec *G, uint32_t place) { return (vec *)((double *)G + place); }

ALWAYS_INLINE vec *entry_between(const batched_filter *f, ssf_int slot, ssf_int other) {
    return entry_at(f->G, line_of(f, slot)[other]);
}

/* Up to four entries of a row, with their slots, lines and weights. */
typedef struct {
    ssf_int slots[4];
    line lines[4];
    vec weights[4];
} few_lines;

ALWAYS_INLINE few_lines look_up(const batched_filter *f, const row_entry *entries,
                                const int count) {
    few_lines few;
    for (int e = 0; e < count; e++) {
        few.lines[e] = line_of(f, few.slots[e] = f->slot[entries[e].state]);
        few.weights[e] = f->cells[entries[e].cell];
    }
    return few;
}

/* The weighted sum of those lines, at entry i. */
ALWAYS_INLINE vec combined(vec *G, const few_lines *few, ssf_int i, const int count) {
    vec sum = vec_mul(few->weights[0], *entry_at(G, few->lines[0][i]));
    for (int e = 1; e < count; e++)
        sum = vec_mul_add(few->weights[e], *entry_at(G, few->lines[e][i]), sum);
    return sum;
}

ALWAYS_INLINE void add_few_lines(const batched_filter *f, const vec *start,
                                 const row_entry *entries, const int count) {
    const few_lines few = look_up(f, entries, count);
    vec *G = f->G, *M = f->M;
    UNROLL_TWICE
    for (ssf_int i = 0, size = f->size; i < size; i++) {
        vec sum = start[i];
        for (int e = 0; e < count; e++)
            sum = vec_mul_add(few.weights[e], *entry_at(G, few.lines[e][i]), sum);
        M[i] = sum;
    }
}

/* M = start + G row */
ALWAYS_INLINE void combine_lines(const batched_filter *f, const working_row *row,
                                 const vec *start) {
    for (ssf_int i = 0; row->count == 0 && i < f->size; i++) f->M[i] = start[i];
    for (ssf_int done = 0; done < row->count; done += 4, start = f->M)
        UNROLLED(fewer(row->count - done, 4), add_few_lines, f, start, row->entries + done);
}

/* start + row'x */
ALWAYS_INLINE vec row_times(const batched_filter *f, const working_row *row, const vec *x,
                            vec start) {
    for (const row_entry *e = row->entries; e < row->entries + row->count; e++)
        start = vec_mul_add(f->cells[e->cell], x[f->slot[e->state]], start);
    return start;
}

/* start + z'x, at a row of the schedule */
ALWAYS_INLINE vec loadings_times(const batched_filter *f, const double *row, const vec *x,
                                 vec start) {
    const ssf_int n_walks = f->form->n_walks;
    vec other = vec_all(0);
    for (ssf_int j = 0; j + 1 < n_walks; j += 2) {
        start = vec_mul_add(x[j], vec_all(row[j]), start);
        other = vec_mul_add(x[j + 1], vec_all(row[j + 1]), other);
    }
    if (n_walks % 2) other = vec_mul_add(x[n_walks - 1], vec_all(row[n_walks - 1]), other);
    return row_times(f, &f->form->z, x, vec_add(start, other));
}

/* Compute Gz, without the deferred updates. */
static void load_walk_lines(const batched_filter *f, const double *row) {
    vec *G = f->G, *Gz = f->Gz;
    for (ssf_int j = 0, size = f->size; j < f->form->n_walks; j++) {
        const vec *start = j > 0 ? Gz : f->zeros, loading = vec_all(row[j]);
        line places = line_of(f, j);
        for (ssf_int i = 0; i < size; i++)
            Gz[i] = vec_mul_add(loading, *entry_at(G, places[i]), start[i]);
    }
}

/* Write M for a row of the schedule, and return F. */
ALWAYS_INLINE vec predict_value(batched_filter *f, const double *row) {
    const ssf_working_form *form = f->form;
    const ssf_int n_walks = form->n_walks;
    vec *M = f->M, *columns = M + form->m;
    if (f->defers_updates) load_walk_lines(f, row);
    combine_lines(f, &form->z, f->Gz);
    for (ssf_int k = 0; k < f->deferred.count; k++)
        add_deferred(&f->deferred, k,
                     loadings_times(f, row, f->deferred.u + k * f->full_size, vec_all(0)), M,
                     f->size);
    for (ssf_int c = 0, last = f->schedule->n_regressors; c <= last; c++)
        columns[c] = vec_add(columns[c], vec_all(row[n_walks + c]));
    return loadings_times(f, row, M, f->cells[form->h_cell]);
}

/* Add the random walks' noise, where no pass over G adds it. */
static void add_walk_noise(batched_filter *f, const double *next_row) {
    for (ssf_int i = 0; i < f->form->n_walks; i++) {
        vec *entry = entry_between(f, i, i);
        *entry = vec_add(*entry, f->walk_noise[i]);
        f->Gz[i] = vec_mul_add(f->walk_noise[i], vec_all(next_row[i]), f->Gz[i]);
    }
}

/* G -= M M' / F, and the random walks take a step, towards the schedule's next row. */
static void update_all(batched_filter *f, const vec *F, const double *next_row) {
    vec factor = vec_div(vec_all(-1), *F);
    if (!f->defers_updates) {
        triangle_pass pass = {f->M, f->walk_noise, next_row, f->form->n_walks, f->Gz};
        pass_over_triangle(f->G, f->size, factor, pass);
        return;
    }
    defer_update(&f->deferred, f->G, f->size, factor, f->M);
    add_walk_noise(f, next_row);
}

/* The random walks' step alone, where there is no update. */
static void advance_walks(batched_filter *f, const double *next_row) {
    const vec one = vec_all(1);
    if (f->defers_updates || f->form->n_walks == 0) {
        add_walk_noise(f, next_row);
        return;
    }
    for (ssf_int i = 0; i < f->size; i++) f->M[i] = vec_all(0);
    update_all(f, &one, next_row);
}

static void update_diffusely(batched_filter *f, vec F, const double *gain) {
    vec *G = f->G, *u = f->M;
    for (ssf_int i = 0; i < f->form->m; i++)
        u[f->slot[i]] = vec_mul_add(vec_all(-gain[i] / 2), F, u[f->slot[i]]);
    for (ssf_int i = 0; i < f->form->m; i++) {
        if (gain[i] == 0) continue;
        line places = line_of(f, f->slot[i]);
        vec k = vec_all(-gain[i]), *diagonal = entry_at(G, places[f->slot[i]]);
        for (ssf_int j = 0, size = f->size; j < size; j++)
            *entry_at(G, places[j]) = vec_mul_add(k, u[j], *entry_at(G, places[j]));
        *diagonal = vec_mul_add(k, u[f->slot[i]], *diagonal);
    }
}

/* Estimate the coefficients of the last columns, and drop those columns. */
static void fold_columns(batched_filter *f, ssf_int count, bool are_diffuse) {
    for (; count > 0; count--) {
        eliminate_last(&f->deferred, f->G, f->size--, f->M);
        vec precision = vec_negative(f->M[f->size]), share = vec_div(f->Gz[f->size], precision);
        for (ssf_int j = 0; f->form->n_walks > 0 && j < f->size; j++)
            f->Gz[j] = vec_mul_add(share, f->M[j], f->Gz[j]);
        f->invalid = vec_add(f->invalid, unless_positive(precision));
        if (are_diffuse) add_logs(f->det, precision);
    }
    apply_updates(&f->deferred, f->G, f->size);
}

ALWAYS_INLINE void add_noise(const batched_filter *filter, const noise_entry *e,
                             const noise_entry *end) {
    for (const batched_filter f = *filter; e < end; e++) { /* a copy, which no store can change */
        vec *entry = entry_between(&f, f.slot[e->i], f.slot[e->j]);
        *entry = vec_add(*entry, f.cells[e->cell]);
    }
}

ALWAYS_INLINE vec *last_deferred_row(const batched_filter *f) {
    return f->Gz + f->deferred.count * f->full_size;
}

/* Replace a state by a combination of a few. The diagonal entry takes the row from both sides. */
ALWAYS_INLINE void mix_few(batched_filter *f, const working_row *row, const int count) {
    const few_lines few = look_up(f, row->entries, count);
    const ssf_int slot = f->slot[row->state], size = f->size;
    const line out = line_of(f, slot);
    vec *G = f->G, diagonal = vec_all(0);
    for (int e = 0; e < count; e++)
        diagonal = vec_mul_add(few.weights[e], combined(G, &few, few.slots[e], count), diagonal);
    for (vec *x = f->Gz, *last = last_deferred_row(f); x <= last; x += f->full_size) {
        vec moved = vec_all(0);
        for (int e = 0; e < count; e++) moved = vec_mul_add(few.weights[e], x[few.slots[e]], moved);
        x[slot] = moved;
    }
    UNROLL_TWICE
    for (ssf_int i = 0; i < size; i++) *entry_at(G, out[i]) = combined(G, &few, i, count);
    *entry_at(G, out[slot]) = diagonal;
}

static void mix_many(batched_filter *f, const working_row *row) {
    const ssf_int slot = f->slot[row->state], size = f->size;
    const line out = line_of(f, slot);
    vec *G = f->G, *M = f->M;
    combine_lines(f, row, f->zeros);
    M[slot] = row_times(f, row, M, vec_all(0));
    for (ssf_int i = 0; i < size; i++) *entry_at(G, out[i]) = M[i];
    for (vec *x = f->Gz; x <= last_deferred_row(f); x += f->full_size)
        x[slot] = row_times(f, row, x, vec_all(0));
}

/* x = W x, for two elements and the rows of W (2, 2) */
ALWAYS_INLINE void mix_two(const few_lines *first, const few_lines *second, vec *x0, vec *x1) {
    vec old = *x0, other = *x1;
    *x0 = vec_mul_add(first->weights[1], other, vec_mul(first->weights[0], old));
    *x1 = vec_mul_add(second->weights[1], other, vec_mul(second->weights[0], old));
}

/* Loading several entries before any is stored lets them overlap. */
ALWAYS_INLINE void mix_entries(vec *G, const few_lines *a, const few_lines *b, ssf_int first,
                               const int count) {
    vec *places[4][2], x[4][2];
    for (int k = 0; k < count; k++) {
        for (int j = 0; j < 2; j++) x[k][j] = *(places[k][j] = entry_at(G, a->lines[j][first + k]));
        mix_two(a, b, &x[k][0], &x[k][1]);
    }
    for (int k = 0; k < count; k++) *places[k][0] = x[k][0], *places[k][1] = x[k][1];
}

ALWAYS_INLINE void mix_pair(batched_filter *f, const working_row *rows) {
    const few_lines a = look_up(f, rows[0].entries, 2), b = look_up(f, rows[1].entries, 2);
    vec *G = f->G, *places[2][2], corner[2][2];
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 2; j++)
            corner[i][j] = *(places[i][j] = entry_at(G, a.lines[i][a.slots[j]]));
    for (int j = 0; j < 2; j++) mix_two(&a, &b, &corner[0][j], &corner[1][j]);
    for (int i = 0; i < 2; i++) mix_two(&a, &b, &corner[i][0], &corner[i][1]);
    ssf_int i = 0, size = f->size;
    for (; i + 4 <= size; i += 4) mix_entries(G, &a, &b, i, 4);
    if (i < size) UNROLLED(size - i, mix_entries, G, &a, &b, i);
    *places[0][0] = corner[0][0], *places[1][0] = corner[1][0], *places[1][1] = corner[1][1];
    for (vec *x = f->Gz; x <= last_deferred_row(f); x += f->full_size)
        mix_two(&a, &b, x + a.slots[0], x + a.slots[1]);
}

/* G = T G T' + Q, except for the random walks' noise. T leaves the random walks and the columns
 * unchanged. */
ALWAYS_INLINE void advance(batched_filter *f) {
    const ssf_working_form *form = f->form;
    for (const working_row *row = form->mixing, *end = row + form->n_mixing; row < end; row++)
        if (row->is_paired)
            mix_pair(f, row++);
        else if (1 <= row->count && row->count <= 4)
            UNROLLED(row->count, mix_few, f, row);
        else
            mix_many(f, row);
    ssf_int *slot = f->moved, *before = f->slot;
    const ssf_int *slot_source = form->slot_source;
    for (ssf_int i = form->first_moved, m = form->m; i < m; i++) slot[i] = before[slot_source[i]];
    f->slot = slot, f->moved = before;
    add_noise(f, f->other_noise, form->noise + form->n_noise);
}

/* Beside a flat prior, one step's noise in the diffuse states changes nothing, and keeps F > 0. */
static void start_filter(batched_filter *f, vec *scratch) {
    const ssf_working_form *form = f->form;
    const schedule *s = f->schedule;
    for (ssf_int i = 0; i < form->m; i++) f->slot[i] = f->moved[i] = i;
    for (ssf_int i = 0; i < s->size; i++)
        for (ssf_int j = 0; j <= i; j++)
            f->place[i * s->size + j] = f->place[j * s->size + i] =
                (uint32_t)(LANES * triangle_place(i, j));
    for (int lane = 0; lane < LANES; lane++) f->det[lane].pending = 1;
    f->other_noise = form->noise;
    for (const noise_entry *e = form->noise; e < form->noise + form->n_noise; e++)
        if (e->i < form->n_walks)
            f->walk_noise[e->i] = f->cells[e->cell], f->other_noise++;
        else if (e->is_diffuse)
            add_noise(f, e, e + 1);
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
    advance_walks(f, s->rows);
}

/* Returns the factor by which each F was scaled in the determinant. */
static vec take_all_steps(batched_filter *f, ssf_host *host, ssf_status *status) {
    const schedule *s = f->schedule;
    const double *row = s->rows, *gain = s->gains;
    const ssf_int width = f->form->n_walks + 1 + s->n_regressors;
    vec inverse_unit = vec_all(1), product = vec_all(1), negative = vec_all(0);
    double work_done = 0;
    for (ssf_int t = 0, n_ordinary = 0; t < s->n_times; t++, advance(f)) {
        if (t == s->fold_time) fold_columns(f, s->n_folded, true);
        if (t % STEPS_PER_LOG == 0) {
            ssf_int work = STEPS_PER_LOG * 2 * f->size * (f->size + 10);
            if (!poll_after(host, &work_done, (double)work, status)) break;
            add_logs(f->det, product);
            product = vec_all(1);
        }
        if (s->steps[t] == GAP) {
            add_walk_noise(f, row);
            continue;
        }
        vec F = predict_value(f, row);
        if (t + 1 < s->n_times) row += width; /* the last time has a value */
        if (s->steps[t] == DIFFUSE_STEP) {
            update_diffusely(f, F, gain);
            advance_walks(f, row);
            gain += f->form->m;
            continue;
        }
        update_all(f, &F, row);
        if (n_ordinary++ == 0) inverse_unit = vec_div(vec_all(1), F);
        product = vec_mul(product, vec_mul(F, inverse_unit));
        negative = vec_add(negative, if_negative(F));
    }
    add_logs(f->det, product);
    f->invalid = vec_add(f->invalid, negative);
    return inverse_unit;
}

static void write_totals(batched_filter *f, vec inverse_unit, parameter_lanes *q) {
    const schedule *s = f->schedule;
    ssf_int m = f->form->m;
    fold_columns(f, f->size - (m + 1 + s->n_profiled), true);
    fold_columns(f, s->n_profiled, false);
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
        q->sums[lane] = (totals){log_det, squares[lane], is_valid ? s->count : -1};
    }
}

static ssf_status run_batched(const ssf_working_form *form, const schedule *s, parameter_lanes *q,
                              ssf_host *host) {
    batched_filter f = {
        .form = form, .schedule = s, .size = s->size, .full_size = s->size, .invalid = vec_all(0)};
    size_t mark = host->arena.used;
    f.G = take_lanes(&host->arena, triangle_length(s->size));
    f.M = take_lanes(&host->arena, 3 * s->size);
    f.Gz = take_lanes(&host->arena, 5 * s->size);
    f.cells = take_lanes(&host->arena, form->n_cells);
    f.place = arena_take(&host->arena, s->size, s->size, sizeof *f.place);
    f.slot = take_ints(&host->arena, form->m);
    f.moved = take_ints(&host->arena, form->m);
    vec *scratch = take_lanes(&host->arena, 1 + 3 * form->model.n_parameters +
                                                stationary_scratch(form->largest_block));
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    f.zeros = f.M + s->size, f.walk_noise = f.zeros + s->size;
    f.deferred.u = f.Gz + s->size, f.deferred.stride = s->size;
    ssf_int size_after_fold = s->size - s->n_folded;
    f.defers_updates =
        size_after_fold >= LEAST_DEFERRING_SIZE && size_after_fold >= ROWS_PER_WALK * form->n_walks;
    ssf_status status = SSF_OK;
    write_polynomials(&form->model, form->terms, form->n_terms, q, scratch, f.cells);
    start_filter(&f, scratch);
    write_totals(&f, take_all_steps(&f, host, &status), q);
    return arena_release(&host->arena, mark, status);
}

#endif
