/* Dense products: a register-blocked kernel, and the host's BLAS for large ones. */
#ifndef SSF_GEMM_H
#define SSF_GEMM_H

#include "run.h"

/* Rows per BLAS call. Between calls the host may interrupt, and a triangle gets narrower. */
#define BLAS_PANEL 128

/* C (n_rows, width) = A (n_rows, depth) B (depth, width); B and C have rows `width` apart. */
typedef struct {
    double *C;
    const double *A, *B;
    ssf_int n_rows, depth, width, lda;
    bool lower_only; /* entries above the diagonal may be left out */
} product;

/* Rows i to i+3 of C, from column j. Rows past the last repeat it. */
ALWAYS_INLINE void product_block(const product *p, ssf_int i, ssf_int j, const int n_vectors) {
    const double *a[4], *b = p->B + j;
    ssf_int width = p->width, depth = p->depth;
    vec sum[4][3];
    for (int r = 0; r < 4; r++) {
        a[r] = p->A + fewer(i + r, p->n_rows - 1) * p->lda;
        for (int v = 0; v < n_vectors; v++) sum[r][v] = vec_all(0);
    }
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
    double one = 1, zero = 0;
    int depth = (int)p->depth, ld = (int)p->width, lda = (int)p->lda;
    for (ssf_int i = 0; i < p->n_rows; i += BLAS_PANEL) {
        int rows = (int)fewer(BLAS_PANEL, p->n_rows - i);
        int columns = (int)(p->lower_only ? fewer(i + BLAS_PANEL, p->width) : p->width);
        r->host->dgemm(&plain, &plain, &columns, &rows, &depth, &one, (double *)p->B, &ld,
                       (double *)p->A + i * p->lda, &lda, &zero, p->C + i * p->width, &ld);
        if (!proceed(r, (ssf_int)rows * columns * depth / 4)) return;
    }
}

static void multiply(run *r, product p) {
    if (r->host->dgemm && ssf_wants_blas(fewer(p.n_rows, fewer(p.depth, p.width)))) {
        multiply_by_blas(r, &p);
        return;
    }
    for (ssf_int i = 0; i < p.n_rows; i += 4) {
        ssf_int end = p.lower_only ? i + 4 : p.width, j = 0;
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
