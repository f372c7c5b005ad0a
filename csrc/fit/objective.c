/* Evaluate a model: apply the table, make a plan, and run the filter or the smoother. */
#include "objective.h"

#include <math.h>

/* Multiply-adds between polls. Each evaluation may be too short to poll by itself. */
#define WORK_PER_POLL 5e7

static const sums NONE = {0, 0, -1};

objective ssf_objective_take(const ssf_model *model, const ssf_sample *sample, ssf_host *host) {
    objective o = {.model = model, .sample = sample, .host = host};
    host->arena.is_zeroed = false;
    o.cells = take_doubles(&host->arena, 1, ssf_count_cells(model));
    return o;
}

static bool succeeds(objective *o, ssf_status status) {
    if (status == SSF_NEED_MEMORY || status == SSF_INTERRUPTED) o->fatal = status;
    if (status != SSF_OK) o->failure = status;
    return status == SSF_OK;
}

static void release(objective *o, size_t kept) {
    if (o->fatal != SSF_NEED_MEMORY) o->host->arena.used = kept;
}

static bool proceed(objective *o, double work) {
    o->work_done += work;
    if (o->fatal == SSF_OK && o->work_done > WORK_PER_POLL) {
        o->work_done = 0;
        if (o->host->poll && o->host->poll(o->host->user)) o->fatal = SSF_INTERRUPTED;
    }
    return o->fatal == SSF_OK;
}

static bool apply(objective *o, const double *params) {
    double m = (double)o->model->n_states;
    o->n_evaluations++;
    return proceed(o, (m * m + 100) * (double)(o->sample->y.n_times + 100)) &&
           succeeds(o, ssf_apply(o->model, params, o->cells, o->host));
}

/* A plan of the current cells, or null. */
static const ssf_plan *make_plan(objective *o) {
    const ssf_model *model = o->model;
    ssf_int m = model->n_states;
    ssf_system system = {.n_states = m,
                         .n_series = 1,
                         .phi = o->cells,
                         .omega = o->cells + omega_offset(m),
                         .sigma = o->cells + sigma_offset(m),
                         .delta = o->cells + delta_offset(m),
                         .phi_index = model->phi_index,
                         .data = o->sample->x,
                         .n_times = model->phi_index ? o->sample->y.n_times : 0,
                         .n_columns = model->n_columns};
    const ssf_plan *plan = NULL;
    o->last = (ssf_outcome){0};
    return succeeds(o, ssf_make_plan(&system, false, &o->host->arena, &plan)) ? plan : NULL;
}

static sums last_sums(const objective *o) {
    return (sums){o->last.log_det, o->last.sum_squares, o->last.n_informative};
}

static sums filter_cells(objective *o, const ssf_filtered *out) {
    size_t kept = o->host->arena.used;
    const ssf_plan *plan = make_plan(o);
    bool done = plan && succeeds(o, ssf_filter(plan, &o->sample->y, out, o->host, &o->last));
    release(o, kept);
    return done ? last_sums(o) : NONE;
}

static bool is_open(const ssf_model *model, const double *params, ssf_int i) {
    return model->parameters[i].kind == SSF_COEFFICIENT && isnan(params[i]);
}

/* Diffuse coefficients leave the least sum of squares. The determinant is that of the system in
 * which they are known, whatever their values. */
static sums sum_at(objective *o, const double *params) {
    const ssf_model *model = o->model;
    ssf_int m = model->n_states, n_open = 0;
    if (!apply(o, params)) return NONE;
    sums diffuse = filter_cells(o, NULL);
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        if (!is_open(model, params, i)) continue;
        o->cells[sigma_offset(m) + model->parameters[i].state * (m + 1)] = 0;
        n_open++;
    }
    if (n_open == 0 || diffuse.count < 0) return diffuse;
    ssf_int n_unidentified = o->last.n_unidentified;
    sums known = filter_cells(o, NULL);
    o->is_collinear = n_unidentified > o->last.n_unidentified;
    known.sum_squares = diffuse.sum_squares;
    return known;
}

void ssf_sum_at(objective *o, const double *params, ssf_int count, sums *out) {
    for (ssf_int k = 0; k < count; k++) out[k] = sum_at(o, params + k * o->model->n_parameters);
}

void ssf_estimate_coefficients(objective *o, double *params) {
    const ssf_model *model = o->model;
    ssf_int m = model->n_states, n = o->sample->y.n_times, n_open = 0;
    for (ssf_int i = 0; i < model->n_parameters; i++) n_open += is_open(model, params, i);
    if (n_open == 0) return;
    size_t kept = o->host->arena.used;
    double *state = take_doubles(&o->host->arena, 2, m);
    if (!succeeds(o, state ? SSF_OK : SSF_NEED_MEMORY)) return;
    ssf_filtered out = {.first = n - 1, .last = n, .filtered_state = {state, state + m, NULL}};
    if (apply(o, params) && filter_cells(o, &out).count >= 0)
        for (ssf_int i = 0; i < model->n_parameters; i++)
            if (is_open(model, params, i)) params[i] = state[model->parameters[i].state];
    release(o, kept);
}

/* The entry of u whose variance a term is, or -1. */
static ssf_int diagonal_entry(const ssf_model *model, const ssf_term *term) {
    ssf_int m = model->n_states, at = term->cell - omega_offset(m);
    if (at < 0 || term->cell >= sigma_offset(m) || at % (m + 2) != 0 || term->factors[1] != 0)
        return -1;
    ssf_int entry = at / (m + 2);
    for (const ssf_states *b = model->stationary; b < model->stationary + model->n_stationary; b++)
        if (b->first <= entry && entry < b->first + b->count) return -1;
    return entry;
}

bool ssf_has_score(const ssf_model *model, ssf_int parameter) {
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++)
        for (int f = 0; f < SSF_MAX_FACTORS; f++)
            if (term->factors[f] == 1 + parameter && diagonal_entry(model, term) < 0) return false;
    return model->parameters[parameter].kind == SSF_VARIANCE;
}

/* dl / dOmega[i][i] is the sum over time of (slope^2 - information) / 2. */
sums ssf_score_at(objective *o, const double *params, double *of_log_det, double *of_squares) {
    const ssf_model *model = o->model;
    ssf_int total = model->n_states + 1, n = o->sample->y.n_times;
    size_t kept = o->host->arena.used;
    ssf_shocks shocks;
    shocks.slope = take_doubles(&o->host->arena, n, total);
    shocks.information = take_doubles(&o->host->arena, n, total);
    if (!succeeds(o, shocks.information ? SSF_OK : SSF_NEED_MEMORY)) return NONE;
    const ssf_plan *plan = apply(o, params) ? make_plan(o) : NULL;
    bool done =
        plan && succeeds(o, ssf_smooth_shocks(plan, &o->sample->y, &shocks, o->host, &o->last));

    for (ssf_int i = 0; i < model->n_parameters; i++) of_log_det[i] = of_squares[i] = 0;
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++) {
        ssf_int entry = diagonal_entry(model, term), i = term->factors[0] - 1;
        if (!done || entry < 0 || i < 0 || i >= model->n_parameters) continue;
        for (ssf_int at = entry; at < n * total; at += total) {
            of_log_det[i] -= term->coefficient * shocks.information[at];
            of_squares[i] += term->coefficient * shocks.slope[at] * shocks.slope[at];
        }
    }
    release(o, kept);
    return done ? last_sums(o) : NONE;
}

ssf_status ssf_evaluate(const ssf_model *model, const ssf_sample *sample, const double *params,
                        ssf_int count, double *logliks, ssf_host *host) {
    objective o = ssf_objective_take(model, sample, host);
    sums *found = arena_take(&host->arena, 1, count, sizeof(sums));
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
    ssf_sum_at(&o, params, count, found);
    for (ssf_int k = 0; k < count; k++) {
        ssf_outcome parts = as_outcome(found[k]);
        logliks[k] = found[k].count < 0 ? -INFINITY : ssf_loglik(&parts);
    }
    return o.fatal;
}
