/* Dense products: a register-blocked kernel, and the host's BLAS for large ones. */
#ifndef SSF_GEMM_H
#define SSF_GEMM_H

#include "../product.h"
#include "run.h"

/* Rows per BLAS call. Between calls the host may interrupt, and a triangle gets narrower. */
#define BLAS_PANEL 128

/* From this width on, AVX-512 repays its start-up latency. */
#define WIDE_PRODUCT 24

/* Rows i to i+3 of C, from column j. Rows past the end repeat the last row. */
ALWAYS_INLINE void product_block(const product *p, ssf_int i, ssf_int j, const int n_vectors) {
    const double *a[4], *b = p->B + j;
    ssf_int width = p->width, depth = needed_depth(p, i + 4, j + 4 * n_vectors);
    vec sum[4][3];
    for (int r = 0; r < 4; r++) {
        a[r] = p->A + fewer(i + r, p->n_rows - 1) * p->lda;
        ssf_int at = fewer(i + r, p->n_rows - 1) * width + j;
        for (int v = 0; v < n_vectors; v++)
            sum[r][v] = p->plus ? vec_load(p->plus + at + 4 * v) : vec_all(0);
    }
    UNROLL_TWICE
    for (ssf_int k = 0; k < depth; k++, b += width) {
        vec right[3];
        for (int v = 0; v < n_vectors; v++) right[v] = vec_load(b + 4 * v);
        for (int r = 0; r < 4; r++) {
            vec left = vec_all(a[r][k]);
            for (int v = 0; v < n_vectors; v++) sum[r][v] = vec_mul_add(left, right[v], sum[r][v]);
        }
    }
    for (int r = 0; r < 4; r++) {
        double *c = p->C + fewer(i + r, p->n_rows - 1) * width + j;
        for (int v = 0; v < n_vectors; v++) vec_store(c + 4 * v, sum[r][v]);
    }
}

/* Row-major C = A B is column-major C' = B' A'. */
static void multiply_by_blas(run *r, const product *p) {
    char plain = 'N';
    double one = 1, kept = p->plus != NULL;
    if (p->plus && p->plus != p->C) copy(p->C, p->plus, p->n_rows * p->width);
    int depth = (int)p->depth, ld = (int)p->width, lda = (int)p->lda;
    for (ssf_int i = 0; i < p->n_rows; i += BLAS_PANEL) {
        int rows = (int)fewer(BLAS_PANEL, p->n_rows - i);
        int columns = (int)needed_width(p, i + BLAS_PANEL);
        r->host->dgemm(&plain, &plain, &columns, &rows, &depth, &one, (double *)p->B, &ld,
                       (double *)p->A + i * p->lda, &lda, &kept, p->C + i * p->width, &ld);
        if (!proceed(r, (ssf_int)rows * columns * depth / 4)) return;
    }
}

static void multiply(run *r, product p) {
    if (r->host->dgemm && p.part < LOWER_BY_ROWS &&
        ssf_wants_blas(fewer(p.n_rows, fewer(p.depth, p.width)))) {
        multiply_by_blas(r, &p);
        return;
    }
#ifdef SSF_WITH_AVX2
    if (r->host->isa == SSF_AVX512 && p.width >= WIDE_PRODUCT) {
        for (ssf_int i = 0; i < p.n_rows && proceed(r, 16 * p.width * p.depth); i += 64)
            ssf_multiply_avx512(&p, i, fewer(i + 64, p.n_rows));
        return;
    }
#endif
    for (ssf_int i = 0; i < p.n_rows; i += 4) {
        ssf_int end = needed_width(&p, i + 4), j = 0;
        if (VEC_REGISTERS >= 16) {
            /* A last block of one vector would leave the multipliers half idle: end on 8 + 8. */
            for (; end - j >= 12 && end - j != 16; j += 12) product_block(&p, i, j, 3);
            for (; end - j >= 8; j += 8) product_block(&p, i, j, 2);
        }
        for (; j < end; j += 4) product_block(&p, i, j, 1);
        if (!proceed(r, end * p.depth)) return;
    }
}

#endif
