/* The periodogram of a model's innovations. */
#include <math.h>

#include "objective.h"

bool ssf_prepare_spectrum(objective *o, ssf_int n, ssf_int count) {
    const ssf_working_form *form = o->model->working_form;
    if (form && !o->spectrum.usable)
        succeeds(o, ssf_make_spectrum(form, o->samples.each, n, &o->host->arena, &o->spectrum));
    o->spectrum.count = count;
    return o->spectrum.usable;
}

/* Innovations that are missing or diffuse count as 0. */
static bool add_periodogram(objective *o, const ssf_sample *sample, const double *params,
                            const fourier *f, double *out) {
    ssf_int n = sample->y.n_times;
    size_t mark = o->host->arena.used;
    double *errors = take_doubles(&o->host->arena, 3, n);
    if (!succeeds(o, errors ? SSF_OK : SSF_NEED_MEMORY)) return false;
    ssf_filtered rows = {
        .last = n, .predicted_obs = {errors + n, errors + 2 * n, NULL}, .innovation = errors};
    bool done = ssf_filter_at(o, sample, params, &rows);
    for (ssf_int t = 0; t < n; t++) {
        errors[t] /= sqrt(rows.predicted_obs.var[t]);
        if (!isfinite(errors[t])) errors[t] = 0;
    }
    ssf_transform(f, errors, n);
    for (ssf_int j = 0; j < count_frequencies(f); j++)
        out[j] += f->real[j] * f->real[j] + f->imaginary[j] * f->imaginary[j];
    release(o, mark);
    return done;
}

/* Leaves the model's spectrum in the transform's `real`. */
static bool write_spectrum(objective *o, const double *params) {
    parameter_lanes q = {.count = 1, .params = {params}};
    ssf_status status = ssf_run_whittle(o->model->working_form, &o->spectrum, &q,
                                        o->spectrum.fourier.real, o->host);
    return succeeds(o, status) && q.sums[0].count >= 0;
}

bool ssf_residual_periodogram(objective *o, const double *params, const fourier *f, double *out) {
    bool done = o->route != SPECTRAL || write_spectrum(o, params);
    for (ssf_int j = 0; j < count_frequencies(f); j++)
        out[j] = o->route == SPECTRAL ? o->spectrum.estimate[j] / f->real[j] : 0;
    for (ssf_int i = 0; o->route != SPECTRAL && done && i < o->samples.count; i++)
        done = add_periodogram(o, o->samples.each + i, params, f, out);
    return done;
}

bool ssf_whiten(objective *o, const double *params) {
    spectrum *s = &o->spectrum;
    if (!ssf_residual_periodogram(o, params, &s->fourier, s->estimate) ||
        !write_spectrum(o, params))
        return false;
    for (ssf_int j = 0; j < count_frequencies(&s->fourier); j++)
        s->estimate[j] *= s->fourier.real[j];
    return true;
}
