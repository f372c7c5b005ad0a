/* Checkpoints: when a mean and a covariance can stand for all earlier rows, and their layout. */
#include <math.h>

#include "../fit/cells.h"
#include "../thresholds.h"
#include "store.h"

void ssf_checkpoint_to_sigma(const double *checkpoint, ssf_int m, double *sigma) {
    const double *mean = checkpoint + SSF_STATE_MEAN, *lower = mean + m;
    memcpy(sigma + m * m, mean, (size_t)m * sizeof *mean);
    for (ssf_int i = 0; i < m; i++)
        for (ssf_int j = 0; j <= i; j++) {
            /* A state that is known, such as a lag of y, may have a variance rounded below 0. */
            double var_i = lower[i * (i + 3) / 2], var_j = lower[j * (j + 3) / 2];
            double cov = var_i > 0 && var_j > 0 ? lower[i * (i + 1) / 2 + j] : 0;
            sigma[i * m + j] = sigma[j * m + i] = i == j && isinf(var_i) ? -1 : cov;
        }
}

/* The largest loading of series i on state j, at the rows where that series is observed. */
static double largest_loading(const ssf_model *model, const double *cells, const ssf_sample *sample,
                              ssf_int time, ssf_int i, ssf_int j) {
    cell_layout at = layout_of(model);
    ssf_int cell = (at.m + i) * at.m + j, column = data_column(model, at, cell);
    if (column < 0) return fabs(cells[cell]);
    ssf_int width = model->n_data > 0 ? model->n_data : model->n_columns;
    const double *data = model->n_data > 0 ? cells + at.data + time * width : sample->x;
    double largest = 0;
    for (ssf_int t = 0; t < sample->y.n_times; t++)
        if (!isnan(sample->y.values[t * sample->y.time_stride + i * sample->y.series_stride]))
            largest = fmax(largest, fabs(data[t * width + column]));
    return largest;
}

/* Whether a state is a constant that enters no other, and no observation so far. */
static bool is_untouched(const ssf_model *model, const double *cells, const ssf_sample *sample,
                         ssf_int time, ssf_int j) {
    cell_layout at = layout_of(model);
    for (ssf_int i = 0; i < at.m; i++)
        if (cells[i * at.m + j] != (i == j) || data_column(model, at, i * at.m + j) >= 0)
            return false;
    for (ssf_int i = 0; i < model->n_series; i++)
        if (largest_loading(model, cells, sample, time, i, j) > 0) return false;
    return true;
}

static bool sums_up_the_past(const ssf_model *model, const double *cells, const ssf_sample *sample,
                             ssf_int time, const ssf_filtered *last) {
    const double *var = last->predicted_state.var;
    for (ssf_int j = 0; j < model->n_states; j++)
        if (!isfinite(var[j]) && !is_untouched(model, cells, sample, time, j)) return false;
    for (ssf_int i = 0; i < model->n_series; i++) {
        double terms = 0;
        for (ssf_int j = 0; j < model->n_states; j++) {
            double z = isfinite(var[j]) ? largest_loading(model, cells, sample, time, i, j) : 0;
            terms += z > 0 ? z * z * var[j] : 0;
        }
        if (terms > MOST_CANCELLATION * last->predicted_obs.var[i]) return false;
    }
    return true;
}

ssf_status ssf_take_checkpoint(const ssf_model *model, const ssf_sample *sample,
                               const double *params, ssf_resumption from, double *out,
                               ssf_host *host) {
    const ssf_int m = model->n_states, N = model->n_series, n = sample->y.n_times;
    double *state = take_doubles(&host->arena, m + 2, m), *y = take_doubles(&host->arena, 2, N);
    double *cells = take_unset_doubles(&host->arena, 1, ssf_count_cells(model));
    if (!cells) return SSF_NEED_MEMORY;
    ssf_filtered last = {.first = n,
                         .last = n + 1,
                         .predicted_state = {state, state + m, state + 2 * m},
                         .predicted_obs = {y, y + N, NULL}};
    ssf_outcome outcome;
    ssf_status status = ssf_resume(model, sample, params, from, &last, host, &outcome);
    if (status == SSF_OK) status = ssf_apply(model, params, cells, host);
    if (status != SSF_OK) return status;
    if (outcome.imprecise || !sums_up_the_past(model, cells, sample, from.time, &last))
        return SSF_UNIDENTIFIED;

    out[SSF_STATE_LOGLIK] = ssf_loglik(&outcome);
    out[SSF_STATE_COUNT] = (double)outcome.n_informative;
    const ssf_moments x = last.predicted_state;
    double *lower = out + SSF_STATE_MEAN + m;
    for (ssf_int i = 0; i < m; i++) {
        out[SSF_STATE_MEAN + i] = isfinite(x.var[i]) ? x.mean[i] : 0;
        for (ssf_int j = 0; j < i; j++) *lower++ = isnan(x.cov[i * m + j]) ? 0 : x.cov[i * m + j];
        *lower++ = x.var[i];
    }
    return SSF_OK;
}
