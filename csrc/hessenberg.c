/* The likelihood does not depend on the basis of the states. Reflections turn a dense T into a
 * lower Hessenberg one, with which T P T' costs a third as much. They mix the states, so the states
 * are first measured in their units, and none may then be far wider than the others. */
#include <math.h>

#include "dispatch.h"
#include "thresholds.h"
#include "vector/rows.h"

/* Measured: with fewer states, or fewer times for each, the reflections do not repay their cost.
 * The upper limit keeps the reflections short, since they do not poll. */
#define FEWEST_STATES 20
#define MOST_STATES 400
#define FEWEST_TIMES_A_STATE 3

/* All rows are ld long. */
typedef struct {
    ssf_int m, N, ld;
    double *T, *Z, *a, *d; /* (m + N + 2) adjacent rows, which a reflection multiplies */
    double *Q, *P;
    double *v, *work, *unit;
} reflected_system;

static bool may_reflect(const ssf_plan *p, ssf_int n) {
    return p->T.method == BY_DENSE_ROWS && !p->T.is_hessenberg && p->n_varying == 0 &&
           p->size == p->m && p->n_beta == 0 && p->has_regular_noise && p->has_moderate_units &&
           FEWEST_STATES <= p->m && p->m <= MOST_STATES && n >= FEWEST_TIMES_A_STATE * p->m;
}

/* Returns whether the states are of like size in their units. */
static bool gather(const ssf_plan *p, reflected_system *s) {
    ssf_int m = p->m, ld = s->ld;
    double largest = 0;
    for (ssf_int j = 0; j < m; j++) s->unit[j] = sqrt(p->unit_var[j]);
    for (ssf_int i = 0; i < m + p->N; i++) {
        sparse_add(s->T + i * ld,
                   i < m ? row_of(&p->T.rows, p->table, i) : row_of(&p->Z, p->table, i - m));
        for (ssf_int j = 0; j < m; j++)
            s->T[i * ld + j] *= i < m ? s->unit[j] / s->unit[i] : s->unit[j];
        if (i >= m) continue;
        sparse_add(s->Q + i * ld, row_of(&p->Q, p->table, i));
        for (ssf_int j = 0; j < m; j++) {
            s->Q[i * ld + j] /= s->unit[i] * s->unit[j];
            s->P[i * ld + j] = p->P0[i * m + j] / (s->unit[i] * s->unit[j]);
        }
        s->a[i] = p->a0[i] / s->unit[i], s->d[i] = p->table[p->delta_offset + i] / s->unit[i];
        double mean = fabs(s->a[i]) + fabs(s->d[i]);
        largest = larger(dot(s->T + i * ld, s->T + i * ld, ld), largest);
        largest = larger(s->P[i * (ld + 1)] + s->Q[i * (ld + 1)] + mean * mean, largest);
    }
    return largest <= WIDE_VARIANCE;
}

/* X = X H and X = H X, for H = I - v v', where v is zero before `first`. */
static void reflect_rows(const reflected_system *s, double *X, ssf_int n_rows, ssf_int first) {
    ssf_int from = first / 4 * 4, count = s->ld - from;
    for (double *row = X + from; row < X + n_rows * s->ld; row += s->ld)
        add_scaled(row, -dot(row, s->v + from, count), s->v + from, count);
}

static void reflect_columns(const reflected_system *s, double *X, ssf_int first) {
    clear(s->work, s->ld);
    for (ssf_int i = first; i < s->m; i++) add_scaled(s->work, s->v[i], X + i * s->ld, s->ld);
    for (ssf_int i = first; i < s->m; i++) add_scaled(X + i * s->ld, -s->v[i], s->work, s->ld);
}

static void reduce_to_hessenberg(reflected_system *s) {
    for (ssf_int first = 1; first < s->m - 1; first++) {
        double *row = s->T + (first - 1) * s->ld, *all[] = {s->T, s->Q, s->P};
        clear(s->v, first);
        copy(s->v + first, row + first, s->ld - first);
        double norm = copysign(sqrt(dot(s->v, s->v, s->ld)), row[first]);
        if (fabs(norm) > VANISHING_LOADING) {
            s->v[first] += norm;
            scale(s->v, 1 / sqrt(norm * s->v[first]), s->v, s->ld);
            for (int k = 0; k < 3; k++) {
                reflect_rows(s, all[k], k == 0 ? s->m + s->N + 2 : s->m, first);
                reflect_columns(s, all[k], first);
            }
        }
        clear(row + first + 1, s->m - first - 1);
    }
}

static ssf_status plan_reflected(const ssf_plan *p, const reflected_system *s, ssf_arena *arena,
                                 const ssf_plan **out) {
    ssf_int m = p->m, total = m + p->N, ld = s->ld;
    double *phi = take_doubles(arena, total, m), *omega = take_doubles(arena, total, total);
    double *sigma = take_doubles(arena, m + 1, m), *delta = take_doubles(arena, 1, total);
    if (!arena_fits(arena)) return SSF_NEED_MEMORY;
    for (ssf_int i = 0; i < total; i++) {
        copy(phi + i * m, s->T + i * ld, m);
        delta[i] = i < m ? s->d[i] : p->table[p->delta_offset + i];
        if (i >= m) omega[i * (total + 1)] = p->table[p->h_offset + i - m];
        for (ssf_int j = 0; i < m && j <= i; j++) {
            omega[i * total + j] = omega[j * total + i] = s->Q[i * ld + j];
            sigma[i * m + j] = sigma[j * m + i] =
                i == j ? fabs(s->P[i * ld + j]) : s->P[i * ld + j];
        }
    }
    copy(sigma + m * m, s->a, m);
    ssf_system system = {m, p->N, phi, omega, sigma, delta, .n_readouts = p->N - p->n_observed};
    return ssf_make_plan(&system, SSF_ONE_STEP, arena, out);
}

ssf_status ssf_plan_hessenberg(const ssf_plan **plan, ssf_int n_times, ssf_arena *arena) {
    const ssf_plan *p = *plan;
    if (!may_reflect(p, n_times)) return SSF_OK;
    reflected_system s = {p->m, p->N, p->ld, .T = take_doubles(arena, 3 * p->m + p->N + 5, p->ld)};
    if (!s.T) return SSF_NEED_MEMORY;
    s.Z = s.T + s.m * s.ld, s.a = s.Z + s.N * s.ld, s.d = s.a + s.ld;
    s.Q = s.d + s.ld, s.P = s.Q + s.m * s.ld;
    s.v = s.P + s.m * s.ld, s.work = s.v + s.ld, s.unit = s.work + s.ld;
    if (!gather(p, &s)) return SSF_OK;
    reduce_to_hessenberg(&s);
    return plan_reflected(p, &s, arena, plan);
}
