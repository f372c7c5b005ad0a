/* Products with T or T', by the method that the plan chose. Matrices are (ld, ld). */
#ifndef SSF_TRANSITION_H
#define SSF_TRANSITION_H

#include "gemm.h"

/* The copying rows of out = T x. Writes up to four elements past `size`, with zeros. */
ALWAYS_INLINE void copy_elements(double *out, const transition *T, const double *x) {
    const block_copy *copies = T->copies;
    for (ssf_int k = 0, n = T->n_copies; k < n; k++)
        vec_store(out + copies[k].to, vec_load(x + copies[k].from));
    vec_store(out + T->rows.n_rows, vec_all(0));
}

/* out = T x; both have ld + 4 elements. */
ALWAYS_INLINE void move_vector(const run *r, double *out, const transition *T, const double *x) {
    copy_elements(out, T, x);
    for (ssf_int g = 0; g < T->n_mixing; g++)
        out[T->mixing[g]] = sparse_dot(row_now(r, &T->rows, T->mixing[g]), x);
}

ALWAYS_INLINE void move_narrow_rows(const run *r, double *out, const transition *T, const double *X,
                                    const int n_vectors) {
    const ssf_int *start = T->rows.start, *column = T->rows.column;
    const double *value = r->table + T->rows.offset;
    const ssf_int *source = T->source, *mixing = T->mixing, width = 4 * n_vectors;
    const ssf_int size = T->rows.n_rows, n_mixing = T->n_mixing;
    for (ssf_int g = 0; g < n_mixing; g++) {
        ssf_int i = mixing[g];
        sparse_row row = {column + start[i], value + start[i], start[i + 1] - start[i]};
        if (row.count == 2)
            combine_block(out + i * width, (sparse_row){row.column, row.value, 2}, X, width,
                          n_vectors);
        else
            combine_block(out + i * width, row, X, width, n_vectors);
    }
    for (ssf_int i = 0; i < size; i++, out += width)
        for (ssf_int v = 0, from = source[i] * width; from >= 0 && v < n_vectors; v++)
            vec_store(out + 4 * v, vec_load(X + from + 4 * v));
}

/* out = T X for X (size, width); with `lower_only`, up to the diagonal at least. */
static void move_rows(run *r, double *out, const transition *T, const double *X, ssf_int width,
                      bool lower_only) {
    ssf_int size = T->rows.n_rows;
    if (T->method == BY_DENSE_ROWS) {
        const double *dense = r->table + T->rows.offset;
        multiply(r, (product){out, dense, X, size, size, width, size, lower_only});
        return;
    }
    if (width <= 16) {
        UNROLLED(width / 4, move_narrow_rows, r, out, T, X);
        return;
    }
    for (ssf_int i = 0; i < size; i++) {
        ssf_int end = lower_only ? whole_vectors(i + 1) : width;
        sparse_row row = row_now(r, &T->rows, i);
        combine(out + i * width, row, X, width, end);
        if (width > 256 && !proceed(r, row.count * end)) return;
    }
}

/* copy_elements for every row of out, from the row of X or W behind it. With a constant count of
 * copies, their offsets stay in registers. */
ALWAYS_INLINE void copy_all_rows(double *out, ssf_int ld, const transition *T, const double *X,
                                 const double *W, const int n_copies) {
    block_copy copies[4];
    for (int k = 0; k < n_copies; k++) copies[k] = T->copies[k];
    const ssf_int *source = T->source;
    for (ssf_int i = 0, size = T->rows.n_rows; i < size; i++, out += ld) {
        const double *x = source[i] >= 0 ? X + source[i] * ld : (W += ld) - ld;
        for (int k = 0; k < n_copies; k++)
            vec_store(out + copies[k].to, vec_load(x + copies[k].from));
        vec_store(out + size, vec_all(0));
    }
}

/* Only the mixing rows need arithmetic: with W = (those rows of T) X, each entry of T X T' is an
 * entry of X, an entry of W, or a mixing row times a row of W. */
static void sandwich_by_shifts(const run *r, double *out, const transition *T, const double *X,
                               double *W) {
    ssf_int size = T->rows.n_rows, ld = r->plan->ld, n_mixing = T->n_mixing;
    const ssf_int *mixing = T->mixing, *source = T->source;
    for (ssf_int g = 0; g < n_mixing; g++)
        combine(W + g * ld, row_now(r, &T->rows, mixing[g]), X, ld, ld);
    if (1 <= T->n_copies && T->n_copies <= 4)
        UNROLLED(T->n_copies, copy_all_rows, out, ld, T, X, W);
    else
        for (ssf_int i = 0, g = 0; i < size; i++)
            copy_elements(out + i * ld, T, source[i] >= 0 ? X + source[i] * ld : W + g++ * ld);
    for (ssf_int g = 0; g < n_mixing; g++) {
        double *column = out + mixing[g];
        const double *w = W + g * ld;
        for (ssf_int i = 0; i < size; i++)
            if (source[i] >= 0) column[i * ld] = w[source[i]];
        for (ssf_int h = 0; h <= g; h++)
            column[mixing[h] * ld] = out[mixing[g] * ld + mixing[h]] =
                sparse_dot(row_now(r, &T->rows, mixing[h]), w);
    }
}

/* Scratch for `sandwich`. */
typedef struct {
    double *spare, *work;
} sandwich_space;

static double *take_square(ssf_arena *arena, const ssf_plan *plan) {
    return take_doubles(arena, plan->ld, plan->ld);
}

static sandwich_space sandwich_take(ssf_arena *arena, const ssf_plan *plan) {
    sandwich_space space;
    space.spare = take_square(arena, plan);
    space.work = take_square(arena, plan);
    return space;
}

/* X = T X T' for a symmetric X, exactly symmetric again. X may change places with the spare. */
static void sandwich(run *r, double **X, const transition *T, sandwich_space *space) {
    ssf_int ld = r->plan->ld;
    if (T->method == BY_SHIFTS) {
        sandwich_by_shifts(r, space->spare, T, *X, space->work);
        swap_buffers(X, &space->spare);
        return;
    }
    move_rows(r, space->work, T, *X, ld, false);
    transpose(space->spare, space->work, ld, ld);
    move_rows(r, *X, T, space->spare, ld, true);
    mirror_lower(*X, ld);
}

#endif
