/* One step of a stream: make the plan for the matrices of that step. */
#include "tracker.h"

#include <math.h>

ssf_int ssf_tracked_size(ssf_int m, ssf_int N) { return 7 + N + 6 * m + 4 * m * m; }

static bool is_whole_up_to(double value, ssf_int most) {
    return value >= 0 && value <= (double)most && value == floor(value);
}

/* The layout is that of transfer_filter. */
bool ssf_is_tracked_state(const double *state, ssf_int m) {
    bool is_safe = is_whole_up_to(state[0], m) && is_whole_up_to(state[1], (ssf_int)state[0]) &&
                   is_whole_up_to(state[2], PTRDIFF_MAX / 4) &&
                   is_whole_up_to(state[3], PTRDIFF_MAX / 4);
    for (ssf_int i = 0; is_safe && i < (ssf_int)state[0]; i++)
        is_safe = is_whole_up_to(state[4 + i], m - 1);
    return is_safe;
}

static bool is_finite(const double *values, ssf_int count) {
    double probe = 0;
    for (ssf_int k = 0; values && k < count; k++) probe += 0 * values[k];
    return probe == 0;
}

static ssf_status check_step(const ssf_step *step, ssf_int m, ssf_int total, ssf_arena *arena) {
    if (!is_finite(step->phi, total * m) || !is_finite(step->omega, total * total) ||
        !is_finite(step->delta, total))
        return SSF_NOT_ALLOWED;
    for (ssf_int i = 0; step->omega && i < total; i++)
        for (ssf_int j = 0; j < i; j++)
            if (step->omega[i * total + j] != step->omega[j * total + i]) return SSF_NOT_ALLOWED;
    return step->omega ? ssf_check_covariance(step->omega, total, arena) : SSF_OK;
}

/* Point `values` at a matrix of this step. Returns false if the system has no data for this
 * time. */
static bool choose_matrix(const ssf_system *system, ssf_int time, const double *given,
                          const double **values, const int32_t **index, ssf_int count,
                          ssf_arena *arena) {
    const int32_t *columns = *index;
    *index = NULL;
    if (given) *values = given;
    if (given || !columns) return true;
    if (time >= system->n_times) return false;
    double *now = take_doubles(arena, 1, count);
    for (ssf_int k = 0; now && k < count; k++)
        now[k] =
            columns[k] < 0 ? (*values)[k] : system->data[time * system->n_columns + columns[k]];
    *values = now;
    return true;
}

ssf_status ssf_track(const ssf_system *system, const ssf_plan *plan, const ssf_step *step,
                     ssf_host *host, ssf_outcome *outcome) {
    ssf_arena *arena = &host->arena;
    ssf_int m = plan->m, total = m + plan->N;
    ssf_status status = step->is_checked ? SSF_OK : check_step(step, m, total, arena);
    if (status != SSF_OK) return status;
    bool plan_has_matrices = plan->n_varying == 0 || (step->time < plan->n_times && !step->delta);
    if (plan_has_matrices && !step->phi && !step->omega) {
        ssf_plan shifted = *plan;
        if (step->delta) { /* a control input leaves the structure as it is */
            if (!(shifted.table = take_unset_doubles(arena, 1, plan->table_size)))
                return SSF_NEED_MEMORY;
            memcpy(shifted.table, plan->table, (size_t)plan->table_size * sizeof(double));
            memcpy(shifted.table + plan->delta_offset, step->delta, (size_t)total * sizeof(double));
            shifted.has_state_intercept = true;
        }
        return ssf_run_tracking_step(&shifted, step, host, outcome);
    }
    ssf_system now = *system;
    if (!choose_matrix(system, step->time, step->phi, &now.phi, &now.phi_index, total * m, arena) ||
        !choose_matrix(system, step->time, step->omega, &now.omega, &now.omega_index, total * total,
                       arena) ||
        !choose_matrix(system, step->time, step->delta, &now.delta, &now.delta_index, total, arena))
        return SSF_NOT_ALLOWED;
    status = arena_fits(arena) ? ssf_make_plan(&now, SSF_ONE_STEP, arena, &plan) : SSF_NEED_MEMORY;
    return status == SSF_OK ? ssf_run_tracking_step(plan, step, host, outcome) : status;
}
