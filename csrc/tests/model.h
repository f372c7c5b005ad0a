/* The model that the tests of fits and of the store share. */
#ifndef SSF_TEST_MODEL_H
#define SSF_TEST_MODEL_H

#include "check.h"

enum { WITH_AR = 1, WITH_X = 2, WITH_GAPS = 4, ALL = 8 };

/* States: level, slope, period - 1 seasonals, then AR(1) noise and two coefficients. */
static ssf_model make_model(ssf_int period, int features) {
    ssf_int has_ar = features & WITH_AR, ar = period + 1, n_columns = features & WITH_X ? 2 : 0;
    ssf_int m = ar + has_ar + n_columns, omega = (m + 1) * m, sigma = omega + (m + 1) * (m + 1);
    ssf_model model = {.n_states = m, .n_columns = n_columns, .n_stationary = has_ar};
    model.n_series = 1, model.is_screened = true, model.guess_noise = -1;
    double *cells = doubles(ssf_count_cells(&model)), *z = cells + m * m;
    int32_t *index = allocate((size_t)omega, sizeof *index);
    memset(index, 0xff, (size_t)omega * sizeof *index);
    cells[0] = cells[1] = cells[m + 1] = z[0] = z[2] = 1;
    for (ssf_int j = 2; j < ar; j++) {
        cells[2 * m + j] = -1;
        if (j > 2) cells[j * m + j - 1] = 1;
    }
    for (ssf_int j = 0; j < m; j++) cells[sigma + j * (m + 1)] = -1;
    for (ssf_int c = 0, j = m - n_columns; c < n_columns; c++, j++)
        cells[j * (m + 1)] = 1, index[m * m + j] = (int32_t)c;

    model.parameters = allocate(6, sizeof(ssf_parameter));
    model.terms = allocate(5, sizeof(ssf_term));
    ssf_parameter plain = {SSF_VARIANCE, .upper = INFINITY, .gain = 1,
                           .column = -1, .damping = -1,     .series = -1};
    const ssf_int noisy[] = {0, 1, 2, has_ar ? ar : m};
    for (int i = 0; i < 4; i++) {
        model.parameters[i] = plain;
        model.parameters[i].growth = i == 1 ? 3 : i < 3;
        model.terms[i] = (ssf_term){omega + noisy[i] * (m + 2), 1, {1 + i}};
    }
    model.n_terms = model.n_parameters = 4 + has_ar;
    if (has_ar) {
        z[ar] = 1;
        model.parameters[4] = plain, model.parameters[4].kind = SSF_AR, model.parameters[4].lag = 1;
        model.terms[4] = (ssf_term){ar * (m + 1), 1, {5}};
        model.stationary = allocate(1, sizeof(ssf_stationary));
        *model.stationary = (ssf_stationary){1, memcpy(allocate(1, sizeof ar), &ar, sizeof ar)};
    }
    if (n_columns) { /* the last coefficient is a parameter */
        plain.kind = SSF_COEFFICIENT, plain.state = m - 1;
        model.parameters[model.n_parameters++] = plain;
    }
    model.skeleton = cells;
    model.phi_index = n_columns ? index : NULL;
    return model;
}

#endif
