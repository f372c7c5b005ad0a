/* Evaluate a model: by its reduced form, or by applying the table and running the filter. */
#include "objective.h"

#include <math.h>

#include "../thresholds.h"

/* Multiply-adds between polls. Each evaluation may be too short to poll by itself. */
#define WORK_PER_POLL 5e7

static const totals NONE = {0, 0, -1};

objective ssf_objective_take(const ssf_model *model, ssf_samples samples, const double *params,
                             ssf_host *host) {
    objective o = {.model = model, .samples = samples, .host = host, .all_reduced = model->reduced};
    host->arena.is_zeroed = false;
    o.cells = take_doubles(&host->arena, 1, ssf_count_cells(model));
    o.differences = arena_take(&host->arena, 1, samples.count, sizeof(differenced));
    for (ssf_int i = 0; model->reduced && o.differences && i < samples.count; i++) {
        o.differences[i] = ssf_difference(model->reduced, &samples.each[i], params, &host->arena);
        o.all_reduced &= o.differences[i].usable;
    }
    return o;
}

static bool succeeds(objective *o, ssf_status status) {
    if (status == SSF_NEED_MEMORY || status == SSF_INTERRUPTED) o->fatal = status;
    return status == SSF_OK;
}

static void release(objective *o, size_t kept) {
    if (o->fatal != SSF_NEED_MEMORY) o->host->arena.used = kept;
}

static bool proceed(objective *o, const ssf_sample *sample, double work_per_step) {
    o->work_done += (work_per_step + 100) * (double)(sample->y.n_times + 100);
    if (o->fatal == SSF_OK && o->work_done > WORK_PER_POLL) {
        o->work_done = 0;
        if (o->host->poll && o->host->poll(o->host->user)) o->fatal = SSF_INTERRUPTED;
    }
    return o->fatal == SSF_OK;
}

static bool apply(objective *o, const ssf_sample *sample, const double *params) {
    double m = (double)o->model->n_states;
    return proceed(o, sample, m * m) && succeeds(o, ssf_apply(o->model, params, o->cells, o->host));
}

/* A plan of the current cells for n times, or null. */
static const ssf_plan *make_plan(objective *o, const ssf_sample *sample, ssf_int n) {
    ssf_system system = ssf_system_of(o->model, o->cells, sample->x, n);
    const ssf_plan *plan = NULL;
    return succeeds(o, ssf_make_plan(&system, SSF_PLAIN, &o->host->arena, &plan)) ? plan : NULL;
}

static totals sums_of(const ssf_outcome *outcome) {
    return (totals){outcome->log_det, outcome->sum_squares, outcome->n_informative};
}

static void add_sums(totals *total, totals part) {
    total->log_det += part.log_det;
    total->sum_squares += part.sum_squares;
    total->count = total->count < 0 || part.count < 0 ? -1 : total->count + part.count;
}

static totals filter_cells(objective *o, const ssf_sample *sample, const ssf_filtered *out,
                           ssf_outcome *outcome) {
    size_t kept = o->host->arena.used;
    *outcome = (ssf_outcome){0};
    bool done;
    if (o->model->factors) {
        double *data =
            take_doubles(&o->host->arena, sample->y.n_times, o->model->factors->n_columns);
        done = succeeds(o, data ? ssf_filter_factors(o->model, o->cells, &sample->y, data, NULL,
                                                     o->host, outcome)
                                : SSF_NEED_MEMORY);
    } else {
        const ssf_plan *plan = make_plan(o, sample, out ? out->last : sample->y.n_times);
        done = plan && succeeds(o, ssf_filter(plan, &sample->y, out, o->host, outcome));
    }
    release(o, kept);
    o->needs_a_look |= outcome->n_unidentified > 0 || outcome->imprecise;
    return done ? sums_of(outcome) : NONE;
}

static bool is_open(const ssf_model *model, const double *params, ssf_int i) {
    return model->parameters[i].kind == SSF_COEFFICIENT && isnan(params[i]);
}

/* Diffuse coefficients leave the least sum of squares. The determinant is that of the system in
 * which they are known, whatever their values. */
static totals filtered_sums(objective *o, const ssf_sample *sample, const double *params) {
    const ssf_model *model = o->model;
    ssf_int m = model->n_states, n_open = 0;
    ssf_outcome first, second;
    if (!apply(o, sample, params)) return NONE;
    totals diffuse = filter_cells(o, sample, NULL, &first);
    for (ssf_int i = 0; i < model->n_parameters; i++) {
        if (!is_open(model, params, i)) continue;
        o->cells[sigma_offset(m) + model->parameters[i].state * (m + 1)] = 0;
        n_open++;
    }
    if (n_open == 0 || diffuse.count < 0) return diffuse;
    totals known = filter_cells(o, sample, NULL, &second);
    o->is_collinear |= first.n_unidentified > second.n_unidentified;
    known.sum_squares = diffuse.sum_squares;
    return known;
}

static void add_reduced_sums(objective *o, ssf_int i, const double *params, ssf_int count,
                             totals *out) {
    const ssf_reduced *form = o->model->reduced;
    const ssf_sample *sample = &o->samples.each[i];
    ssf_int k = o->model->n_parameters;
    int lanes_each = o->route == GUARDED ? 2 : 1;
    for (ssf_int first = 0; first < count; first += 4 / lanes_each) {
        quartet q = {0};
        for (int lane = 0; lane < 4; lane += lanes_each) {
            ssf_int row = first + lane / lanes_each;
            q.params[lane] = params + (row < count ? row : first) * k;
            if (o->route == GUARDED) ssf_guard_lanes(&q, lane, q.params[lane]);
        }
        bool done = proceed(o, sample, (double)(12 * form->order)) &&
                    succeeds(o, ssf_run_quartet(form, &o->differences[i], &q, o->host));
        for (int lane = 0; lane < 4 && first + lane / lanes_each < count; lane += lanes_each) {
            totals found = done ? q.found[lane] : NONE;
            if (done && o->route == GUARDED) {
                double error = ssf_guard_error(&o->differences[i], &q, lane);
                o->worst_error = fmax(o->worst_error, error);
                if (error > REDUCED_ERROR) found = filtered_sums(o, sample, q.params[lane]);
            }
            add_sums(&out[first + lane / lanes_each], found);
        }
    }
}

void ssf_sum_at(objective *o, const double *params, ssf_int count, totals *out) {
    o->n_evaluations += count;
    memset(out, 0, (size_t)count * sizeof(totals));
    for (ssf_int i = 0; i < o->samples.count; i++) {
        if (o->differences[i].usable && o->route != FILTERED) {
            add_reduced_sums(o, i, params, count, out);
            continue;
        }
        for (ssf_int row = 0; row < count; row++)
            add_sums(&out[row],
                     filtered_sums(o, &o->samples.each[i], params + row * o->model->n_parameters));
    }
}

void ssf_estimate_coefficients(objective *o, double *params) {
    const ssf_model *model = o->model;
    const ssf_sample *sample = o->samples.each;
    ssf_int m = model->n_states, n = sample->y.n_times, n_open = 0;
    for (ssf_int i = 0; i < model->n_parameters; i++) n_open += is_open(model, params, i);
    if (n_open == 0) return;
    size_t kept = o->host->arena.used;
    double *state = take_doubles(&o->host->arena, 2, m);
    if (!succeeds(o, state ? SSF_OK : SSF_NEED_MEMORY)) return;
    ssf_filtered out = {.first = n - 1, .last = n, .filtered_state = {state, state + m, NULL}};
    ssf_outcome outcome;
    if (apply(o, sample, params) && filter_cells(o, sample, &out, &outcome).count >= 0)
        for (ssf_int i = 0; i < model->n_parameters; i++)
            if (is_open(model, params, i)) params[i] = state[model->parameters[i].state];
    release(o, kept);
}

bool ssf_has_start(objective *o, const double *params) {
    ssf_int n_ar = 0;
    for (ssf_int i = 0; i < o->model->n_parameters; i++)
        n_ar += o->model->parameters[i].kind == SSF_AR;
    return n_ar < 2 || apply(o, o->samples.each, params);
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
    return model->parameters[parameter].kind == SSF_VARIANCE && !model->factors;
}

/* dl / dOmega[i][i] is the sum over time of (slope^2 - information) / 2. */
static totals add_score(objective *o, const ssf_sample *sample, const double *params,
                        double *of_log_det, double *of_squares) {
    const ssf_model *model = o->model;
    ssf_int total = model->n_states + 1, n = sample->y.n_times;
    size_t kept = o->host->arena.used;
    ssf_shocks shocks;
    ssf_outcome outcome = {0};
    shocks.slope = take_doubles(&o->host->arena, n, total);
    shocks.information = take_doubles(&o->host->arena, n, total);
    if (!succeeds(o, shocks.information ? SSF_OK : SSF_NEED_MEMORY)) return NONE;
    const ssf_plan *plan = apply(o, sample, params) ? make_plan(o, sample, n) : NULL;
    bool done =
        plan && succeeds(o, ssf_smooth_shocks(plan, &sample->y, &shocks, o->host, &outcome));
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++) {
        ssf_int entry = diagonal_entry(model, term), i = term->factors[0] - 1;
        if (!done || entry < 0 || i < 0 || i >= model->n_parameters) continue;
        for (ssf_int at = entry; at < n * total; at += total) {
            of_log_det[i] -= term->coefficient * shocks.information[at];
            of_squares[i] += term->coefficient * shocks.slope[at] * shocks.slope[at];
        }
    }
    release(o, kept);
    return done ? sums_of(&outcome) : NONE;
}

totals ssf_score_at(objective *o, const double *params, double *of_log_det, double *of_squares) {
    totals total = {0};
    o->n_evaluations++;
    for (ssf_int i = 0; i < o->model->n_parameters; i++) of_log_det[i] = of_squares[i] = 0;
    for (ssf_int i = 0; i < o->samples.count && total.count >= 0; i++)
        add_sums(&total, add_score(o, &o->samples.each[i], params, of_log_det, of_squares));
    return total;
}

static bool same_coefficients(const ssf_model *model, const double *a, const double *b) {
    for (ssf_int i = 0; i < model->n_parameters; i++)
        if (model->parameters[i].kind == SSF_COEFFICIENT && memcmp(a + i, b + i, sizeof *a))
            return false;
    return true;
}

ssf_status ssf_evaluate(const ssf_model *model, ssf_samples samples, const double *params,
                        ssf_int count, double *logliks, ssf_host *host) {
    enum { MOST = 64 };
    ssf_int k = model->n_parameters, size;
    double work_done = 0;
    for (ssf_int first = 0; first < count; first += size, params += size * k) {
        for (size = 1; size < MOST && first + size < count; size++)
            if (!same_coefficients(model, params, params + size * k)) break;
        size_t kept = host->arena.used;
        objective o = ssf_objective_take(model, samples, params, host);
        if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
        totals found[MOST];
        o.work_done = work_done;
        ssf_sum_at(&o, params, size, found);
        if (o.fatal != SSF_OK) return o.fatal;
        for (ssf_int row = 0; row < size; row++) {
            ssf_outcome parts = as_outcome(found[row]);
            logliks[first + row] = found[row].count < 0 ? -INFINITY : ssf_loglik(&parts);
        }
        work_done = o.work_done;
        host->arena.used = kept;
    }
    return SSF_OK;
}

ssf_status ssf_forecast(const ssf_model *model, const ssf_sample *sample, const double *params,
                        ssf_int steps, ssf_moments out, ssf_host *host) {
    objective o = {.model = model, .host = host};
    host->arena.is_zeroed = false;
    o.cells = take_doubles(&host->arena, 1, ssf_count_cells(model));
    if (!o.cells) return SSF_NEED_MEMORY;
    ssf_int n = sample->y.n_times;
    ssf_filtered rows = {.first = n, .last = n + steps, .predicted_obs = out};
    ssf_outcome outcome;
    bool done = apply(&o, sample, params) && filter_cells(&o, sample, &rows, &outcome).count >= 0;
    return done || o.fatal != SSF_OK ? o.fatal : SSF_BREAKDOWN;
}
