/* The first state of a stationary block: P = T P T' + Q and a = d + T a.
 *
 * Their derivatives G and g pass back through W = T'W T + G and w = T'w + g:
 *
 *     dl/dT += 2 W T P + w a'      dl/dQ += W      dl/dd += w */
#include <math.h>

#include "../thresholds.h"
#include "cells.h"

/* A block's matrices, (k, k), and vectors. */
typedef struct {
    ssf_int k;
    double *T, *source, *solution, *vector;
} block_system;

/* With `backward`, T is transposed. */
static block_system gather(const ssf_stationary *block, ssf_int m, const double *cells,
                           bool backward, ssf_arena *arena) {
    ssf_int k = block->count;
    double *T = take_doubles(arena, 3 * k + 1, k);
    if (!T) return (block_system){0};
    for (ssf_int i = 0; i < k; i++)
        for (ssf_int j = 0; j < k; j++)
            T[backward ? j * k + i : i * k + j] = cells[block->states[i] * m + block->states[j]];
    return (block_system){k, T, T + k * k, T + 2 * k * k, T + 3 * k * k};
}

static ssf_status solve_covariance(const block_system *s, ssf_host *host) {
    if (s->k > 1) return ssf_stationary_cov(s->k, s->T, s->source, s->solution, host);
    double left = (1 - s->T[0]) * (1 + s->T[0]);
    s->solution[0] = s->source[0] / left;
    return left > LEAST_DECAY ? SSF_OK : SSF_NOT_STATIONARY;
}

/* vector = the sum over j of T^j vector, by doubling. Overwrites T and `source`. */
static void solve_mean(block_system s) {
    ssf_int k = s.k;
    bool has_changed = false;
    for (ssf_int i = 0; i < k; i++) has_changed |= s.vector[i] != 0;
    for (int doublings = 0; has_changed && doublings < MAX_DOUBLINGS; doublings++) {
        has_changed = false;
        memset(s.source, 0, (size_t)(k * k) * sizeof(double));
        for (ssf_int i = 0; i < k; i++)
            for (ssf_int j = 0; j < k; j++) s.source[i] += s.T[i * k + j] * s.vector[j];
        for (ssf_int i = 0; i < k; i++) s.vector[i] += s.source[i], s.source[i] = 0;
        for (ssf_int i = 0; i < k; i++)
            for (ssf_int l = 0; l < k; l++) {
                has_changed |= fabs(s.T[i * k + l]) > VANISHING_LOADING;
                for (ssf_int j = 0; j < k; j++)
                    s.source[i * k + j] += s.T[i * k + l] * s.T[l * k + j];
            }
        memcpy(s.T, s.source, (size_t)(k * k) * sizeof(double));
    }
}

static ssf_status start_block(const ssf_stationary *block, cell_layout at, double *cells,
                              ssf_host *host) {
    block_system s = gather(block, at.m, cells, false, &host->arena);
    if (!s.T) return SSF_NEED_MEMORY;
    const ssf_int *states = block->states, k = s.k;
    for (ssf_int i = 0; i < k; i++) {
        s.vector[i] = cells[at.delta + states[i]];
        for (ssf_int j = 0; j < k; j++)
            s.source[i * k + j] = cells[omega_cell(at, states[i], states[j])];
    }
    ssf_status status = solve_covariance(&s, host);
    if (status != SSF_OK) return status;
    solve_mean(s);
    for (ssf_int i = 0; i < k; i++) {
        cells[at.sigma + at.m * at.m + states[i]] = s.vector[i];
        for (ssf_int j = 0; j < k; j++)
            cells[at.sigma + states[i] * at.m + states[j]] = s.solution[i * k + j];
    }
    return SSF_OK;
}

ssf_status ssf_start_stationary(const ssf_model *model, double *cells, ssf_host *host) {
    ssf_status status = SSF_OK;
    for (ssf_int b = 0; b < model->n_stationary && status == SSF_OK; b++) {
        size_t mark = host->arena.used;
        status = start_block(model->stationary + b, layout_of(model), cells, host);
        arena_release(&host->arena, mark, status);
    }
    return status;
}

static ssf_status through_block(const ssf_stationary *block, cell_layout at, const double *cells,
                                double *by_cell, ssf_host *host) {
    block_system s = gather(block, at.m, cells, true, &host->arena);
    if (!s.T) return SSF_NEED_MEMORY;
    const ssf_int *states = block->states, k = s.k, m = at.m;
    const double *sigma = cells + at.sigma;
    for (ssf_int i = 0; i < k; i++) {
        s.vector[i] = by_cell[at.sigma + m * m + states[i]];
        for (ssf_int j = 0; j <= i; j++)
            s.source[i * k + j] = s.source[j * k + i] =
                by_cell[at.sigma + states[i] * m + states[j]];
    }
    /* G is indefinite, so its refinement may not count as converged; the solution is used all the
     * same. */
    ssf_status status = solve_covariance(&s, host);
    if (is_fatal(status)) return status;
    double *W = s.solution, *TP = s.source;
    memset(TP, 0, (size_t)(k * k) * sizeof(double));
    for (ssf_int i = 0; i < k; i++)
        for (ssf_int l = 0; l < k; l++)
            for (ssf_int j = 0; s.T[l * k + i] != 0 && j < k; j++)
                TP[i * k + j] += s.T[l * k + i] * sigma[states[l] * m + states[j]];
    for (ssf_int i = 0; i < k; i++)
        for (ssf_int l = 0; l < k; l++) {
            if (l <= i)
                by_cell[omega_cell(at, states[i], states[l])] += (1 + (l < i)) * W[i * k + l];
            for (ssf_int j = 0; j < k; j++)
                by_cell[states[i] * m + states[j]] += 2 * W[i * k + l] * TP[l * k + j];
        }
    bool has_mean = false;
    for (ssf_int i = 0; i < k; i++)
        has_mean |= cells[at.delta + states[i]] != 0 || by_cell[at.delta + states[i]] != 0;
    if (!has_mean) return SSF_OK;
    solve_mean(s);
    for (ssf_int i = 0; i < k; i++) {
        by_cell[at.delta + states[i]] += s.vector[i];
        for (ssf_int j = 0; j < k; j++)
            by_cell[states[i] * m + states[j]] += s.vector[i] * sigma[m * m + states[j]];
    }
    return SSF_OK;
}

ssf_status ssf_through_stationary(const ssf_model *model, const double *cells, double *by_cell,
                                  ssf_host *host) {
    ssf_status status = SSF_OK;
    for (ssf_int b = 0; b < model->n_stationary && status == SSF_OK; b++) {
        size_t mark = host->arena.used;
        status = through_block(model->stationary + b, layout_of(model), cells, by_cell, host);
        arena_release(&host->arena, mark, status);
    }
    return status;
}
