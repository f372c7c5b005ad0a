/* A symmetric matrix G in lanes, and the one pass over it that a step of the batched filter takes.
 *
 * The lower triangle is kept in panels of four rows, column by column, so the pass reads memory in
 * order. Dropping the last row moves nothing. */
#ifndef SSF_TRIANGLE_H
#define SSF_TRIANGLE_H

#include "lane_arithmetic.h"

/* The position of entry (i, j), for j <= i. A panel ends with the packed triangle of its four
 * diagonal columns. */
static inline ssf_int triangle_place(ssf_int i, ssf_int j) {
    ssf_int first = i / 4 * 4, r = i - first, before = first * (first + 1) / 2;
    return before + (j < first ? 4 * j + r : 4 * first + r * (r + 1) / 2 + j - first);
}

static inline ssf_int triangle_length(ssf_int size) {
    return triangle_place(size + 3 - (size + 3) % 4, 0);
}

/* G += factor u u' + diag(noise), and then Gz = G z. From element `count` on, z counts as zero, and
 * the noise must be zero. */
typedef struct {
    const vec *u, *noise;
    const double *z;
    ssf_int count;
    vec *Gz;
} triangle_pass;

/* The panel at `g`, which has `n_rows` rows from i on. */
ALWAYS_INLINE void pass_over_panel(triangle_pass p, vec factor, vec *g, ssf_int i,
                                   const int n_rows) {
    vec gains[4], sums[4], panel_z[4];
    const vec *u = p.u, *const diagonal_u = p.u + i;
    const double *z = p.z;
    for (int r = 0; r < n_rows; r++)
        gains[r] = vec_mul(diagonal_u[r], factor), sums[r] = vec_all(0);
    if (i < p.count) {
        for (int r = 0; r < n_rows; r++) panel_z[r] = vec_all(i + r < p.count ? z[i + r] : 0);
        for (vec *Gz = p.Gz; u < diagonal_u; u++, z++, Gz++, g += 4) {
            vec column_u = *u, loading = vec_all(*z), sum = *Gz;
            for (int r = 0; r < n_rows; r++) {
                vec entry = g[r] = vec_mul_add(gains[r], column_u, g[r]);
                sums[r] = vec_mul_add(entry, loading, sums[r]);
                sum = vec_mul_add(entry, panel_z[r], sum);
            }
            *Gz = sum;
        }
        UNROLL_FOUR_TIMES
        for (int r = 0; r < n_rows; r++) {
            vec *row = g + r * (r + 1) / 2;
            UNROLL_FOUR_TIMES
            for (int c = 0; c < r; c++) {
                vec entry = row[c] = vec_mul_add(gains[r], diagonal_u[c], row[c]);
                sums[r] = vec_mul_add(entry, panel_z[c], sums[r]);
                sums[c] = vec_mul_add(entry, panel_z[r], sums[c]);
            }
            row[r] = vec_add(vec_mul_add(gains[r], diagonal_u[r], row[r]), p.noise[i + r]);
            sums[r] = vec_mul_add(row[r], panel_z[r], sums[r]);
        }
    } else {
        for (const vec *end = u + p.count; u < end; u++, z++, g += 4) {
            vec column_u = *u, loading = vec_all(*z);
            for (int r = 0; r < n_rows; r++)
                sums[r] =
                    vec_mul_add(g[r] = vec_mul_add(gains[r], column_u, g[r]), loading, sums[r]);
        }
        UNROLL_TWICE
        for (; u < diagonal_u; u++, g += 4) {
            vec column_u = *u;
            for (int r = 0; r < n_rows; r++) g[r] = vec_mul_add(gains[r], column_u, g[r]);
        }
        for (int c = 0; c < n_rows; c++) {
            vec column_u = diagonal_u[c];
            for (int r = c; r < n_rows; r++)
                g[r * (r + 1) / 2 + c] = vec_mul_add(gains[r], column_u, g[r * (r + 1) / 2 + c]);
        }
    }
    for (int r = 0; r < n_rows; r++) p.Gz[i + r] = sums[r];
}

ALWAYS_INLINE void pass_over_triangle(vec *G, ssf_int size, vec factor, triangle_pass p) {
    ssf_int i = 0;
    for (; i + 4 <= size; G += 4 * i + 10, i += 4) pass_over_panel(p, factor, G, i, 4);
    if (i + 1 == size) pass_over_panel(p, factor, G, i, 1);
    if (i + 2 == size) pass_over_panel(p, factor, G, i, 2);
    if (i + 3 == size) pass_over_panel(p, factor, G, i, 3);
}

/* Deferred updates G += factor u u', so that four share one pass over a G too large for the
 * cache. */
typedef struct {
    vec *u; /* (4, stride) */
    vec factors[4];
    ssf_int count, stride;
} deferred_updates;

ALWAYS_INLINE void update_panel(const deferred_updates *w, vec *g, ssf_int i, const int n_rows) {
    const ssf_int stride = w->stride;
    const vec *u = w->u;
    vec gains[4][4];
    for (int r = 0; r < n_rows; r++)
        for (int k = 0; k < 4; k++) gains[r][k] = vec_mul(u[k * stride + i + r], w->factors[k]);
    for (const vec *end = u + i; u < end; u++, g += 4) {
        vec entries[4];
        for (int r = 0; r < n_rows; r++) entries[r] = g[r];
        for (int k = 0; k < 4; k++)
            for (int r = 0; r < n_rows; r++)
                entries[r] = vec_mul_add(gains[r][k], u[k * stride], entries[r]);
        for (int r = 0; r < n_rows; r++) g[r] = entries[r];
    }
    for (int r = 0; r < n_rows; r++)
        for (int c = 0; c <= r; c++, g++)
            for (int k = 0; k < 4; k++) *g = vec_mul_add(gains[r][k], u[k * stride + c], *g);
}

static void apply_updates(deferred_updates *w, vec *G, ssf_int size) {
    if (w->count == 0) return;
    for (ssf_int k = w->count; k < 4; k++) w->factors[k] = vec_all(0);
    for (ssf_int i = 0; i < size; G += 4 * i + 10, i += 4)
        UNROLLED(fewer(size - i, 4), update_panel, w, G, i);
    w->count = 0;
}

/* x += weight times the deferred u number k. */
ALWAYS_INLINE void add_deferred(const deferred_updates *w, ssf_int k, vec weight, vec *x,
                                ssf_int size) {
    const vec *u = w->u + k * w->stride;
    weight = vec_mul(weight, w->factors[k]);
    UNROLL_TWICE
    for (ssf_int i = 0; i < size; i++) x[i] = vec_mul_add(weight, u[i], x[i]);
}

ALWAYS_INLINE void defer_update(deferred_updates *w, vec *G, ssf_int size, vec factor,
                                const vec *u) {
    memcpy(w->u + w->count * w->stride, u, (size_t)size * sizeof(vec));
    w->factors[w->count++] = factor;
    if (w->count == 4) apply_updates(w, G, size);
}

/* Eliminate the last of `size` rows: G -= g g' / g[last], for its line g, which is left in `line`.
 */
static void eliminate_last(deferred_updates *w, vec *G, ssf_int size, vec *line) {
    const ssf_int last = size - 1;
    for (ssf_int j = 0; j < size; j++) line[j] = G[triangle_place(last, j)];
    for (ssf_int k = 0; k < w->count; k++)
        add_deferred(w, k, w->u[k * w->stride + last], line, size);
    defer_update(w, G, last, vec_div(vec_all(-1), line[last]), line);
}

#endif
