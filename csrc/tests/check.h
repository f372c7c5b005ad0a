/* What the C tests share: checks, and memory of exactly the size asked for. */
#ifndef SSF_CHECK_H
#define SSF_CHECK_H

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../ssf_fit.h"

#ifdef SSF_POISONED_ARENA
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(block, bytes) ((void)0)
#endif

static int n_passed, n_failed;
static char context[64];
static void *allocations[8192];
static int n_allocations;

#define CHECK(condition)                                                                           \
    ((condition) ? (void)n_passed++                                                                \
                 : (void)(n_failed++, printf("line %d, %s: %s\n", __LINE__, context, #condition)))

/* Repeat a call until `arena` is large enough for it. */
#define WITH_ARENA(arena, call)                                                                    \
    for (ssf_status status = (grow(&(arena), 0), SSF_NEED_MEMORY); status == SSF_NEED_MEMORY;)     \
        if ((status = (call)) == SSF_NEED_MEMORY)                                                  \
            grow(&(arena), (arena).used);                                                          \
        else                                                                                       \
            CHECK(status == SSF_OK)

static void *allocate(size_t count, size_t size) {
    return allocations[n_allocations++] = calloc(count, size);
}
static double *doubles(ssf_int count) { return allocate((size_t)count, sizeof(double)); }

static void free_allocations(void) {
    while (n_allocations) free(allocations[--n_allocations]);
}

static void grow(ssf_arena *arena, size_t bytes) {
    *arena = (ssf_arena){.base = bytes ? allocate(bytes, 1) : NULL, .capacity = bytes};
    if (!bytes) return;
    memset(arena->base, 0xff, bytes); /* NaNs, should the kernel read what it has not cleared */
    ASAN_POISON_MEMORY_REGION(arena->base, bytes);
}

static double uniform(void) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 4503599627370496.0 - 1;
}

static bool agree_within(const double *a, const double *b, ssf_int count, double tolerance) {
    for (ssf_int k = 0; k < count; k++)
        if (!(fabs(a[k] - b[k]) <= tolerance * (1 + fabs(b[k])))) return false;
    return true;
}

static bool agree(const double *a, const double *b, ssf_int count) {
    return agree_within(a, b, count, 1e-7);
}

static int conclude(void) {
    printf("%d passed, %d failed\n", n_passed, n_failed);
    return n_failed > 0;
}

#endif
