/* The Kalman filter of several members of one model, one in each lane, each on its own series.
 *
 * With M = P z, F = z'M + h and the gain k, a step is
 *
 *     a = T a + T k v,    P = T P T' - (T k)(T M)' - (T M - F T k)(T k)' + Q
 *
 * An ordinary value has k = M / F, so that the last product vanishes, and a missing one k = 0. A
 * diffuse one has k = M_inf / F_inf (Koopman 1997), and P_inf takes the ordinary step. A lane that
 * may have lost digits says so, and the general filter runs that member again. */
#ifndef SSF_MEMBER_FILTER_H
#define SSF_MEMBER_FILTER_H

#include "../batched/first_state.h"
#include "store.h"

/* A covariance with room for its products, and T P z. */
typedef struct {
    vec *now, *next, *moved;
} lane_covariance;

typedef struct {
    const ssf_sparse_form *form;
    ssf_int m, n_packed;
    vec *cells, *a, *next_a, *gain, *scratch;
    lane_covariance P, P_inf;
    likelihood sums[LANES];
    ssf_int n_diffuse[LANES];    /* values that the diffuse start still needs */
    double largest_terms[LANES]; /* the largest in any F so far, which set the rounding error */
} member_lanes;

ALWAYS_INLINE vec times_row(const working_row *row, const vec *cells, const vec *x) {
    vec sum = vec_all(0);
    for (const row_entry *e = row->entries; e < row->entries + row->count; e++)
        sum = vec_mul_add(cells[e->cell], x[e->state], sum);
    return sum;
}

/* out = P row, for a packed P. */
ALWAYS_INLINE void covariance_times_row(const member_lanes *f, const vec *P, const working_row *row,
                                        vec *restrict out) {
    const ssf_int m = f->m;
    const row_entry *e = row->entries, *end = e + row->count;
    for (ssf_int j = 0; j < m; j++) out[j] = vec_all(0);
    for (; e + 1 < end; e += 2) {
        const int32_t *first = f->form->packed + e[0].state * m;
        const int32_t *second = f->form->packed + e[1].state * m;
        const vec u = f->cells[e[0].cell], w = f->cells[e[1].cell];
        for (ssf_int j = 0; j < m; j++)
            out[j] = vec_mul_add(w, P[second[j]], vec_mul_add(u, P[first[j]], out[j]));
    }
    if (e == end) return;
    const int32_t *last = f->form->packed + e->state * m;
    const vec u = f->cells[e->cell];
    for (ssf_int j = 0; j < m; j++) out[j] = vec_mul_add(u, P[last[j]], out[j]);
}

/* out = T x, where x has room for the mixing rows behind it. */
ALWAYS_INLINE void move_lanes(const member_lanes *f, vec *x, vec *out) {
    const ssf_sparse_form *form = f->form;
    for (ssf_int r = 0; r < form->n_mixing; r++)
        x[f->m + r] = times_row(form->mixing + r, f->cells, x);
    for (ssf_int i = 0; i < f->m; i++) out[i] = x[form->source[i]];
}

/* Write T P z, and return z'P z. */
ALWAYS_INLINE vec project(member_lanes *f, lane_covariance *P) {
    covariance_times_row(f, P->now, &f->form->z, f->scratch);
    move_lanes(f, f->scratch, P->moved);
    return times_row(&f->form->z, f->cells, f->scratch);
}

/* P = T P T' - gain (T P z)' */
ALWAYS_INLINE void move_covariance(const member_lanes *f, lane_covariance *P, const vec *gain) {
    const ssf_sparse_form *form = f->form;
    const ssf_int m = f->m, n_mixing = form->n_mixing;
    vec *now = P->now, *rows = now + f->n_packed, *corner = rows + n_mixing * m;
    for (ssf_int r = 0; r < n_mixing; r++) {
        covariance_times_row(f, now, form->mixing + r, rows + r * m);
        for (ssf_int s = 0; s <= r; s++)
            corner[r * n_mixing + s] = times_row(form->mixing + s, f->cells, rows + r * m);
    }
    const int32_t *from = form->moved_from;
    const vec *moved = P->moved;
    vec *restrict out = P->next;
    for (ssf_int i = 0; i < m; i++, from += i, out += i) {
        const vec minus_gain = vec_negative(gain[i]);
        UNROLL_TWICE
        for (ssf_int j = 0; j <= i; j++) out[j] = vec_mul_add(minus_gain, moved[j], now[from[j]]);
    }
    P->now = P->next, P->next = now;
}

/* The predictions of one step in each lane, and then the weights that its value gets. */
typedef struct {
    double mean[LANES], F[LANES], terms[LANES], F_inf[LANES], size_inf[LANES];
    double v[LANES], ordinary[LANES], diffuse[LANES], is_diffuse[LANES];
} lane_step;

ALWAYS_INLINE void weigh_value(member_lanes *f, lane_step *step, int lane, member_run *run,
                               ssf_int t) {
    step->v[lane] = step->ordinary[lane] = step->diffuse[lane] = step->is_diffuse[lane] = 0;
    if (t >= run->n_steps) return;
    const double F = step->F[lane], y = t < run->n_values ? run->y[t] : NAN;
    bool is_diffuse = false;
    if (f->n_diffuse[lane] > 0) {
        is_diffuse = step->F_inf[lane] > SURELY_DIFFUSE * step->size_inf[lane];
        run->is_exact &= is_diffuse || step->F_inf[lane] < NOT_DIFFUSE * step->size_inf[lane];
    }
    run->mean[t] = step->mean[lane], run->var[t] = is_diffuse ? INFINITY : F;
    if (isnan(y)) return;
    step->v[lane] = y - step->mean[lane];
    f->largest_terms[lane] = larger(step->terms[lane], f->largest_terms[lane]);
    if (is_diffuse) {
        step->diffuse[lane] = 1 / step->F_inf[lane], step->is_diffuse[lane] = 1;
        add_log(f->sums + lane, step->F_inf[lane]);
        f->n_diffuse[lane]--;
        return;
    }
    step->ordinary[lane] = 1 / F;
    add_innovation(f->sums + lane, step->v[lane], F);
    run->is_exact &= F * LANE_CANCELLATION > f->largest_terms[lane] && y * y < F * LANE_LEVEL;
}

/* The diffuse part of a step, after P has taken the gain. */
static void move_diffuse_part(member_lanes *f, const lane_step *step) {
    const vec F = vec_of(step->F), is_diffuse = vec_of(step->is_diffuse);
    vec *P = f->P.now;
    for (ssf_int i = 0; i < f->m; i++) {
        vec rest = vec_mul(is_diffuse, vec_sub(vec_mul(F, f->gain[i]), f->P.moved[i]));
        for (ssf_int j = 0; j <= i; j++, P++) *P = vec_mul_add(rest, f->gain[j], *P);
        f->scratch[i] = vec_mul(is_diffuse, f->gain[i]);
    }
    move_covariance(f, &f->P_inf, f->scratch);
}

static void step_members(member_lanes *f, member_run *runs, ssf_int t, bool has_diffuse) {
    const ssf_sparse_form *form = f->form;
    const ssf_int m = f->m;
    lane_step step;
    vec terms = vec_all(0), size_inf = vec_all(1);
    for (const row_entry *e = form->z.entries; e < form->z.entries + form->z.count; e++)
        terms = vec_mul_add(vec_mul(f->cells[e->cell], f->cells[e->cell]),
                            f->P.now[form->packed[e->state * (m + 1)]], terms);
    vec_store(step.terms, terms);
    vec_store(step.mean, times_row(&form->z, f->cells, f->a));
    vec_store(step.F, vec_add(project(f, &f->P), f->cells[form->h_cell]));
    if (has_diffuse) {
        for (ssf_int j = 0; j < m; j++)
            size_inf = vec_add(size_inf, f->P_inf.now[form->packed[j * (m + 1)]]);
        vec_store(step.size_inf, size_inf);
        vec_store(step.F_inf, project(f, &f->P_inf));
    }
    for (int lane = 0; lane < LANES; lane++) weigh_value(f, &step, lane, runs + lane, t);

    const vec v = vec_of(step.v), ordinary = vec_of(step.ordinary), diffuse = vec_of(step.diffuse);
    move_lanes(f, f->a, f->next_a);
    for (ssf_int i = 0; i < m; i++) {
        f->gain[i] = vec_mul(ordinary, f->P.moved[i]);
        if (has_diffuse) f->gain[i] = vec_mul_add(diffuse, f->P_inf.moved[i], f->gain[i]);
        f->a[i] = vec_mul_add(f->gain[i], v, f->next_a[i]);
    }
    move_covariance(f, &f->P, f->gain);
    if (has_diffuse) move_diffuse_part(f, &step);
    vec *P = f->P.now;
    for (const noise_entry *e = form->noise; e < form->noise + form->n_noise; e++) {
        vec *element = P + e->i * (e->i + 1) / 2 + e->j;
        *element = vec_add(*element, f->cells[e->cell]);
    }
}

ALWAYS_INLINE double *in_lane(vec *x, ssf_int i, int lane) { return (double *)(x + i) + lane; }

/* Write the model's start in every lane. */
static void start_afresh(member_lanes *f, const parameter_lanes *q, member_run *runs) {
    const ssf_sparse_form *form = f->form;
    for (ssf_int j = 0; j < f->m; j++) {
        if (form->parameter[j] >= 0) f->a[j] = parameter_in_lanes(q, form->parameter[j]);
        if (form->is_diffuse[j]) f->P_inf.now[form->packed[j * (f->m + 1)]] = vec_all(1);
    }
    for (ssf_int b = 0; b < form->model.n_stationary; b++) {
        const stationary_block *block = form->blocks + b;
        double is_invalid[LANES];
        vec_store(is_invalid, write_stationary_covariance(block, f->cells, f->scratch));
        for (int lane = 0; lane < LANES; lane++)
            runs[lane].is_exact &= runs[lane].before || is_invalid[lane] == 0;
        for (ssf_int i = 0; i < block->count; i++)
            for (ssf_int j = 0; j <= i; j++)
                f->P.now[form->packed[block->states[i] * f->m + block->states[j]]] =
                    f->scratch[i * block->count + j];
    }
}

static void load_checkpoint(member_lanes *f, int lane, const double *checkpoint) {
    const double *mean = checkpoint + SSF_STATE_MEAN, *lower = mean + f->m;
    for (ssf_int j = 0; j < f->m; j++) *in_lane(f->a, j, lane) = mean[j];
    for (ssf_int e = 0; e < f->n_packed; e++) *in_lane(f->P.now, e, lane) = lower[e];
}

static void finish_run(member_lanes *f, int lane, member_run *run) {
    const likelihood *sums = f->sums + lane;
    double *mean = run->after + SSF_STATE_MEAN, *lower = mean + f->m;
    ssf_outcome outcome = {.log_det = sums->log_det + log(sums->pending),
                           .sum_squares = sums->sum_squares,
                           .n_informative = sums->count};
    double probe = run->after[SSF_STATE_LOGLIK] = ssf_loglik(&outcome);
    run->after[SSF_STATE_COUNT] = (double)sums->count;
    for (ssf_int j = 0; j < f->m; j++) probe += mean[j] = *in_lane(f->a, j, lane);
    for (ssf_int e = 0; e < f->n_packed; e++) lower[e] = *in_lane(f->P.now, e, lane);
    for (ssf_int j = 0; j < f->m; j++) probe += lower[j * (j + 3) / 2];
    run->is_exact &= isfinite(probe) && f->n_diffuse[lane] == 0;
}

static bool take_member_lanes(member_lanes *f, const ssf_sparse_form *form, ssf_arena *arena) {
    const ssf_int m = form->model.n_states, n_packed = m * (m + 1) / 2;
    const ssf_int products = n_packed + form->n_mixing * (m + form->n_mixing);
    const ssf_int scratch = more(more(2 * m, 1 + 3 * form->model.n_parameters),
                                 stationary_scratch(form->largest_block));
    *f = (member_lanes){.form = form, .m = m, .n_packed = n_packed};
    vec **arrays[] = {&f->cells,   &f->a,         &f->next_a,    &f->gain,
                      &f->P.moved, &f->P.now,     &f->P.next,    &f->P_inf.moved,
                      &f->scratch, &f->P_inf.now, &f->P_inf.next};
    ssf_int sizes[] = {form->n_cells, 2 * m, m,       m,        m,       products,
                       products,      m,     scratch, products, products};
    for (int k = 0; k < 11; k++) *arrays[k] = take_lanes(arena, sizes[k]);
    return arena_fits(arena);
}

/* There are LANES runs, of which the spare ones have no steps. Each `after` gets the likelihood of
 * its own run alone. */
static ssf_status run_members(const ssf_sparse_form *form, member_run *runs, ssf_host *host) {
    size_t kept = host->arena.used;
    member_lanes f;
    if (!take_member_lanes(&f, form, &host->arena)) return SSF_NEED_MEMORY;
    parameter_lanes q = {.count = LANES};
    ssf_int longest = 0;
    bool is_any_fresh = false;
    for (int lane = 0; lane < LANES; lane++) {
        member_run *run = runs + lane;
        bool is_fresh = !run->before && run->n_steps > 0;
        q.params[lane] = run->params, run->is_exact = true, is_any_fresh |= is_fresh;
        f.sums[lane].pending = 1, f.n_diffuse[lane] = is_fresh ? form->n_diffuse : 0;
        longest = more(longest, run->n_steps);
    }
    write_polynomials(&form->model, form->terms, form->n_terms, &q, f.scratch, f.cells);
    if (is_any_fresh) start_afresh(&f, &q, runs);
    for (int lane = 0; lane < LANES; lane++)
        if (runs[lane].before) load_checkpoint(&f, lane, runs[lane].before);

    ssf_status status = SSF_OK;
    double work_done = 0, work = (double)(LANES * (f.n_packed + 20));
    for (ssf_int t = 0; t < longest && poll_after(host, &work_done, work, &status); t++) {
        bool has_diffuse = false;
        for (int lane = 0; lane < LANES; lane++) has_diffuse |= f.n_diffuse[lane] > 0;
        step_members(&f, runs, t, has_diffuse);
        for (int lane = 0; lane < LANES; lane++)
            if (t + 1 == runs[lane].n_steps) finish_run(&f, lane, runs + lane);
    }
    return arena_release(&host->arena, kept, status);
}

#endif
