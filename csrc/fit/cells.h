/* Where each matrix lies among a model's cells, and how the cells follow from the parameters. */
#ifndef SSF_CELLS_H
#define SSF_CELLS_H

#include <math.h>

#include "../arena.h"
#include "../ssf_fit.h"

#define PI 3.14159265358979323846

static inline double cosine_of_period(double period) {
    return period == 4 ? 0 : cos(2 * PI / period);
}
static inline double sine_of_period(double period) {
    return period == 2 ? 0 : sin(2 * PI / period);
}

/* The offsets of the matrices among the cells; phi comes first. */
typedef struct {
    ssf_int m, total;
    ssf_int omega, sigma, delta, inputs, family, data, end;
} cell_layout;

static inline cell_layout layout_of(const ssf_model *model) {
    ssf_int m = model->n_states, total = m + model->n_series;
    cell_layout at = {.m = m, .total = total, .omega = total * m};
    at.sigma = at.omega + total * total;
    at.delta = at.sigma + (m + 1) * m;
    at.inputs = at.delta + total;
    at.family = at.inputs + total * model->n_inputs;
    at.data = at.family + model->n_series;
    at.end = at.data + model->n_times * model->n_data;
    return at;
}

static inline ssf_int omega_cell(cell_layout at, ssf_int i, ssf_int j) {
    return at.omega + i * at.total + j;
}

/* The column of data that a cell reads, or -1. */
static inline ssf_int data_column(const ssf_model *model, cell_layout at, ssf_int cell) {
    if (cell < at.omega) return model->phi_index ? model->phi_index[cell] : -1;
    if (cell < at.sigma) return model->omega_index ? model->omega_index[cell - at.omega] : -1;
    bool is_delta = at.delta <= cell && cell < at.inputs;
    return is_delta && model->delta_index ? model->delta_index[cell - at.delta] : -1;
}

/* Whether a cell lies above the diagonal of omega or P, and so only mirrors another. */
static inline bool is_mirror(cell_layout at, ssf_int cell) {
    if (cell < at.omega || cell >= at.sigma + at.m * at.m) return false;
    ssf_int from = cell - (cell < at.sigma ? at.omega : at.sigma);
    ssf_int width = cell < at.sigma ? at.total : at.m;
    return from / width < from % width;
}

/* A cell's derivative by a parameter: `value`; or, if the cell varies, path[t * n_data]. */
typedef struct {
    ssf_int cell;
    double value;
    const double *path;
} cell_slope;

/* The slopes of parameter i are from start[i] to start[i + 1]. Mirrors are left out. */
typedef struct {
    ssf_int *start;
    cell_slope *slopes;
} jacobian;

/* table.c */

/* The model's system in `cells`, without its inputs; x has n rows. */
ssf_system ssf_system_of(const ssf_model *model, const double *cells, const double *x, ssf_int n);

/* Count in start[i + 1] the slopes that the table gives each free parameter. */
void ssf_count_slopes(const ssf_model *model, const bool *is_free, ssf_int *start);

/* Append those slopes, at next[i] on. `factors` is scratch for 1 + 3 n_parameters numbers. */
void ssf_write_slopes(const ssf_model *model, const double *params, const bool *is_free,
                      double *factors, ssf_int *next, cell_slope *slopes);

/* stationary.c */

ssf_status ssf_start_stationary(const ssf_model *model, double *cells, ssf_host *host);

/* Pass the derivatives by the stationary blocks' first states on to the cells that they follow
 * from. */
ssf_status ssf_through_stationary(const ssf_model *model, const double *cells, double *by_cell,
                                  ssf_host *host);

#endif
