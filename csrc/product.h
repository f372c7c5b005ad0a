/* A dense product, as vector/gemm.h and product_avx512.c take it. */
#ifndef SSF_PRODUCT_H
#define SSF_PRODUCT_H

#include "ssf.h"

typedef enum {
    WHOLE,
    LOWER,           /* entries above the diagonal may be left out */
    LOWER_BY_ROWS,   /* the same beyond the next four, and A is lower Hessenberg */
    LOWER_BY_COLUMNS /* as LOWER, and B is upper Hessenberg; of A, LOWER_BY_ROWS is enough */
} product_part;

/* C (n_rows, width) = A (n_rows, depth) B (depth, width); B and C have rows `width` apart, which is
 * a multiple of four. */
typedef struct {
    double *C;
    const double *A, *B;
    ssf_int n_rows, depth, width, lda;
    product_part part;
    const double *plus; /* optional: added to the product; laid out as C, which it may be */
} product;

/* The column at which the rows before `end_row` may stop. */
static inline ssf_int needed_width(const product *p, ssf_int end_row) {
    ssf_int end = end_row + 4 * (p->part == LOWER_BY_ROWS);
    return p->part == WHOLE || end > p->width ? p->width : end;
}

/* The depth beyond which a block of C has only zero terms. */
static inline ssf_int needed_depth(const product *p, ssf_int end_row, ssf_int end_column) {
    ssf_int end = 1 + (p->part == LOWER_BY_ROWS ? end_row : end_column);
    return p->part < LOWER_BY_ROWS || end > p->depth ? p->depth : end;
}

/* Compute the rows from `first`, a multiple of 8, to `end`, with the same roundings as on AVX2. */
void ssf_multiply_avx512(const product *p, ssf_int first, ssf_int end);

#endif
