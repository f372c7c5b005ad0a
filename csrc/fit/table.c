/* Apply a model's table: from parameters to matrices, and to their derivatives. */
#include <math.h>

#include "../plan.h"
#include "../store/store.h"
#include "cells.h"

ssf_int ssf_count_cells(const ssf_model *model) { return layout_of(model).end; }

ssf_system ssf_system_of(const ssf_model *model, const double *cells, const double *x, ssf_int n) {
    cell_layout at = layout_of(model);
    bool reads_x = model->phi_index && model->n_data == 0;
    return (ssf_system){.n_states = at.m,
                        .n_series = model->n_series,
                        .phi = cells,
                        .omega = cells + at.omega,
                        .sigma = cells + at.sigma,
                        .delta = cells + at.delta,
                        .phi_index = model->phi_index,
                        .omega_index = model->omega_index,
                        .delta_index = model->delta_index,
                        .data = reads_x ? x : cells + at.data,
                        .n_times = reads_x || model->n_data > 0 ? n : 0,
                        .n_columns = reads_x ? model->n_columns : model->n_data};
}

ssf_status ssf_reduce_model(ssf_model *model, ssf_arena *arena) {
    ssf_system skeleton = ssf_system_of(model, model->skeleton, NULL, 0);
    bool fits = ssf_reduce(&skeleton, model, arena, &model->reduced) &&
                ssf_find_working_form(model, arena, &model->working_form) &&
                ssf_find_sparse_form(model, arena, &model->sparse_form);
    return fits ? SSF_OK : SSF_NEED_MEMORY;
}

static void write_factors(const ssf_model *model, const double *params, double *factors) {
    ssf_int k = model->n_parameters;
    factors[0] = 1;
    for (ssf_int i = 0; i < k; i++) {
        factors[1 + i] = params[i];
        if (model->parameters[i].kind != SSF_PERIOD) continue;
        factors[1 + k + i] = cosine_of_period(params[i]);
        factors[1 + 2 * k + i] = sine_of_period(params[i]);
    }
}

static void add_terms(const ssf_model *model, const double *factors, double *cells) {
    cell_layout at = layout_of(model);
    const ssf_term *end = model->terms + model->n_terms;
    for (const ssf_term *term = model->terms; term < end; term++) {
        double product = term->coefficient;
        for (int f = 0; f < SSF_MAX_FACTORS; f++) product *= factors[term->factors[f]];
        cells[term->cell] += product;
    }
    /* Sums of several terms round differently on the two sides of the diagonal. */
    for (const ssf_term *term = model->terms; term < end; term++) {
        if (term->cell < at.omega || term->cell >= at.sigma) continue;
        ssf_int i = (term->cell - at.omega) / at.total, j = (term->cell - at.omega) % at.total;
        if (j < i) cells[omega_cell(at, j, i)] = cells[term->cell];
    }
}

ssf_status ssf_apply(const ssf_model *model, const double *params, double *cells, ssf_host *host) {
    cell_layout at = layout_of(model);
    host->arena.is_zeroed = false; /* this memory is reused */
    size_t mark = host->arena.used;
    double *factors = take_doubles(&host->arena, 1, 1 + 3 * model->n_parameters);
    if (!factors) return SSF_NEED_MEMORY;
    memcpy(cells, model->skeleton, (size_t)at.end * sizeof(double));
    int build_status = model->build ? model->build(model->build_user, params, cells) : 0;
    if (build_status)
        return arena_release(&host->arena, mark,
                             build_status < 0 ? SSF_INTERRUPTED : SSF_NOT_ALLOWED);
    write_factors(model, params, factors);
    add_terms(model, factors, cells);
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        if (model->parameters[i].kind != SSF_COEFFICIENT) continue;
        ssf_int j = model->parameters[i].state;
        cells[at.sigma + j * at.m + j] = isnan(params[i]) ? -1 : 0;
        cells[at.sigma + at.m * at.m + j] = isnan(params[i]) ? 0 : params[i];
    }
    ssf_status status = model->may_be_indefinite
                            ? ssf_check_covariance(cells + at.omega, at.total, &host->arena)
                            : SSF_OK;
    if (status == SSF_OK) status = ssf_start_stationary(model, cells, host);
    return arena_release(&host->arena, mark, status);
}

/* The parameter behind a factor, or -1. */
static ssf_int parameter_of(const ssf_model *model, int32_t factor) {
    return factor > 0 ? (factor - 1) % model->n_parameters : -1;
}

void ssf_count_slopes(const ssf_model *model, const bool *is_free, ssf_int *start) {
    cell_layout at = layout_of(model);
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++)
        for (int f = 0; f < SSF_MAX_FACTORS; f++) {
            ssf_int i = parameter_of(model, term->factors[f]);
            if (i >= 0 && is_free[i] && !is_mirror(at, term->cell)) start[i + 1]++;
        }
    for (ssf_int i = 0; i < model->n_parameters; i++)
        start[i + 1] += is_free[i] && model->parameters[i].kind == SSF_COEFFICIENT;
}

void ssf_write_slopes(const ssf_model *model, const double *params, const bool *is_free,
                      double *factors, ssf_int *next, cell_slope *slopes) {
    cell_layout at = layout_of(model);
    ssf_int k = model->n_parameters;
    write_factors(model, params, factors);
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++)
        for (int f = 0; f < SSF_MAX_FACTORS; f++) {
            int32_t code = term->factors[f];
            ssf_int i = parameter_of(model, code);
            if (i < 0 || !is_free[i] || is_mirror(at, term->cell)) continue;
            double value = term->coefficient;
            if (code > k) { /* a cosine or a sine */
                value *= code > 2 * k ? -factors[code - k] : factors[code + k];
                value *= 2 * PI / (params[i] * params[i]);
            }
            for (int g = 0; g < SSF_MAX_FACTORS; g++)
                value *= g == f ? 1 : factors[term->factors[g]];
            slopes[next[i]++] = (cell_slope){term->cell, value, NULL};
        }
    for (ssf_int i = 0; i < k; i++)
        if (is_free[i] && model->parameters[i].kind == SSF_COEFFICIENT)
            slopes[next[i]++] =
                (cell_slope){at.sigma + at.m * at.m + model->parameters[i].state, 1, NULL};
}
