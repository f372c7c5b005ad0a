/* Standard normal numbers: Marsaglia and Tsang's ziggurat on Blackman and Vigna's xoshiro256++.
 *
 * NumPy's take two fifths of the time of a draw, and need the GIL. Here the sign comes with the
 * uniform number, so the usual case has no branch to mispredict. */
#include <math.h>

#include "ssf.h"

/* Where the tail begins, for 256 layers of equal area under exp(-x^2 / 2). */
#define TAIL_START 3.6541528853610088

void ssf_make_ziggurat(ssf_ziggurat *z) {
    double height = exp(-TAIL_START * TAIL_START / 2);
    double area = TAIL_START * height + sqrt(acos(0)) * erfc(TAIL_START / sqrt(2));
    z->edge[0] = area / height; /* the base layer, with the tail folded into a rectangle */
    z->edge[1] = TAIL_START;
    z->height[0] = 0;
    z->height[1] = height;
    for (int i = 2; i < SSF_LAYERS; i++) {
        z->height[i] = z->height[i - 1] + area / z->edge[i - 1];
        z->edge[i] = sqrt(-2 * log(z->height[i]));
    }
    z->edge[SSF_LAYERS] = 0;
    z->height[SSF_LAYERS] = 1;
}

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

/* In (0, 1]. */
static inline double next_uniform(uint64_t *s) {
    return (double)(int64_t)((next_bits(s) >> 11) + 1) * 0x1p-53;
}

int ssf_fill_normal(void *generator, double *out, ssf_int count, bool is_first) {
    ssf_generator *g = generator;
    for (int k = 0; is_first && k < 4; k++) g->state[k] = *g->seeds++;
    const double *edge = g->ziggurat->edge, *height = g->ziggurat->height;
    uint64_t s[4] = {g->state[0], g->state[1], g->state[2], g->state[3]};
    for (const double *end = out + count; out < end;) {
        uint64_t bits = next_bits(s), layer = bits % SSF_LAYERS;
        int64_t odd = (int64_t)(bits >> 10 | 1) - (INT64_C(1) << 53); /* symmetric about zero */
        double x = (double)odd * 0x1p-53 * edge[layer];
        if (fabs(x) < edge[layer + 1]) {
            *out++ = x;
        } else if (layer == 0) {
            double beyond;
            do beyond = -log(next_uniform(s)) / TAIL_START;
            while (-2 * log(next_uniform(s)) <= beyond * beyond);
            *out++ = copysign(TAIL_START + beyond, x);
        } else if (height[layer] + next_uniform(s) * (height[layer + 1] - height[layer]) <
                   exp(-x * x / 2)) {
            *out++ = x;
        }
    }
    for (int k = 0; k < 4; k++) g->state[k] = s[k];
    return 0;
}
