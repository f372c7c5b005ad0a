/* Apply a model's table: from parameters to matrices. */
#include <math.h>

#include "objective.h"

ssf_int ssf_count_cells(const ssf_model *model) {
    ssf_int m = model->n_states;
    return (m + 1) * (3 * m + 2);
}

ssf_system ssf_system_of(const ssf_model *model, const double *cells, const double *x, ssf_int n) {
    ssf_int m = model->n_states;
    return (ssf_system){.n_states = m,
                        .n_series = 1,
                        .phi = cells,
                        .omega = cells + omega_offset(m),
                        .sigma = cells + sigma_offset(m),
                        .delta = cells + delta_offset(m),
                        .phi_index = model->phi_index,
                        .data = x,
                        .n_times = model->phi_index ? n : 0,
                        .n_columns = model->n_columns};
}

ssf_status ssf_reduce_model(ssf_model *model, ssf_arena *arena) {
    ssf_system skeleton = ssf_system_of(model, model->skeleton, NULL, 0);
    return ssf_reduce(&skeleton, model, arena, &model->reduced) ? SSF_OK : SSF_NEED_MEMORY;
}

static void write_factors(const ssf_model *model, const double *params, double *factors) {
    ssf_int k = model->n_parameters;
    factors[0] = 1;
    for (ssf_int i = 0; i < k; i++) {
        factors[1 + i] = params[i];
        if (model->parameters[i].kind != SSF_PERIOD) continue;
        factors[1 + k + i] = params[i] == 4 ? 0 : cos(2 * PI / params[i]);
        factors[1 + 2 * k + i] = params[i] == 2 ? 0 : sin(2 * PI / params[i]);
    }
}

static ssf_status start_stationary(ssf_int m, ssf_states block, double *cells, ssf_host *host) {
    ssf_int k = block.count, first = block.first;
    double *T = take_doubles(&host->arena, 3 * k, k);
    if (!T) return SSF_NEED_MEMORY;
    double *Q = T + k * k, *P = Q + k * k;
    size_t row_bytes = (size_t)k * sizeof(double);
    for (ssf_int i = 0; i < k; i++) {
        memcpy(T + i * k, cells + (first + i) * m + first, row_bytes);
        memcpy(Q + i * k, cells + omega_offset(m) + (first + i) * (m + 1) + first, row_bytes);
    }
    ssf_status status = ssf_stationary_cov(k, T, Q, P, host);
    for (ssf_int i = 0; i < k; i++)
        memcpy(cells + sigma_offset(m) + (first + i) * m + first, P + i * k, row_bytes);
    return status;
}

ssf_status ssf_apply(const ssf_model *model, const double *params, double *cells, ssf_host *host) {
    ssf_int m = model->n_states;
    host->arena.is_zeroed = false; /* the same stretch is taken again and again */
    size_t kept = host->arena.used;
    double *factors = take_doubles(&host->arena, 1, 1 + 3 * model->n_parameters);
    if (!factors) return SSF_NEED_MEMORY;
    write_factors(model, params, factors);
    memcpy(cells, model->skeleton, (size_t)ssf_count_cells(model) * sizeof(double));
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++) {
        double product = term->coefficient;
        for (int f = 0; f < SSF_MAX_FACTORS; f++) product *= factors[term->factors[f]];
        cells[term->cell] += product;
    }
    /* Sums of several terms round differently on the two sides of the diagonal. */
    double *omega = cells + omega_offset(m), *sigma = cells + sigma_offset(m);
    for (ssf_int i = 0; i < m; i++)
        for (ssf_int j = 0; j < i; j++) omega[j * (m + 1) + i] = omega[i * (m + 1) + j];
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        if (model->parameters[i].kind != SSF_COEFFICIENT) continue;
        ssf_int j = model->parameters[i].state;
        sigma[j * m + j] = isnan(params[i]) ? -1 : 0;
        sigma[m * m + j] = isnan(params[i]) ? 0 : params[i];
    }
    ssf_status status = SSF_OK;
    for (ssf_int b = 0; b < model->n_stationary && status == SSF_OK; b++) {
        status = start_stationary(m, model->stationary[b], cells, host);
        if (status != SSF_NEED_MEMORY) host->arena.used = kept;
    }
    if (status != SSF_NEED_MEMORY) host->arena.used = kept;
    return status;
}
