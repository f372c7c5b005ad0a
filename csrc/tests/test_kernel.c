/* Drives every entry point over many sizes and structures, mainly for the sanitizers: each array
 * has exactly its documented size. The Python tests hold the comparisons with the oracle. */
#include "../ssf_store.h"
#include "check.h"

enum { SHIFTS = 1, DENSE = 2, SEVERAL = 4, CORRELATED = 8, NOISELESS = 16, VARYING = 32, ALL = 64 };
enum { N_TIMES = 70, STEPS = 3, N_DRAWS = 19 };

static int fill_uniform(void *user, double *out, ssf_int count) {
    for (ssf_int k = 0; k < count; k++) out[k] = user ? 0 : uniform();
    return 0;
}

static ssf_moments moments(ssf_int n, ssf_int k, bool cov) {
    return (ssf_moments){doubles(n * k), doubles(n * k), cov ? doubles(n * k * k) : NULL};
}

/* T is near a cyclic shift and the first state is observed, so every state is identified. */
static ssf_system random_system(ssf_int m, int features) {
    ssf_int N = features & SEVERAL ? 3 : 1, k = m + N;
    double *phi = doubles(k * m), *omega = doubles(k * k), *sigma = doubles((m + 1) * m);
    double *delta = doubles(k), *common = doubles(k);
    for (ssf_int i = 0; i < k; i++) {
        for (ssf_int j = 0; j < m; j++)
            if (i > m || features & DENSE) phi[i * m + j] = 0.1 * uniform() / (double)m;
        if (i < m) {
            phi[i * m + (i + 1) % m] += features & SHIFTS ? 1 : 0.95;
            sigma[i * m + i] = i % 3 == 1 ? 2 : -1;
        } else {
            phi[i * m] += 1;
        }
        delta[i] = uniform();
        common[i] = features & CORRELATED && (i < m || !(features & NOISELESS)) ? uniform() : 0;
        omega[i * k + i] = i < m || !(features & NOISELESS);
    }
    for (ssf_int i = 0; i < k; i++)
        for (ssf_int j = 0; j < k; j++) omega[i * k + j] += common[i] * common[j];
    if (N > 1 && features & NOISELESS) /* two copies of the first series */
        for (ssf_int j = m; j < N * m; j++) phi[m * m + j] = phi[m * m + j % m];

    ssf_system s = {
        .n_states = m, .n_series = N, .phi = phi, .omega = omega, .sigma = sigma, .delta = delta};
    if (!(features & VARYING)) return s;
    int32_t *phi_index = allocate((size_t)(k * m), 4), *omega_index = allocate((size_t)(k * k), 4);
    memset(phi_index, 0xff, (size_t)(k * m) * 4);
    memset(omega_index, 0xff, (size_t)(k * k) * 4);
    phi_index[1 % m] = 0;
    omega_index[0] = 1;
    double *data = doubles(2 * (N_TIMES + STEPS));
    for (ssf_int t = 0; t < N_TIMES + STEPS; t++) {
        data[2 * t] = 1 + 0.1 * uniform();
        data[2 * t + 1] = 4 + uniform();
    }
    s.phi_index = phi_index, s.omega_index = omega_index;
    s.data = data, s.n_times = N_TIMES + STEPS, s.n_columns = 2;
    return s;
}

static ssf_series simulate(const ssf_plan *plan, ssf_int m, ssf_int N, ssf_host *host) {
    ssf_outcome outcome = {0};
    ssf_draws made = {1, NULL, doubles(N_TIMES * N), doubles(N_TIMES * (m + N))};
    WITH_ARENA(host->arena, ssf_simulate(plan, N_TIMES, &made, host, &outcome));
    for (ssf_int k = 0; k < N_TIMES * N; k++)
        made.signal[k] += k % 23 == 5 ? NAN : made.disturbance[k / N * (m + N) + m + k % N];
    return (ssf_series){made.signal, N_TIMES, N, 1};
}

static void check_stored(const ssf_system *system, const ssf_filtered *f, const ssf_shocks *shocks,
                         ssf_host *host) {
    ssf_int n = N_TIMES, N = system->n_series, k = system->n_states + N, first = 0;
    for (ssf_int at = 0; at < n * N; at++)
        if (isnan(f->innovation[at])) f->innovation[at] = 0;
    double *stars = doubles((n + 1) * k), *diagonals = doubles((n + 1) * k), *drawn = doubles(n);
    ssf_stored stored = {n,         0, f->innovation, f->gain, f->precision, &first, doubles(n * k),
                         doubles(n)};
    ssf_outcome outcome = {0};
    for (; stored.n_selected <= 1; stored.n_selected++) {
        WITH_ARENA(host->arena, ssf_stored_variances(system, &stored, diagonals, host, &outcome));
        WITH_ARENA(host->arena, ssf_stored_means(system, &stored, stored.B, stars, drawn, host));
        if (stored.n_selected > 0) return;
        CHECK(agree(stars + k, shocks->slope, n * k));
        CHECK(agree(diagonals + k, shocks->information, n * k));
    }
}

/* Forecasts from the last of two origins are the filter's rows past the end of y. */
static void check_rolling(const ssf_plan *plan, const ssf_series *y, ssf_int N,
                          const ssf_moments *want, ssf_host *host) {
    const ssf_int n = y->n_times, origins[] = {n - 2, n}, size = STEPS * N;
    ssf_rolling out = {origins, 2, STEPS, .mean = doubles(2 * size), .var = doubles(2 * size)};
    ssf_filtered request = {.last = n + STEPS, .rolling = &out};
    ssf_outcome outcome = {0};
    WITH_ARENA(host->arena, ssf_filter(plan, y, &request, host, &outcome));
    CHECK(agree(out.mean + size, want->mean + n * N, size));
    CHECK(agree(out.var + size, want->var + n * N, size));
    CHECK(agree(out.mean, want->mean + (n - 2) * N, N));

    /* A block of correlations is those rows of the whole matrix, and leaves the moments alone. */
    double *whole = doubles(size * STEPS), *block = doubles(size);
    out.origins = origins + 1, out.n_origins = 1;
    out.correlations = whole, out.n_correlated = STEPS;
    WITH_ARENA(host->arena, ssf_filter(plan, y, &request, host, &outcome));
    out.correlations = block, out.first_correlated = out.n_correlated = 1;
    WITH_ARENA(host->arena, ssf_filter(plan, y, &request, host, &outcome));
    CHECK(agree(out.mean, want->mean + n * N, size) && agree(out.var, want->var + n * N, size));
    for (ssf_int i = 0; i < N; i++) {
        const double *row = block + i * STEPS;
        CHECK(agree(row, whole + (i * STEPS + 1) * STEPS, STEPS));
        CHECK(row[0] == 0 && row[1] == 0 && fabs(row[2]) <= 1);
    }
}

/* Half of the weight lies far below, so the upper quartile is the other member's median. */
static void test_mixture(void) {
    snprintf(context, sizeof context, "mixture");
    const double mean[] = {-100, 2}, var[] = {1, 0.25};
    const ssf_grid zero = {.values = (double[]){0}}, one = {.values = (double[]){1}};
    ssf_mixture mixture = {1,
                           1,
                           (ssf_int[]){0, 2},
                           mean,
                           var,
                           (bool[]){false, true},
                           .weight = one,
                           .has_logs = one,
                           .shift = zero,
                           .floor = zero,
                           .ceiling = {.values = (double[]){1e9}}};
    double quantile;
    ssf_mixed out = {.quantile = &quantile, .probability = 0.75, .score = 0.6744897501960817};
    ssf_host host = {0};
    WITH_ARENA(host.arena, ssf_mix(&mixture, &out, &host));
    CHECK(agree(&quantile, (double[]){exp(2)}, 1));
    free_allocations();
}

static void test_system(ssf_int m, int features) {
    snprintf(context, sizeof context, "m = %d, features %d", (int)m, features);
    ssf_system system = random_system(m, features);
    ssf_int N = system.n_series, k = m + N, n = N_TIMES;
    const ssf_plan *plan = NULL, *joint = NULL;
    ssf_arena arena;
    WITH_ARENA(arena, ssf_make_plan(&system, SSF_ANY_SHORTCUT, &arena, &plan));
    WITH_ARENA(arena, ssf_make_plan(&system, SSF_CARRY_ALL, &arena, &joint));
    ssf_host host = {.isa = ssf_best_isa(), .fill_normal = fill_uniform};
    ssf_series y = simulate(plan, m, N, &host);
    host.user = &host; /* from here on, all "normals" are zero */

    double logliks[2][2];
    for (int best = 0; best < 2; best++) {
        host.isa = best ? ssf_best_isa() : SSF_BASELINE;
        ssf_outcome fast = {0}, full = {0}, other = {0};
        ssf_filtered f = {0,
                          n + STEPS,
                          moments(n + STEPS, m, true),
                          moments(n + STEPS, m, true),
                          moments(n + STEPS, N, true),
                          {NULL, NULL, NULL},
                          doubles((n + STEPS) * N),
                          doubles((n + STEPS) * m * N),
                          doubles((n + STEPS) * N * N),
                          NULL};
        ssf_smoothed s = {moments(n, m, false), moments(n, N, false), moments(n, k, false)};
        ssf_smoothed with_cov = {moments(n, m, true), moments(n, N, true), moments(n, k, true)};
        ssf_gradient score = {doubles(k * m), doubles(k * k), doubles(k), doubles((m + 1) * m),
                              false};
        ssf_draws draws = {N_DRAWS, doubles(N_DRAWS * n * m), doubles(N_DRAWS * n * N),
                           doubles(N_DRAWS * n * k)};
        WITH_ARENA(host.arena, ssf_filter(plan, &y, NULL, &host, &fast));
        WITH_ARENA(host.arena, ssf_filter(plan, &y, &f, &host, &full));
        check_rolling(plan, &y, N, &f.predicted_obs, &host);
        WITH_ARENA(host.arena, ssf_smooth(plan, &y, &s, &host, &other));
        WITH_ARENA(host.arena, ssf_smooth(joint, &y, &with_cov, &host, &other));
        WITH_ARENA(host.arena, ssf_score(joint, &y, &score, &host, &other));
        ssf_shocks shocks = {doubles(n * k), doubles(n * k)};
        WITH_ARENA(host.arena, ssf_smooth_shocks(plan, &y, &shocks, &host, &other));
        if (!(features & NOISELESS)) check_stored(&system, &f, &shocks, &host);
        ssf_shocks means = {doubles(n * k), NULL};
        WITH_ARENA(host.arena, ssf_smooth_shocks(plan, &y, &means, &host, &other));
        if (!(features & NOISELESS)) CHECK(agree(means.slope, shocks.slope, n * k));
        for (ssf_int at = k; at < n * k; at++) shocks.slope[at % k] += shocks.slope[at];
        if (!(features & NOISELESS)) CHECK(agree(shocks.slope, score.delta, k));
        WITH_ARENA(host.arena, ssf_draw(plan, &y, &draws, &host, &other));
        logliks[best][0] = ssf_loglik(&fast), logliks[best][1] = ssf_loglik(&full);
        CHECK(agree(logliks[best], logliks[best] + 1, 1));
        CHECK(agree(s.state.mean + (n - 1) * m, f.filtered_state.mean + (n - 1) * m, m));
        CHECK(agree(s.state.var, with_cov.state.var, n * m));
        CHECK(agree(s.disturbance.var, with_cov.disturbance.var, n * k));
        CHECK(agree(draws.state + (N_DRAWS - 1) * n * m, s.state.mean, n * m));
    }
    CHECK(agree(logliks[0], logliks[1], 2));
    free_allocations();
}

/* The local level example of the KALMAN command in TSP's manual, after Harvey. */
static void test_worked_example(void) {
    snprintf(context, sizeof context, "worked example");
    ssf_system system = {.n_states = 1,
                         .n_series = 1,
                         .phi = (double[]){1, 1},
                         .omega = (double[]){4, 0, 0, 1},
                         .sigma = (double[]){16, 4},
                         .delta = (double[]){0, 0}};
    ssf_series y = {(double[]){4.4, 4.0, 3.5, 4.6}, 4, 1, 0};
    const ssf_plan *plan = NULL;
    ssf_arena arena;
    ssf_host host = {0};
    ssf_outcome outcome = {0};
    WITH_ARENA(arena, ssf_make_plan(&system, SSF_ANY_SHORTCUT, &arena, &plan));
    WITH_ARENA(host.arena, ssf_filter(plan, &y, NULL, &host, &outcome));
    CHECK(fabs(outcome.sum_squares - 0.260428) < 5e-7);
    CHECK(fabs(outcome.log_det - 8.141190) < 5e-7);
    free_allocations();
}

/* For a Jordan block with Q on its last state, the two last variances have closed forms. */
static void test_stationary(ssf_int m, ssf_isa isa) {
    snprintf(context, sizeof context, "stationary, m = %d", (int)m);
    double *T = doubles(m * m), *Q = doubles(m * m), *P = doubles(m * m);
    for (ssf_int i = 0; i < m; i++) T[i * m + i] = 0.5;
    for (ssf_int i = 1; i < m; i++) T[(i - 1) * m + i] = 0.25;
    Q[m * m - 1] = 0.75;
    ssf_host host = {.isa = isa};
    WITH_ARENA(host.arena, ssf_stationary_cov(m, T, Q, P, &host));
    CHECK(agree(P + m * m - 1, (double[]){1}, 1));
    if (m > 1) CHECK(agree(P + (m - 2) * (m + 1), (double[]){5.0 / 36}, 1));
    free_allocations();
}

int main(void) {
    test_worked_example();
    test_mixture();
    for (ssf_int m = 1; m <= 21; m++) {
        test_stationary(m, SSF_BASELINE);
        test_stationary(m, ssf_best_isa());
        for (int features = 0; features < ALL; features++)
            if (m <= 5 || features % 11 == m % 11) test_system(m, features);
    }
    return conclude();
}
