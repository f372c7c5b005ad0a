/* Backward passes over a filter's stored v, K and F^-1, as SsfPack defines them:
 *
 *     r* = [r; F^-1 v - K'r],   N* = [N, -N K; -K'N, F^-1 + K'N K]
 *     r = Phi'(r* - A'pi),      N = Phi'(N* + A'A) Phi
 *
 * With no disturbance selected this is the smoother. With the selection S it is de Jong and
 * Shephard's simulation smoother: B B' = S (Omega - Omega N* Omega) S' and A = B^-1 S Omega N*. */
#include <math.h>

#include "arena.h"
#include "poll.h"

typedef struct {
    const ssf_system *system;
    const ssf_stored *stored;
    ssf_host *host;
    ssf_int m, N, k, s; /* k = m + N, and s are selected */
    double *phi;        /* (k, m) at the current time */
    double *S_omega;    /* (s, k) */
    double work_done;
} pass;

static pass pass_take(const ssf_system *system, const ssf_stored *stored, ssf_host *host) {
    ssf_int m = system->n_states, N = system->n_series;
    pass p = {system, stored, host, m, N, m + N, stored->n_selected, NULL, NULL, 0};
    p.phi = take_doubles(&host->arena, p.k, m);
    p.S_omega = take_doubles(&host->arena, p.s, p.k);
    return p;
}

static double cell_at(const ssf_system *s, const double *values, const int32_t *index, ssf_int at,
                      ssf_int t) {
    return index && index[at] >= 0 ? s->data[t * s->n_columns + index[at]] : values[at];
}

/* Load the matrices of time t. Returns false if the host interrupts. */
static bool load_matrices(pass *p, ssf_int t, double work) {
    const ssf_system *s = p->system;
    for (ssf_int at = 0; at < p->k * p->m; at++)
        p->phi[at] = cell_at(s, s->phi, s->phi_index, at, t);
    for (ssf_int i = 0; i < p->s; i++)
        for (ssf_int j = 0; j < p->k; j++)
            p->S_omega[i * p->k + j] =
                cell_at(s, s->omega, s->omega_index, p->stored->selected[i] * p->k + j, t);
    ssf_status status = SSF_OK;
    return poll_after(p->host, &p->work_done, work + 100, &status);
}

/* C (rows, width) += sign A B for B (depth, width), where A[i][l] is a[i * by_row + l * by_depth].
 */
static void add_product(double *C, double sign, const double *a, ssf_int by_row, ssf_int by_depth,
                        const double *B, ssf_int rows, ssf_int depth, ssf_int width) {
    for (ssf_int i = 0; i < rows; i++)
        for (ssf_int l = 0; l < depth; l++) {
            double factor = sign * a[i * by_row + l * by_depth];
            for (ssf_int j = 0; factor != 0 && j < width; j++)
                C[i * width + j] += factor * B[l * width + j];
        }
}

static double *cleared(double *x, ssf_int count) { return memset(x, 0, (size_t)count * sizeof *x); }

/* N* holds N in its first block; fill in the other blocks. */
static void complete_N_star(const pass *p, double *star, ssf_int t) {
    ssf_int m = p->m, N = p->N, k = p->k;
    const double *K = p->stored->gain + t * m * N;
    add_product(cleared(star + m * k, N * k), -1, K, 1, N, star, N, m, k);
    for (ssf_int i = m; i < k; i++) {
        for (ssf_int j = 0; j < m; j++) star[j * k + i] = star[i * k + j];
        memcpy(star + i * k + m, p->stored->precision + (t * N + i - m) * N, (size_t)N * sizeof *K);
        add_product(star + i * k + m, -1, star + i * k, 0, 1, K, 1, m, N);
    }
}

/* Write A and B, and add A'A to N*. Returns false unless B B' is positive definite. */
static bool write_draw_weights(const pass *p, double *star, double *A, double *B) {
    ssf_int s = p->s, k = p->k;
    add_product(cleared(A, s * k), 1, p->S_omega, k, 1, star, s, k, k);
    cleared(B, s * s);
    for (ssf_int i = 0; i < s; i++)
        for (ssf_int j = 0; j <= i; j++) {
            double left = p->S_omega[i * k + p->stored->selected[j]];
            for (ssf_int l = 0; l < k; l++) left -= A[i * k + l] * p->S_omega[j * k + l];
            for (ssf_int l = 0; l < j; l++) left -= B[i * s + l] * B[j * s + l];
            if (i == j && !(left > 0)) return false;
            B[i * s + j] = i == j ? sqrt(left) : left / B[j * s + j];
        }
    for (ssf_int i = 0; i < s; i++) {
        add_product(A + i * k, -1, B + i * s, 0, 1, A, 1, i, k);
        for (ssf_int l = 0; l < k; l++) A[i * k + l] /= B[i * s + i];
    }
    add_product(star, 1, A, 1, k, A, k, s, k);
    return true;
}

ssf_status ssf_stored_variances(const ssf_system *system, const ssf_stored *stored,
                                double *diagonals, ssf_host *host, ssf_outcome *outcome) {
    pass p = pass_take(system, stored, host);
    ssf_int m = p.m, k = p.k;
    double *star = take_doubles(&host->arena, k, k), *left = take_doubles(&host->arena, m, k);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
    for (ssf_int t = stored->n_times - 1; t >= 0; t--) {
        if (!load_matrices(&p, t, (double)k * (double)(k * k))) return SSF_INTERRUPTED;
        complete_N_star(&p, star, t);
        for (ssf_int i = 0; i < k; i++) diagonals[(t + 1) * k + i] = star[i * (k + 1)];
        outcome->failed_time = t;
        if (!write_draw_weights(&p, star, stored->A + t * p.s * k, stored->B + t * p.s * p.s))
            return SSF_BREAKDOWN;
        add_product(cleared(left, m * k), 1, p.phi, 1, m, star, m, k, k);
        cleared(star, k * k);
        for (ssf_int l = 0; l < k; l++)
            for (ssf_int j = 0; j < m; j++)
                for (ssf_int i = j; p.phi[l * m + j] != 0 && i < m; i++)
                    star[i * k + j] = star[j * k + i] += left[i * k + l] * p.phi[l * m + j];
    }
    for (ssf_int i = 0; i < k; i++) diagonals[i] = star[i * (k + 1)];
    return SSF_OK;
}

ssf_status ssf_stored_means(const ssf_system *system, const ssf_stored *stored,
                            const double *normals, double *stars, double *drawn, ssf_host *host) {
    pass p = pass_take(system, stored, host);
    ssf_int m = p.m, N = p.N, k = p.k, s = p.s;
    double *moved = take_doubles(&host->arena, 1, k);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;
    cleared(stars, (stored->n_times + 1) * k);
    for (ssf_int t = stored->n_times - 1; t >= 0; t--) {
        if (!load_matrices(&p, t, (double)(k * k))) return SSF_INTERRUPTED;
        double *star = stars + (t + 1) * k, *u = cleared(drawn + t * s, s);
        const double *pi = normals + t * s;
        add_product(star + m, 1, stored->innovation + t * N, 0, 1, stored->precision + t * N * N, 1,
                    N, N);
        add_product(star + m, -1, star, 0, 1, stored->gain + t * m * N, 1, m, N);
        add_product(u, 1, p.S_omega, k, 1, star, s, k, 1);
        add_product(u, 1, stored->B + t * s * s, s, 1, pi, s, s, 1);
        memcpy(moved, star, (size_t)k * sizeof *star);
        add_product(moved, -1, pi, 0, 1, stored->A + t * s * k, 1, s, k);
        add_product(star - k, 1, moved, 0, 1, p.phi, 1, k, m);
    }
    return SSF_OK;
}
