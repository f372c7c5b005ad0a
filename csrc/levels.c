/* Find the levels: sets of diffuse states whose indicator vector T maps to itself, such as a random
 * walk or the lags of an integrated series. The recursions measure a level from the first
 * observation, so that a large offset in y costs no digits. */
#include <math.h>

#include "plan.h"

typedef struct {
    const ssf_plan *plan;
    double *constant; /* the table, with NaN for varying cells */
    ssf_int *group;   /* (m): the first root that has this state as a descendant, or -1 */
    ssf_int *members;
} search;

/* Mark `root` and all the states that depend on it. Returns their number, or 0 if they cannot be a
 * level. */
static ssf_int gather_descendants(search *s, ssf_int root) {
    const ssf_plan *p = s->plan;
    ssf_int count = 1;
    bool eligible = true;
    s->members[0] = s->group[root] = root;
    for (ssf_int head = 0; head < count; head++) {
        eligible &= p->diffuse[s->members[head]];
        sparse_row successors = row_of(&p->T_transposed.rows, s->constant, s->members[head]);
        for (ssf_int k = 0; k < successors.count; k++) {
            ssf_int j = successors.column[k];
            if (successors.value[k] == 0 || s->group[j] == root) continue;
            if (s->group[j] >= 0) return 0;
            s->group[j] = root;
            s->members[count++] = j;
        }
    }
    return eligible ? count : 0;
}

/* The sum of row i over the group of `root`; NaN if a cell in the sum varies. */
static double sum_over_group(const search *s, const sparse *matrix, ssf_int i, ssf_int root) {
    sparse_row row = row_of(matrix, s->constant, i);
    double sum = 0;
    for (ssf_int k = 0; k < row.count; k++)
        if (row.column[k] < s->plan->m && s->group[row.column[k]] == root) sum += row.value[k];
    return sum;
}

static bool add_level(search *s, level_list *levels, ssf_int root, ssf_int series) {
    const ssf_plan *p = s->plan;
    ssf_int count = gather_descendants(s, root);
    if (count == 0) return false;
    for (ssf_int k = 0; k < count; k++)
        if (sum_over_group(s, &p->T.rows, s->members[k], root) != 1) return false;
    double *loading = levels->loading + levels->count * p->N;
    for (ssf_int i = 0; i < p->N; i++) {
        loading[i] = sum_over_group(s, &p->signal, i, root);
        if (isnan(loading[i])) return false;
    }
    if (loading[series] == 0) return false;
    for (ssf_int k = 0; k < count; k++) levels->of_state[s->members[k]] = levels->count;
    levels->series[levels->count++] = series;
    return true;
}

bool ssf_plan_levels(ssf_plan *p, ssf_arena *arena) {
    ssf_int most = p->m < p->N ? p->m : p->N;
    p->levels.of_state = take_ints(arena, p->m);
    p->levels.series = take_ints(arena, most);
    p->levels.loading = take_doubles(arena, most, p->N);
    size_t mark = arena->used;
    search s = {.plan = p};
    s.constant = take_doubles(arena, 1, p->table_size);
    s.group = take_ints(arena, p->m);
    s.members = take_ints(arena, p->m);
    if (!arena_fits(arena)) return false;

    memcpy(s.constant, p->table, (size_t)p->table_size * sizeof(double));
    for (ssf_int k = 0; k < p->n_varying; k++) s.constant[p->varying[k].offset] = NAN;
    for (ssf_int j = 0; j < p->m; j++) s.group[j] = p->levels.of_state[j] = -1;
    for (ssf_int i = 0; i < p->n_observed; i++) {
        sparse_row z = row_of(&p->signal, s.constant, i);
        for (ssf_int k = 0; k < z.count; k++) {
            ssf_int j = z.column[k];
            if (p->diffuse[j] && s.group[j] < 0 && add_level(&s, &p->levels, j, i)) break;
        }
    }
    arena->used = mark;
    return true;
}
