#include "blocks.h"

#include <math.h>

#include "../vector/unpadded.h"

block_matrix ssf_blocks_take(ssf_int most, ssf_arena *arena) {
    block_matrix M = {0};
    M.first = take_ints(arena, most);
    M.end = take_ints(arena, most);
    M.row = take_ints(arena, most);
    return M;
}

void ssf_close_blocks(block_matrix *M, ssf_int size) {
    M->size = size, M->n_values = 0;
    for (ssf_int first = 0, end = 1; first < size; first = end++) {
        for (ssf_int i = first; i < end; i++) end = M->end[i] > end ? M->end[i] : end;
        for (ssf_int i = first; i < end; i++, M->n_values += end - first)
            M->first[i] = first, M->end[i] = end, M->row[i] = M->n_values - first;
    }
}

void ssf_one_block(block_matrix *M, ssf_int size) {
    for (ssf_int i = 0; i < size; i++) M->end[i] = size;
    ssf_close_blocks(M, size);
}

/* Cholesky's method, row by row. */
double ssf_factorise(block_matrix *M, ssf_int *failed) {
    double least = 1;
    for (ssf_int i = 0; i < M->size; i++) {
        ssf_int first = M->first[i], diagonal = i - first;
        double *row = entry_of(M, i, first);
        for (ssf_int j = 0; j < diagonal; j++) {
            const double *above = entry_of(M, first + j, first);
            row[j] = (row[j] - inner_product(row, above, j)) / above[j];
        }
        double pivot = row[diagonal] - inner_product(row, row, diagonal);
        if (!(pivot > 0)) return *failed = i, 0;
        least = fmin(least, pivot / row[diagonal]);
        row[diagonal] = sqrt(pivot);
    }
    return least;
}

void ssf_solve_lower(const block_matrix *L, ssf_int count, double *x) {
    for (ssf_int i = 0; i < count; i++) {
        ssf_int first = L->first[i];
        x[i] = (x[i] - inner_product(entry_of(L, i, first), x + first, i - first)) /
               *entry_of(L, i, i);
    }
}

void ssf_solve_upper(const block_matrix *L, ssf_int count, double *x) {
    for (ssf_int i = count - 1; i >= 0; i--) {
        x[i] /= *entry_of(L, i, i);
        for (ssf_int j = L->first[i]; j < i; j++) x[j] -= *entry_of(L, i, j) * x[i];
    }
}
