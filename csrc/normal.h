/* Standard normal numbers: Marsaglia and Tsang's ziggurat on Blackman and Vigna's xoshiro256++.
 *
 * NumPy's generator would take most of the time of a draw, and need the GIL. Here the sign comes
 * with the uniform number, so the usual case has no branch to mispredict. */
#ifndef SSF_NORMAL_H
#define SSF_NORMAL_H

#include <math.h>

#include "ssf.h"

static inline uint64_t rotated(uint64_t x, int by) { return x << by | x >> (64 - by); }

static inline uint64_t next_bits(uint64_t *s) {
    uint64_t bits = rotated(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = rotated(s[3], 45);
    return bits;
}

/* A uniform number in (-1, 1), symmetric about zero. */
static inline double centred_uniform(uint64_t bits) {
    return (double)((int64_t)(bits >> 12 | 1) - (INT64_C(1) << 51)) * 0x1p-51;
}

/* The normal number generated from `bits`. One in seventy needs more bits, which come from
 * `state`. */
double ssf_normal_from(const ssf_ziggurat *z, uint64_t bits, uint64_t *state);

#endif
