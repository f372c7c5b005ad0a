/* Normal numbers for neighbouring lanes, each from a separate generator. */
#ifndef SSF_NORMALS_H
#define SSF_NORMALS_H

#include "../normal.h"
#include "simd.h"

/* Write `count` numbers, `stride` apart. */
static void fill_lane(const ssf_ziggurat *z, uint64_t *state, double *out, ssf_int stride,
                      ssf_int count) {
    uint64_t s[4] = {state[0], state[1], state[2], state[3]};
    for (; count > 0; count--, out += stride) {
        uint64_t bits = next_bits(s);
        const double *edge = z->edge + bits % SSF_LAYERS;
        if (fabs(*out = centred_uniform(bits) * edge[0]) < edge[1]) continue;
        for (int k = 0; k < 4; k++) state[k] = s[k];
        *out = ssf_normal_from(z, bits, state);
        for (int k = 0; k < 4; k++) s[k] = state[k];
    }
    for (int k = 0; k < 4; k++) state[k] = s[k];
}

#ifdef SSF_WITH_AVX2

ALWAYS_INLINE __m256i four_rotated(__m256i x, const int by) {
    return _mm256_or_si256(_mm256_slli_epi64(x, by), _mm256_srli_epi64(x, 64 - by));
}

ALWAYS_INLINE __m256i next_four_bits(__m256i *s) {
    __m256i bits = _mm256_add_epi64(four_rotated(_mm256_add_epi64(s[0], s[3]), 23), s[0]);
    __m256i shifted = _mm256_slli_epi64(s[1], 17);
    s[2] = _mm256_xor_si256(s[2], s[0]);
    s[3] = _mm256_xor_si256(s[3], s[1]);
    s[1] = _mm256_xor_si256(s[1], s[2]);
    s[0] = _mm256_xor_si256(s[0], s[3]);
    s[2] = _mm256_xor_si256(s[2], shifted);
    s[3] = four_rotated(s[3], 45);
    return bits;
}

/* Transpose four generator states into one word per vector, and back. */
ALWAYS_INLINE void load_states(__m256i *s, const uint64_t *states) {
    vec r[4];
    for (int k = 0; k < 4; k++)
        r[k] = _mm256_castsi256_pd(_mm256_loadu_si256((const __m256i *)(states + 4 * k)));
    vec_transpose(r);
    for (int k = 0; k < 4; k++) s[k] = _mm256_castpd_si256(r[k]);
}

ALWAYS_INLINE void store_states(uint64_t *states, const __m256i *s) {
    vec r[4];
    for (int k = 0; k < 4; k++) r[k] = _mm256_castsi256_pd(s[k]);
    vec_transpose(r);
    for (int k = 0; k < 4; k++)
        _mm256_storeu_si256((__m256i *)(states + 4 * k), _mm256_castpd_si256(r[k]));
}

/* The edges of two layers, each beside that of the next. A gather is slower on many processors. */
ALWAYS_INLINE vec two_edges(const ssf_ziggurat *z, uint64_t low, uint64_t high) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(z->edge + low % SSF_LAYERS)),
                                _mm_loadu_pd(z->edge + high % SSF_LAYERS), 1);
}

/* The same numbers as fill_lane gives, for four lanes. */
static void fill_four_lanes(const ssf_ziggurat *z, uint64_t *states, double *out, ssf_int stride,
                            ssf_int count) {
    const __m256i just_above_two = _mm256_set1_epi64x(0x4000000000000001);
    __m256i s[4];
    load_states(s, states);
    for (; count > 0; count--, out += stride) {
        __m256i bits = next_four_bits(s);
        uint64_t each[4];
        _mm256_storeu_si256((__m256i *)each, bits);
        vec even = two_edges(z, each[0], each[2]), odd = two_edges(z, each[1], each[3]);
        vec two_to_four =
            _mm256_castsi256_pd(_mm256_or_si256(_mm256_srli_epi64(bits, 12), just_above_two));
        vec x = vec_mul(vec_sub(two_to_four, vec_all(3)), _mm256_unpacklo_pd(even, odd));
        vec_store(out, x);
        int outside = _mm256_movemask_pd(
            _mm256_cmp_pd(vec_abs(x), _mm256_unpackhi_pd(even, odd), _CMP_GE_OQ));
        if (!outside) continue;
        store_states(states, s);
        for (; outside; outside &= outside - 1) {
            int lane = 0x12131210 >> 2 * outside & 3; /* the lowest bit that is set */
            out[lane] = ssf_normal_from(z, each[lane], states + 4 * lane);
        }
        load_states(s, states);
    }
    store_states(states, s);
}

#endif

/* Write `count` rows, `stride` apart. `states` is (n_lanes, 4). */
static void fill_normals(const ssf_ziggurat *z, uint64_t *states, ssf_int n_lanes, double *out,
                         ssf_int stride, ssf_int count) {
    ssf_int lane = 0;
#ifdef SSF_WITH_AVX2
    for (; lane + 4 <= n_lanes; lane += 4)
        fill_four_lanes(z, states + 4 * lane, out + lane, stride, count);
#endif
    for (; lane < n_lanes; lane++) fill_lane(z, states + 4 * lane, out + lane, stride, count);
}

#endif
