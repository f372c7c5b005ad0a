/* Fits a trend, a dummy seasonal, AR(1) noise and regressors, in lanes and by the
 * filter; and to counts. */
#include "model.h"

enum { N_TIMES = 61, STEPS = 2 };

static ssf_sample make_sample(int features) {
    double *y = doubles(N_TIMES), *x = doubles(2 * (N_TIMES + STEPS)), level = 0;
    for (ssf_int k = 0; k < 2 * (N_TIMES + STEPS); k++) x[k] = uniform();
    for (ssf_int t = 0; t < N_TIMES; t++) {
        y[t] = (level += uniform()) + 2 * uniform() + x[2 * t];
        if (features & WITH_GAPS && t % 20 == 0) y[t] = NAN;
    }
    return (ssf_sample){.y = {y, N_TIMES, 1, 0}, .x = features & WITH_X ? x : NULL};
}

static void test_fit(ssf_int period, int features, ssf_isa isa) {
    snprintf(context, sizeof context, "period %d, features %d", (int)period, features);
    ssf_model plain = make_model(period, features), reduced = plain;
    ssf_sample sample = make_sample(features);
    ssf_samples samples = {&sample, 1};
    ssf_host host = {.isa = isa};
    ssf_arena arena;
    WITH_ARENA(arena, ssf_reduce_model(&reduced, &arena));
    CHECK(reduced.reduced);

    double *params[2], logliks[2], *mean = doubles(STEPS), *var = doubles(STEPS);
    for (int k = 0; k < 2; k++) {
        ssf_fitted fitted = {0};
        params[k] = doubles(plain.n_parameters);
        for (ssf_int i = 0; i < plain.n_parameters; i++) params[k][i] = NAN;
        WITH_ARENA(host.arena, ssf_fit(k ? &reduced : &plain, samples, &(ssf_search){0}, params[k],
                                       &host, &fitted));
        WITH_ARENA(host.arena, ssf_evaluate(k ? &plain : &reduced, samples, params[k], 1,
                                            SSF_CHECKED, logliks + k, &host));
        CHECK(fitted.verdict == SSF_CONVERGED);
        CHECK(agree(&fitted.loglik, logliks + k, 1));
    }
    CHECK(agree(logliks, logliks + 1, 1));
    WITH_ARENA(host.arena,
               ssf_evaluate(&reduced, samples, params[0], 1, SSF_BATCHED, logliks + 1, &host));
    CHECK(agree(logliks, logliks + 1, 1));
    double *correlations = doubles(STEPS);
    ssf_rolling ahead = {&sample.y.n_times, 1, STEPS, 0, false, mean, var, correlations, 0, 1};
    ssf_filtered rows = {.last = N_TIMES + STEPS, .rolling = &ahead};
    ssf_outcome outcome;
    WITH_ARENA(host.arena,
               ssf_resume(&plain, &sample, params[0], (ssf_resumption){0}, &rows, &host, &outcome));
    CHECK(isfinite(mean[STEPS - 1]) && var[STEPS - 1] > 0);
    CHECK(correlations[0] == 0 && correlations[1] != 0 && fabs(correlations[1]) < 1);
    free_allocations();
}

/* The Laplace likelihood of counts is at its maximum in the level's variance. */
static void test_counts(int features, ssf_isa isa) {
    snprintf(context, sizeof context, "counts, features %d", features);
    ssf_model model = make_model(4, features);
    ssf_sample sample = make_sample(features);
    double *y = (double *)sample.y.values, *size = doubles(N_TIMES), *guess = doubles(N_TIMES);
    for (ssf_int t = 0; t < N_TIMES; t++)
        y[t] = floor(50 * exp(y[t] / 4)), size[t] = 1, guess[t] = log(y[t] + 0.5);
    sample.size = size, sample.guess = guess;
    model.family = &(ssf_family){.evaluate = ssf_negative_binomial}, model.is_screened = false;
    double start[6] = {0.1, 1e-4, 0.01, 0}, params[3][6] = {{NAN, 1e-4, 0.01, 0}}, logliks[3];
    ssf_search how = {start, 1, .max_steps = 100};
    ssf_samples samples = {&sample, 1};
    ssf_host host = {.isa = isa};
    ssf_fitted fitted = {0};
    WITH_ARENA(host.arena, ssf_fit(&model, samples, &how, params[0], &host, &fitted));
    CHECK(fitted.verdict == SSF_CONVERGED);
    for (int k = 0; k < 3; k++) {
        memmove(params[k], params[0], sizeof *params);
        params[k][0] *= (double[]){1, 0.99, 1.01}[k];
        WITH_ARENA(host.arena,
                   ssf_evaluate(&model, samples, params[k], 1, SSF_CHECKED, logliks + k, &host));
    }
    CHECK(agree(&fitted.loglik, logliks, 1) && logliks[0] > fmax(logliks[1], logliks[2]));
    free_allocations();
}

int main(void) {
    for (ssf_int period = 2; period <= 7; period += 1 + period / 3)
        for (int features = 0; features < ALL; features++)
            test_fit(period, features, (period + features) % 2 ? ssf_best_isa() : SSF_BASELINE);
    test_counts(0, SSF_BASELINE), test_counts(WITH_GAPS, ssf_best_isa());
    return conclude();
}
