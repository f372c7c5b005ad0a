/* The parts of a model's spectrum that depend on no parameter, from the response of y to each
 * state. */
#include "spectrum.h"

#include "../fit/cells.h"

#define RESOLUTION 0.7           /* roots are damped by this, over the length */
#define NEGLIGIBLE_RESPONSE 1e-4 /* y's response to a unit change in a state */
#define MOST_KEPT 4e7            /* doubles in the responses */

typedef struct {
    const ssf_working_form *form;
    const ssf_sample *sample;
    spectrum *out;
    ssf_int m, n_frequencies;
    ssf_int *place;    /* (m): among the states that noise or a stationary block enters, or -1 */
    double *responses; /* (places, size + 2): by lag, and then as complex numbers by frequency */
    /* (m): the noise that the variation of a moving coefficient's regressor adds */
    double *white_noise;
} builder;

static double phi(const builder *b, ssf_int i, ssf_int j) {
    return b->form->model.skeleton[i * b->m + j];
}

static bool is_stationary(const builder *b, ssf_int j) {
    return b->form->states[j].role == STATIONARY;
}

static double *response_of(const builder *b, ssf_int j) {
    return b->responses + b->place[j] * (b->out->fourier.size + 2);
}

/* ARMA blocks and pairs of states are supported, if only their first state enters other states or
 * y. */
static bool has_plain_blocks(const builder *b) {
    const ssf_model *model = &b->form->model;
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++)
        if (term->cell < b->m * b->m && !is_stationary(b, term->cell / b->m)) return false;
    for (ssf_int k = 0; k < model->n_stationary; k++) {
        const ssf_stationary *block = model->stationary + k;
        if (b->form->blocks[k].n_ar < 0 && block->count != 2) return false;
        for (ssf_int j = 1; j < block->count; j++)
            for (ssf_int i = 0; i <= b->m; i++)
                if ((i == b->m || !is_stationary(b, i)) && phi(b, i, block->states[j]) != 0)
                    return false;
    }
    return true;
}

static ssf_int place_states(builder *b) {
    const ssf_working_form *form = b->form;
    ssf_int count = 0;
    for (ssf_int j = 0; j < b->m; j++) {
        bool is_entered = false;
        for (const noise_entry *e = form->noise; e < form->noise + form->n_noise && !is_entered;
             e++)
            is_entered = e->i == form->states[j].position;
        for (ssf_int k = 0; k < b->m; k++) is_entered |= is_stationary(b, k) && phi(b, j, k) != 0;
        b->place[j] = is_entered && !is_stationary(b, j) ? count++ : -1;
    }
    return count;
}

/* A moving coefficient is a level times its regressor's mean, and white noise for the rest. */
static double mean_loading(builder *b, ssf_int j) {
    const model_state *s = b->form->states + j;
    ssf_int n = b->sample->y.n_times, width = b->form->model.n_columns;
    if (s->column < 0 || b->place[j] < 0) return s->loading;
    double mean = 0;
    for (ssf_int t = 0; t < n; t++) mean += b->sample->x[t * width + s->column] / (double)n;
    for (ssf_int t = 0; t < n; t++)
        b->white_noise[j] += pow(b->sample->x[t * width + s->column] - mean, 2) / 6;
    return mean;
}

/* Lags that differ by the transform's size have the same phases, so they are added up. */
static void write_responses(builder *b, double *row) {
    const ssf_working_form *form = b->form;
    const fourier *f = &b->out->fourier;
    double *next = row + b->m, *first = next + b->m, *swap;
    for (ssf_int j = 0; j < b->m; j++) {
        row[j] = mean_loading(b, j);
        first[j] = form->states[j].column < 0 ? 1 : fabs(row[j]);
    }
    bool is_significant = true;
    for (ssf_int t = 0; is_significant && t < 50 * f->size;
         t++, swap = row, row = next, next = swap) {
        is_significant = false;
        for (ssf_int j = 0; j < b->m; j++) {
            if (b->place[j] >= 0) response_of(b, j)[t & (f->size - 1)] += row[j];
            is_significant |= fabs(row[j]) > NEGLIGIBLE_RESPONSE * first[j];
            next[j] = 0;
        }
        for (const state_link *l = form->links; l < form->links + form->n_links; l++)
            next[l->from] += b->out->damping * l->weight * row[l->to];
    }
    for (ssf_int j = 0; j < b->m; j++) {
        if (b->place[j] < 0) continue;
        double *response = response_of(b, j);
        ssf_transform(f, response, f->size);
        for (ssf_int k = 0; k < b->n_frequencies; k++)
            response[2 * k] = f->real[k], response[2 * k + 1] = f->imaginary[k];
    }
}

static double *shape_of(spectrum *s, const int32_t *factors, ssf_int n_frequencies) {
    ssf_int k = 0;
    while (k < s->n_monomials && memcmp(s->factors[k], factors, sizeof *s->factors)) k++;
    if (k == s->n_monomials) memcpy(s->factors[s->n_monomials++], factors, sizeof *s->factors);
    return s->shapes ? s->shapes + k * n_frequencies : NULL;
}

static void add_noise_term(const builder *b, ssf_term term) {
    cell_layout at = layout_of(&b->form->model);
    if (term.cell < at.omega || term.cell >= at.sigma || term.coefficient == 0) return;
    ssf_int i = (term.cell - at.omega) / at.total, j = (term.cell - at.omega) % at.total;
    if (i < b->m && (b->place[i] < 0 || b->place[j] < 0)) return;
    double *shape = shape_of(b->out, term.factors, b->n_frequencies);
    if (!shape) return;
    for (ssf_int k = 0; i == j && k < b->n_frequencies; k++)
        shape[k] += term.coefficient * (i == b->m ? 1 : b->white_noise[i]);
    if (i == b->m) return;
    const double *left = response_of(b, i), *right = response_of(b, j);
    for (ssf_int k = 0; k < b->n_frequencies; k++)
        shape[k] +=
            term.coefficient * (left[2 * k] * right[2 * k] + left[2 * k + 1] * right[2 * k + 1]);
}

/* Before there is room for the shapes, this only lists the monomials. */
static void add_noise_terms(const builder *b) {
    const ssf_model *model = &b->form->model;
    for (ssf_int cell = layout_of(model).omega; cell < layout_of(model).sigma; cell++)
        if (model->skeleton[cell] != 0)
            add_noise_term(b, (ssf_term){cell, model->skeleton[cell], {0}});
    for (ssf_int k = 0; k < model->n_terms; k++) add_noise_term(b, model->terms[k]);
}

/* A state enters y directly, and a step later through the states that depend on it. */
static void write_gain(const builder *b, ssf_int state, double *gain) {
    const fourier *f = &b->out->fourier;
    for (ssf_int k = 0; k < b->n_frequencies; k++) {
        f->real[k] = phi(b, b->m, state) * f->circle[2 * k];
        f->imaginary[k] = -phi(b, b->m, state) * f->circle[2 * k + 1];
    }
    for (ssf_int i = 0; i < b->m; i++) {
        double weight = b->place[i] < 0 ? 0 : b->out->damping * phi(b, i, state);
        for (ssf_int k = 0; weight != 0 && k < b->n_frequencies; k++) {
            f->real[k] += weight * response_of(b, i)[2 * k];
            f->imaginary[k] += weight * response_of(b, i)[2 * k + 1];
        }
    }
    for (ssf_int k = 0; k < b->n_frequencies; k++)
        gain[k] = f->real[k] * f->real[k] + f->imaginary[k] * f->imaginary[k];
}

ssf_status ssf_make_spectrum(const ssf_working_form *form, const ssf_sample *sample, ssf_int n,
                             ssf_arena *arena, spectrum *out) {
    const ssf_model *model = &form->model;
    builder b = {form, sample, out, .m = model->n_states};
    *out = (spectrum){.damping = 1 - RESOLUTION / ((double)n + 10)};
    if (!has_plain_blocks(&b) || (double)n * (double)b.m * 4 > MOST_KEPT) return SSF_OK;
    bool has_cycle = false; /* whose peak may fall between Fourier frequencies */
    for (ssf_int k = 0; k < model->n_stationary; k++) has_cycle |= form->blocks[k].n_ar < 0;
    out->fourier = ssf_fourier_take(has_cycle ? 2 * n : n + n / 4, arena);
    out->factors = arena_take(arena, 1, model->n_terms + 1, sizeof *out->factors);
    b.place = take_ints(arena, b.m);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    b.n_frequencies = count_frequencies(&out->fourier);
    ssf_int n_places = place_states(&b);
    add_noise_terms(&b);
    out->shapes = take_doubles(arena, out->n_monomials, b.n_frequencies);
    out->gains = take_doubles(arena, model->n_stationary, b.n_frequencies);
    out->estimate = take_doubles(arena, 1, b.n_frequencies);
    out->squared_sines = take_doubles(arena, 1, b.n_frequencies);
    size_t mark = arena->used;
    b.responses = take_doubles(arena, n_places, out->fourier.size + 2);
    b.white_noise = take_doubles(arena, 4, b.m);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;

    for (ssf_int k = 0; k < b.n_frequencies; k++)
        out->squared_sines[k] = out->fourier.circle[2 * k + 1] * out->fourier.circle[2 * k + 1];
    write_responses(&b, b.white_noise + b.m);
    add_noise_terms(&b);
    for (ssf_int k = 0; k < model->n_stationary; k++)
        write_gain(&b, model->stationary[k].states[0], out->gains + k * b.n_frequencies);
    out->usable = true;
    return arena_release(arena, mark, SSF_OK);
}
