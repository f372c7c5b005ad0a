/* The score of whole matrices, from the score of listed cells. */
#include "plan.h"

/* With `lower_only`, the cells above the diagonal are left out. */
static ssf_cells list_cells(double *out, ssf_int rows, ssf_int columns, bool lower_only,
                            bool per_time, ssf_arena *arena) {
    ssf_cells list = {arena_take(arena, out ? rows : 0, columns, sizeof(ssf_cell)), 0};
    for (ssf_int i = 0; out && list.each && i < rows; i++)
        for (ssf_int j = 0; j < (lower_only ? i + 1 : columns); j++)
            list.each[list.count++] =
                (ssf_cell){i, j, out + i * columns + j, per_time ? rows * columns : 0};
    return list;
}

ssf_status ssf_score(const ssf_plan *plan, const ssf_series *y, const ssf_gradient *out,
                     ssf_host *host, ssf_outcome *outcome) {
    ssf_int total = plan->m + plan->N;
    ssf_derivatives wanted = {.sigma = out->sigma, .mean_weight = 1, .variance_weight = 1};
    wanted.phi = list_cells(out->phi, total, plan->m, false, out->per_time, &host->arena);
    wanted.omega = list_cells(out->omega, total, total, true, out->per_time, &host->arena);
    wanted.delta = list_cells(out->delta, total, 1, false, out->per_time, &host->arena);
    ssf_status status = ssf_differentiate(plan, y, &wanted, host, outcome);
    if (status != SSF_OK || !out->omega) return status;
    for (ssf_int t = 0; t < (out->per_time ? y->n_times : 1); t++) {
        double *pairs = out->omega + t * total * total;
        for (ssf_int i = 0; i < total; i++)
            for (ssf_int j = 0; j < i; j++) pairs[j * total + i] = pairs[i * total + j] /= 2;
    }
    return status;
}
