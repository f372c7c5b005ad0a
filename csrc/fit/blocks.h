/* Symmetric matrices that are zero outside square blocks on the diagonal. */
#ifndef SSF_BLOCKS_H
#define SSF_BLOCKS_H

#include "../arena.h"

typedef struct {
    ssf_int size;
    ssf_int *first, *end; /* (size): the block that each row is in */
    ssf_int *row;         /* (size): entry (i, j) is values[row[i] + j] */
    ssf_int n_values;
    double *values;
} block_matrix;

/* Room for the indexes of up to `most` rows; the caller takes the values. */
block_matrix ssf_blocks_take(ssf_int most, ssf_arena *arena);

/* Lay out the smallest blocks in which each row i covers the columns before its current end[i]. */
void ssf_close_blocks(block_matrix *M, ssf_int size);

/* Lay out one block. */
void ssf_one_block(block_matrix *M, ssf_int size);

static inline double *entry_of(const block_matrix *M, ssf_int i, ssf_int j) {
    return M->values + (M->row[i] + j);
}

/* Replace the lower triangle by its Cholesky factor. Returns the least share of a diagonal entry
 * that its pivot keeps; at a pivot that is not positive, it stops and sets `failed` to that row. */
double ssf_factorise(block_matrix *M, ssf_int *failed);

/* x = L^-1 x, and x = L'^-1 x, over the first `count` rows of that factor */
void ssf_solve_lower(const block_matrix *L, ssf_int count, double *x);
void ssf_solve_upper(const block_matrix *L, ssf_int count, double *x);

#endif
