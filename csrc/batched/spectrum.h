/* Whittle's approximation to the likelihood, whose cost does not depend on the number of states. It
 * only supplies starting points for a search.
 *
 * The series is first whitened by the exact filter at some parameters, which handles gaps,
 * regressors and the diffuse start. The periodogram of those innovations, times the spectrum f
 * there, is an estimate J of the spectrum, and
 *
 *     -2 loglik = the sum over the frequencies of log f + J / f.
 *
 * A series of length n resolves no peak narrower than 1 / n, so every root is damped by that. */
#ifndef SSF_SPECTRUM_H
#define SSF_SPECTRUM_H

#include "batched.h"

typedef struct {
    ssf_int size;   /* a power of two; frequency j, up to size / 2, is j / size cycles a step */
    double *circle; /* (size, 2): the cosines and sines of the frequencies */
    double *real, *imaginary; /* (size) scratch */
} fourier;

static inline ssf_int count_frequencies(const fourier *f) { return f->size / 2 + 1; }

/* Take a transform for series of up to n values. Check the arena afterwards. */
fourier ssf_fourier_take(ssf_int n, ssf_arena *arena);

/* Leave the transform of x in `real` and `imaginary`. */
void ssf_transform(const fourier *f, const double *x, ssf_int n);

/* f is a sum over the monomials in the noise that is not stationary, and over the stationary
 * blocks.
 */
typedef struct {
    bool usable;
    fourier fourier;
    double damping;
    ssf_int n_monomials, count; /* `count` is the number of informative values */
    int32_t (*factors)[SSF_MAX_FACTORS];
    double *shapes;        /* (n_monomials, frequencies) */
    double *gains;         /* (blocks, frequencies): from each block's first state to y */
    double *squared_sines; /* (frequencies) */
    double *estimate;      /* (frequencies): J */
} spectrum;

ssf_status ssf_make_spectrum(const ssf_working_form *form, const ssf_sample *sample, ssf_int n,
                             ssf_arena *arena, spectrum *out);

/* With `first_lane`, also write there the spectrum f of the first lane. */
ssf_status ssf_run_whittle(const ssf_working_form *form, const spectrum *s, parameter_lanes *q,
                           double *first_lane, ssf_host *host);

#endif
