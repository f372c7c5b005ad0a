/* The ziggurat's table, and its rare cases. */
#include "normal.h"

/* Where the tail begins, for 256 layers of equal area under exp(-x^2 / 2). */
#define TAIL_START 3.6541528853610088

void ssf_make_ziggurat(ssf_ziggurat *z) {
    double density = exp(-TAIL_START * TAIL_START / 2);
    double area = TAIL_START * density + sqrt(acos(0)) * erfc(TAIL_START / sqrt(2));
    z->edge[0] = area / density; /* the base layer, with the tail folded into a rectangle */
    z->edge[1] = TAIL_START;
    z->density[0] = 0;
    z->density[1] = density;
    for (int i = 2; i < SSF_LAYERS; i++) {
        z->density[i] = z->density[i - 1] + area / z->edge[i - 1];
        z->edge[i] = sqrt(-2 * log(z->density[i]));
    }
    z->edge[SSF_LAYERS] = 0;
    z->density[SSF_LAYERS] = 1;
}

/* A uniform number in (0, 1]. */
static inline double next_uniform(uint64_t *s) {
    return (double)(int64_t)((next_bits(s) >> 11) + 1) * 0x1p-53;
}

double ssf_normal_from(const ssf_ziggurat *z, uint64_t bits, uint64_t *state) {
    for (;; bits = next_bits(state)) {
        uint64_t layer = bits % SSF_LAYERS;
        double x = centred_uniform(bits) * z->edge[layer];
        if (fabs(x) < z->edge[layer + 1]) return x;
        if (layer == 0) {
            double beyond;
            do beyond = -log(next_uniform(state)) / TAIL_START;
            while (-2 * log(next_uniform(state)) <= beyond * beyond);
            return copysign(TAIL_START + beyond, x);
        }
        double rise = z->density[layer + 1] - z->density[layer];
        if (z->density[layer] + next_uniform(state) * rise < exp(-x * x / 2)) return x;
    }
}
