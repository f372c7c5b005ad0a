/* Rewrite a model of one series so that a step of its transition costs O(m).
 *
 * A harmonic is followed in a frame that rotates with it, where T is the identity and the noise is
 * the same. A dummy seasonal's sum is kept as a state, which leaves a permutation. A shift of the
 * state permutes indices, and moves no data. Fixed coefficients leave the state vector. */
#include <float.h>

#include "../fit/cells.h"
#include "batched.h"

#define MOST_STATES 2000 /* the analysis does not poll */
/* A row with LONG_ROW entries or more gets a running sum, if the row that updates the sum has at
 * most SHORT_ROW. */
#define LONG_ROW 5
#define SHORT_ROW 3

typedef struct {
    const ssf_model *model;
    ssf_working_form *form;
    model_state *states;
    cell_layout at;
    ssf_int m;
    const double *phi;
    bool *has_terms;     /* (m, m): cells of T that hold a parameter */
    bool *is_correlated; /* (m): whether its noise is correlated with another state's */
    /* (m): each state's noise variance, at values of the parameters that never coincide. */
    double *noise_signature;
    ssf_int *summing_row; /* (m): the working state that is most of this row of T, or -1 */
    ssf_int *T, *Q;       /* (working m, working m): cells */
    bool *is_plain_one;   /* by cell */
    double *row;          /* (m) scratch */
} analysis;

static const int32_t NO_FACTORS[SSF_MAX_FACTORS] = {0};

static double phi(const analysis *a, ssf_int i, ssf_int j) { return a->phi[i * a->m + j]; }

static bool is_diffuse(const model_state *s) {
    return s->role == RANDOM_WALK || s->role == OTHER_DIFFUSE;
}

static bool is_plain_model(const ssf_model *model) {
    return model->n_series == 1 && model->n_states <= MOST_STATES && !model->build &&
           !model->multiplicative && model->n_inputs == 0 && model->n_data == 0 &&
           !model->may_be_indefinite;
}

static bool note_noise(analysis *a, ssf_int cell, double value, const int32_t *factors) {
    ssf_int i = cell / a->at.total, j = cell % a->at.total;
    if (i == a->m || j == a->m) return i == j;
    for (int f = 0; f < SSF_MAX_FACTORS; f++) value *= sqrt(1 + PI * factors[f]);
    if (i == j) a->noise_signature[i] += value;
    a->is_correlated[i] |= i != j;
    return true;
}

/* Parameters may enter the noise, and those columns of T that belong to stationary states. */
static bool read_cells(analysis *a) {
    const ssf_model *model = a->model;
    cell_layout at = a->at;
    for (ssf_int cell = 0; cell < at.inputs; cell++) {
        bool is_loading = a->m * a->m <= cell && cell < at.omega;
        if (data_column(model, at, cell) >= 0 && !is_loading) return false;
        double value = model->skeleton[cell];
        if (value == 0 || cell < at.omega) continue;
        if (cell < at.sigma && !note_noise(a, cell - at.omega, value, NO_FACTORS)) return false;
        if (at.delta <= cell && cell < at.delta + a->m) return false;
    }
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++) {
        if (term->cell >= at.family) continue;
        if (term->cell < a->m * a->m && a->states[term->cell % a->m].role == STATIONARY)
            a->has_terms[term->cell] = true;
        else if (term->cell < at.omega || term->cell >= at.sigma ||
                 !note_noise(a, term->cell - at.omega, term->coefficient, term->factors))
            return false;
    }
    return true;
}

static bool read_start(analysis *a) {
    const ssf_model *model = a->model;
    const double *sigma = model->skeleton + a->at.sigma;
    ssf_int m = a->m;
    for (ssf_int j = 0; j < m; j++)
        a->states[j] = (model_state){.role = sigma[j * m + j] < 0 ? OTHER_DIFFUSE : KNOWN,
                                     .position = -1,
                                     .column = data_column(model, a->at, m * m + j),
                                     .parameter = -1,
                                     .sum = -1,
                                     .loading = phi(a, m, j)};
    for (ssf_int b = 0; b < model->n_stationary; b++)
        for (ssf_int k = 0; k < model->stationary[b].count; k++)
            a->states[model->stationary[b].states[k]].role = STATIONARY;
    for (ssf_int i = 0; i < model->n_parameters; i++)
        if (model->parameters[i].kind == SSF_COEFFICIENT) {
            a->states[model->parameters[i].state].role = EFFECT;
            a->states[model->parameters[i].state].parameter = i;
        }
    for (ssf_int j = 0; j < m; j++)
        if (a->states[j].role == KNOWN && (sigma[j * m + j] != 0 || sigma[m * m + j] != 0))
            return false;
    return true;
}

static bool enters(const analysis *a, ssf_int from, ssf_int to) {
    return phi(a, to, from) != 0 || a->has_terms[to * a->m + from];
}

/* Whether `count` states from `first` on are decoupled from all others, in T and in the noise. */
static bool are_decoupled(const analysis *a, ssf_int first, ssf_int count) {
    for (ssf_int j = first; j < first + count; j++) {
        if (j >= a->m || a->states[j].role != OTHER_DIFFUSE || a->is_correlated[j]) return false;
        for (ssf_int k = 0; k < a->m; k++)
            if ((k < first || k >= first + count) && (enters(a, j, k) || enters(a, k, j)))
                return false;
    }
    return true;
}

static bool is_harmonic(const analysis *a, ssf_int j) {
    if (!are_decoupled(a, j, 2) || a->states[j].column >= 0 || a->states[j + 1].column >= 0)
        return false;
    double c = phi(a, j, j), s = phi(a, j, j + 1);
    return phi(a, j + 1, j + 1) == c && phi(a, j + 1, j) == -s &&
           fabs(c * c + s * s - 1) <= 4 * DBL_EPSILON &&
           a->noise_signature[j] == a->noise_signature[j + 1];
}

static bool is_constant(const analysis *a, ssf_int j) {
    for (ssf_int k = 0; k < a->m; k++)
        if (phi(a, j, k) != (j == k) || a->has_terms[j * a->m + k]) return false;
    return a->noise_signature[j] == 0 && !a->is_correlated[j];
}

static bool assign_roles(analysis *a) {
    for (ssf_int j = 0; j < a->m; j++) {
        model_state *s = a->states + j;
        double diagonal = phi(a, j, j);
        if (s->role == EFFECT && !is_constant(a, j)) return false;
        if (s->role == EFFECT && s->column >= 0) s->role = OTHER_DIFFUSE;
        if (s->column >= 0) {
            if (!are_decoupled(a, j, 1) || diagonal != 1) return false;
            s->role = is_constant(a, j) ? EFFECT : RANDOM_WALK;
        } else if (fabs(diagonal) == 1 && are_decoupled(a, j, 1)) {
            s->role = RANDOM_WALK;
        } else if (is_harmonic(a, j)) {
            s[0].role = s[1].role = RANDOM_WALK;
        }
    }
    return true;
}

static void list_links(analysis *a) {
    ssf_working_form *form = a->form;
    for (ssf_int j = 0; j < a->m; j++) a->states[j].is_whole = a->states[j].column < 0;
    for (ssf_int i = 0; i < a->m; i++)
        for (ssf_int j = 0; j < a->m; j++)
            if (phi(a, i, j) != 0 && a->states[j].role != STATIONARY)
                form->links[form->n_links++] = (state_link){i, j, phi(a, i, j)};
    for (bool has_spread = true; has_spread;) {
        has_spread = false;
        for (const state_link *l = form->links; l < form->links + form->n_links; l++) {
            bool *to = &a->states[l->to].is_whole, *from = &a->states[l->from].is_whole;
            bool is_whole = *to && *from && l->weight == round(l->weight);
            has_spread |= !is_whole && (*to || *from);
            *to = *from = is_whole;
        }
    }
}

static bool is_summed_by(const analysis *a, ssf_int i, ssf_int j) {
    return phi(a, i, j) != 0 && a->states[j].role == OTHER_DIFFUSE;
}

/* The row by which the diffuse part of row i of T moves, into `row`. Returns its number of entries;
 * or m, if it cannot be kept as a running sum. */
static ssf_int write_sum_row(analysis *a, ssf_int i) {
    ssf_int count = 0;
    memset(a->row, 0, (size_t)a->m * sizeof(double));
    for (ssf_int j = 0; j < a->m; j++)
        for (ssf_int k = 0; is_summed_by(a, i, j) && k < a->m; k++) {
            if (a->has_terms[j * a->m + k]) return a->m;
            a->row[k] += phi(a, i, j) * phi(a, j, k);
        }
    for (ssf_int k = 0; k < a->m; k++) count += a->row[k] != 0;
    return count;
}

static void number_states(analysis *a) {
    ssf_working_form *form = a->form;
    for (ssf_int j = 0; j < a->m; j++)
        if (a->states[j].role == RANDOM_WALK) a->states[j].position = form->m++;
    form->n_walks = form->m;
    for (ssf_int j = 0; j < a->m; j++)
        if (a->states[j].role != RANDOM_WALK && a->states[j].role != EFFECT)
            a->states[j].position = form->m++;
    for (ssf_int i = 0; i < a->m; i++) {
        ssf_int count = 0;
        bool is_free = a->states[i].role == OTHER_DIFFUSE;
        for (ssf_int j = 0; is_free && j < a->m; j++)
            if (is_summed_by(a, i, j)) count++, is_free = a->states[j].sum < 0;
        a->summing_row[i] = -1;
        if (!is_free || count < LONG_ROW || write_sum_row(a, i) > SHORT_ROW) continue;
        a->summing_row[i] = form->m++;
        for (ssf_int j = 0; j < a->m; j++)
            if (is_summed_by(a, i, j))
                a->states[j].sum = a->summing_row[i], a->states[j].sum_weight = phi(a, i, j);
    }
}

static void add_term(analysis *a, ssf_int *cell, double coefficient, const int32_t *factors) {
    ssf_working_form *form = a->form;
    bool is_new = *cell == 0;
    if (is_new) *cell = form->n_cells++;
    a->is_plain_one[*cell] = is_new && coefficient == 1 && factors == NO_FACTORS;
    ssf_term *term = form->terms + form->n_terms++;
    *term = (ssf_term){.cell = *cell, .coefficient = coefficient};
    memcpy(term->factors, factors, sizeof term->factors);
}

static void add_to_T(analysis *a, ssf_int i, ssf_int j, double value, const int32_t *factors) {
    if (value != 0 && i >= a->form->n_walks && j >= 0)
        add_term(a, a->T + i * a->form->m + j, value, factors);
}

/* A state's noise also enters its running sum. */
static void add_to_omega(analysis *a, ssf_int cell, double value, const int32_t *factors) {
    ssf_working_form *form = a->form;
    if (cell / a->at.total == a->m) {
        add_term(a, &form->h_cell, value, factors);
        return;
    }
    const model_state *left = a->states + cell / a->at.total;
    const model_state *right = a->states + cell % a->at.total;
    for (int sums = 0; sums < 4; sums++) {
        ssf_int i = sums & 1 ? left->sum : left->position;
        ssf_int j = sums & 2 ? right->sum : right->position;
        double weight = (sums & 1 ? left->sum_weight : 1) * (sums & 2 ? right->sum_weight : 1);
        if (j >= 0 && i >= j) add_term(a, a->Q + i * form->m + j, value * weight, factors);
    }
}

static void write_cells(analysis *a) {
    const model_state *states = a->states;
    const ssf_model *model = a->model;
    for (ssf_int i = 0; i < a->m; i++) {
        ssf_int sum = a->summing_row[i];
        for (ssf_int j = 0; j < a->m; j++)
            if (sum < 0 || !is_summed_by(a, i, j))
                add_to_T(a, states[i].position, states[j].position, phi(a, i, j), NO_FACTORS);
        if (sum < 0) continue;
        add_to_T(a, states[i].position, sum, 1, NO_FACTORS);
        write_sum_row(a, i);
        for (ssf_int j = 0; j < a->m; j++)
            add_to_T(a, sum, states[j].position, a->row[j], NO_FACTORS);
    }
    for (ssf_int cell = a->at.omega; cell < a->at.sigma; cell++)
        if (model->skeleton[cell] != 0)
            add_to_omega(a, cell - a->at.omega, model->skeleton[cell], NO_FACTORS);
    for (const ssf_term *term = model->terms; term < model->terms + model->n_terms; term++)
        if (term->cell < a->at.omega)
            add_to_T(a, states[term->cell / a->m].position, states[term->cell % a->m].position,
                     term->coefficient, term->factors);
        else if (term->cell < a->at.sigma)
            add_to_omega(a, term->cell - a->at.omega, term->coefficient, term->factors);
    working_row *z = &a->form->z;
    for (const model_state *s = states; s < states + a->m; s++) {
        if (s->position < a->form->n_walks || s->loading == 0) continue;
        z->entries[z->count].state = s->position;
        add_term(a, &z->entries[z->count++].cell, s->loading, NO_FACTORS);
    }
}

/* `entries` has room for all of T, and `is_taken` for one flag per state. */
static void list_rows(analysis *a, row_entry *entries, bool *is_taken) {
    ssf_working_form *form = a->form;
    ssf_int m = form->m;
    for (ssf_int i = 0; i < m; i++) {
        working_row row = {i, 0, entries, false};
        form->slot_source[i] = i;
        for (ssf_int j = 0; j < m; j++)
            if (a->T[i * m + j]) entries[row.count++] = (row_entry){j, a->T[i * m + j]};
        if (row.count == 1 && a->is_plain_one[entries->cell] && !is_taken[entries->state]) {
            is_taken[form->slot_source[i] = entries->state] = true;
        } else if (i >= form->n_walks) {
            form->mixing[form->n_mixing++] = row;
            entries += row.count;
        }
    }
}

/* A state that no copy keeps and none of these rows reads, or -1. */
static ssf_int find_free_state(const ssf_working_form *form, const bool *is_taken,
                               const ssf_int *n_readers, const working_row *row) {
    for (const row_entry *e = row->entries; e < row->entries + row->count; e++)
        if (!is_taken[e->state] && n_readers[e->state] == 1) return e->state;
    for (ssf_int j = form->n_walks; j < form->m; j++)
        if (!is_taken[j] && n_readers[j] == 0) return j;
    return -1;
}

/* Whether two rows, as those of a cycle, are the only readers of their two states. */
static bool form_pair(const working_row *rows, const bool *is_taken, const ssf_int *n_readers) {
    for (int k = 0; k < 2; k++) {
        if (rows[k].count != 2) return false;
        ssf_int state = rows[k].state;
        if (is_taken[state] || n_readers[state] != 2) return false;
    }
    for (int k = 0; k < 4; k++)
        if (rows[k / 2].entries[k % 2].state != rows[k % 2].state) return false;
    return true;
}

/* Order the mixing rows so that each overwrites a state that no later row reads. */
static void order_rows(ssf_working_form *form, bool *is_taken, ssf_int *n_readers) {
    ssf_int first_spare = form->m;
    working_row *rows = form->mixing, *end = rows + form->n_mixing;
    for (const working_row *row = rows; row < end; row++)
        for (ssf_int k = 0; k < row->count; k++) n_readers[row->entries[k].state]++;
    for (; rows < end; rows++) {
        if (rows + 1 < end && form_pair(rows, is_taken, n_readers)) {
            is_taken[rows[0].state] = is_taken[rows[1].state] = rows->is_paired = true;
            rows++;
            continue;
        }
        working_row *next = rows;
        while (next < end && find_free_state(form, is_taken, n_readers, next) < 0) next++;
        if (next == end) next = rows, form->m++;
        working_row row = *next;
        row.state = form->slot_source[row.state] = find_free_state(form, is_taken, n_readers, next);
        is_taken[row.state] = true;
        for (ssf_int k = 0; k < row.count; k++) n_readers[row.entries[k].state]--;
        memmove(rows + 1, rows, (size_t)(next - rows) * sizeof row);
        *rows = row;
    }
    for (ssf_int j = form->n_walks; j < form->m; j++)
        if (!is_taken[j]) form->slot_source[first_spare++] = j;
    while (form->first_moved < form->m && form->slot_source[form->first_moved] == form->first_moved)
        form->first_moved++;
}

static void list_noise(analysis *a, bool *is_proper) {
    ssf_working_form *form = a->form;
    for (const model_state *s = a->states; s < a->states + a->m; s++)
        if (s->position >= 0) is_proper[s->position] = !is_diffuse(s);
    for (ssf_int i = 0; i < form->m; i++)
        for (ssf_int j = 0; j <= i; j++)
            if (a->Q[i * form->m + j])
                form->noise[form->n_noise++] =
                    (noise_entry){i, j, a->Q[i * form->m + j], !is_proper[i] && !is_proper[j]};
}

static void describe_block(analysis *a, const ssf_stationary *of, stationary_block *block) {
    ssf_int k = of->count, m = a->form->m;
    bool is_arma = true;
    for (ssf_int i = 0; i < k; i++) block->states[i] = a->states[of->states[i]].position;
    for (ssf_int i = 0; i < k; i++)
        for (ssf_int j = 0; j < k; j++) {
            ssf_int at = block->states[i] * m + block->states[j];
            ssf_int mirror = block->states[j] * m + block->states[i];
            ssf_int cell = block->T[i * k + j] = a->T[at];
            block->Q[i * k + j] = a->Q[at] ? a->Q[at] : a->Q[mirror];
            if (j == 0 && cell) block->n_ar = i + 1;
            if (j > 0) is_arma &= j == i + 1 ? a->is_plain_one[cell] : cell == 0;
        }
    if (!is_arma) block->n_ar = -1;
}

/* Take the form's arrays, for at most `n_pieces` nonzero cells and terms in the model. */
static void take_form(ssf_working_form *form, ssf_int n_pieces, ssf_arena *arena) {
    const ssf_model *model = &form->model;
    ssf_int m = model->n_states;
    form->states = arena_take(arena, 1, m, sizeof(model_state));
    form->links = arena_take(arena, 1, n_pieces, sizeof(state_link));
    form->terms = arena_take(arena, 4, n_pieces + m, sizeof(ssf_term));
    form->z.entries = arena_take(arena, 1, n_pieces + 2 * m, sizeof(row_entry));
    form->slot_source = take_ints(arena, 3 * m);
    form->mixing = arena_take(arena, 2, m, sizeof(working_row));
    form->noise = arena_take(arena, 3, n_pieces, sizeof(noise_entry));
    form->blocks = arena_take(arena, 1, model->n_stationary, sizeof(stationary_block));
    for (ssf_int b = 0; form->blocks && b < model->n_stationary; b++) {
        ssf_int k = model->stationary[b].count;
        form->blocks[b] = (stationary_block){k, 0, take_ints(arena, k), take_ints(arena, k * k),
                                             take_ints(arena, k * k)};
        if (k > form->largest_block) form->largest_block = k;
    }
}

bool ssf_find_working_form(const ssf_model *model, ssf_arena *arena, const ssf_working_form **out) {
    *out = NULL;
    if (!is_plain_model(model)) return true;
    ssf_int m = model->n_states, n_pieces = model->n_terms;
    analysis a = {.model = model, .at = layout_of(model), .m = m, .phi = model->skeleton};
    for (ssf_int cell = 0; cell < a.at.sigma; cell++) n_pieces += model->skeleton[cell] != 0;
    ssf_working_form *form = a.form = arena_take(arena, 1, 1, sizeof *form);
    if (!form) return false;
    *form = (ssf_working_form){.model = *model, .n_cells = 1};
    form->intercept = model->skeleton[a.at.delta + m];
    take_form(form, n_pieces, arena);
    size_t mark = arena->used;
    a.states = form->states;
    a.has_terms = arena_take(arena, m, m, sizeof(bool));
    a.is_correlated = arena_take(arena, 1, m, sizeof(bool));
    bool *is_taken = arena_take(arena, 3, m, sizeof(bool));
    bool *is_proper = arena_take(arena, 2, m, sizeof(bool));
    ssf_int *n_readers = take_ints(arena, 3 * m);
    a.is_plain_one = arena_take(arena, 4, n_pieces + m + 1, sizeof(bool));
    a.noise_signature = take_doubles(arena, 1, m);
    a.row = take_doubles(arena, 1, m);
    a.summing_row = take_ints(arena, m);
    ssf_int most = m + m / LONG_ROW;
    a.T = take_ints(arena, most * most);
    a.Q = take_ints(arena, most * most);
    if (!arena_fits(arena)) return false;

    arena->used = mark;
    if (!read_start(&a) || !read_cells(&a) || !assign_roles(&a)) return true;
    list_links(&a);
    number_states(&a);
    write_cells(&a);
    list_rows(&a, form->z.entries + form->z.count, is_taken);
    list_noise(&a, is_proper);
    for (ssf_int b = 0; b < model->n_stationary; b++)
        describe_block(&a, model->stationary + b, form->blocks + b);
    order_rows(form, is_taken, n_readers);
    *out = form;
    return true;
}

double ssf_batched_work(const ssf_working_form *form, ssf_int n_regressors) {
    ssf_int size = form->m + 1 + n_regressors, n_lines = form->z.count + form->n_walks / 2;
    for (ssf_int g = 0; g < form->n_mixing; g++) n_lines += form->mixing[g].count;
    return (double)(size * (size / 2 + n_lines) + form->n_noise + 10);
}
