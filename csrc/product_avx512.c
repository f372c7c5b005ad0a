/* The inner kernel of a dense product for AVX-512, selected as in isa_avx2.c. */
#include <math.h>

#include "dispatch.h"
#include "product.h"

#ifdef SSF_X86_64

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx512f,fma")
#endif

#define SSF_WITH_AVX512
#include "vector/simd.h"

/* A block of `n_rows` rows from i on, and `n_vectors` vectors from column j on. The last vector
 * holds the lanes in the mask `last`. */
ALWAYS_INLINE void wide_block(const product *p, ssf_int i, ssf_int j, __mmask8 last,
                              const int n_rows, const int n_vectors) {
    const ssf_int width = p->width, lda = p->lda;
    const double *a = p->A + i * lda, *b = p->B + j;
    const double *end = a + needed_depth(p, i + n_rows, j + 8 * n_vectors);
    const double *plus = p->plus ? p->plus + i * width + j : NULL;
    double *c = p->C + i * width + j;
    vec sum[8][3];
    for (int r = 0; r < n_rows; r++)
        for (int v = 0; v < n_vectors; v++) sum[r][v] = vec_all(0);
    for (int r = 0; plus && r < n_rows; r++, plus += width)
        for (int v = 0; v < n_vectors; v++) sum[r][v] = vec_load(plus + 8 * v);
    UNROLL_TWICE
    for (; a < end; a++, b += width) {
        vec right[3];
        for (int v = 0; v < n_vectors; v++)
            right[v] = vec_load(b + 8 * v); /* may overrun by four */
        for (int r = 0; r < n_rows; r++) {
            vec left = vec_all(a[r * lda]);
            for (int v = 0; v < n_vectors; v++) sum[r][v] = vec_mul_add(left, right[v], sum[r][v]);
        }
    }
    for (int r = 0; r < n_rows; r++, c += width)
        for (int v = 0; v < n_vectors; v++)
            _mm512_mask_storeu_pd(c + 8 * v, v == n_vectors - 1 ? last : 0xff, sum[r][v]);
}

ALWAYS_INLINE void wide_rows(const product *p, ssf_int i, ssf_int j, ssf_int count,
                             const int n_rows) {
    __mmask8 last = count % 8 ? 0x0f : 0xff;
    if (count > 16)
        wide_block(p, i, j, last, n_rows, 3);
    else if (count > 8)
        wide_block(p, i, j, last, n_rows, 2);
    else
        wide_block(p, i, j, last, n_rows, 1);
}

/* Take a few columns of B at a time, so that they stay in the L1 cache. */
void ssf_multiply_avx512(const product *p, ssf_int first, ssf_int end) {
    for (ssf_int j = 0, count; j < p->width; j += count) {
        bool is_narrow = p->width - j <= 32 || p->part == LOWER_BY_COLUMNS;
        count = p->width - j <= 20 + 4 * (p->part != LOWER_BY_COLUMNS) ? p->width - j
                : is_narrow                                            ? 16
                                                                       : 24;
        for (ssf_int i = first, n_rows; i < end; i += n_rows) {
            ssf_int left = end - i;
            n_rows = left == 10 || left == 5 ? 5 : left >= 8 ? 8 : left >= 4 ? 4 : fewer(left, 2);
            ssf_int needed = fewer(count, needed_width(p, (i + n_rows + 3) / 4 * 4) - j);
            if (needed <= 0) continue;
            if (n_rows == 8)
                wide_rows(p, i, j, needed, 8);
            else if (n_rows == 5)
                wide_rows(p, i, j, needed, 5);
            else if (n_rows == 4)
                wide_rows(p, i, j, needed, 4);
            else if (n_rows == 2)
                wide_rows(p, i, j, needed, 2);
            else
                wide_rows(p, i, j, needed, 1);
        }
    }
}

#if defined(__clang__)
#pragma clang attribute pop
#endif

#endif
