/* Zeroed arrays cut from the caller's memory. A routine takes all its arrays, then checks
 * arena_fits. */
#ifndef SSF_ARENA_H
#define SSF_ARENA_H

#include <string.h>

#include "ssf.h"

#define ARENA_ALIGNMENT 64 /* a line of the cache */
#define ARENA_OVERRUN 32

/* A test that poisons an arena lets AddressSanitizer guard each array in it. */
#ifdef SSF_POISONED_ARENA
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(block, bytes) ((void)0)
#endif

static inline bool arena_fits(const ssf_arena *arena) { return arena->used <= arena->capacity; }

/* Returns null if the array does not fit. A vector load or store may overrun the array by up to
 * four doubles. */
static inline void *arena_take(ssf_arena *arena, ssf_int rows, ssf_int columns, size_t item_size) {
    const size_t most = SIZE_MAX / 4;
    if ((double)rows * (double)columns * (double)item_size + (double)arena->used >= (double)most) {
        arena->used = most;
        return NULL;
    }
    size_t bytes = (size_t)rows * (size_t)columns * item_size + ARENA_OVERRUN;
    size_t start = arena->used;
    arena->used += bytes + ARENA_ALIGNMENT;
    if (!arena_fits(arena)) return NULL;
    char *block = arena->base + start;
    block += (ARENA_ALIGNMENT - (uintptr_t)block % ARENA_ALIGNMENT) % ARENA_ALIGNMENT;
    ASAN_UNPOISON_MEMORY_REGION(block, bytes);
    return arena->is_zeroed ? block : memset(block, 0, bytes);
}

static inline bool is_fatal(ssf_status status) {
    return status == SSF_NEED_MEMORY || status == SSF_INTERRUPTED;
}

/* Release all arrays taken since `used` was `mark`, unless `used` must tell the caller how much
 * memory to supply. Returns the status. */
static inline ssf_status arena_release(ssf_arena *arena, size_t mark, ssf_status status) {
    if (status != SSF_NEED_MEMORY) arena->used = mark;
    return status;
}

static inline double *take_doubles(ssf_arena *arena, ssf_int rows, ssf_int columns) {
    return arena_take(arena, rows, columns, sizeof(double));
}

/* Skips the zeroing, for an array that is written in full before it is read. */
static inline double *take_unset_doubles(ssf_arena *arena, ssf_int rows, ssf_int columns) {
    bool is_zeroed = arena->is_zeroed;
    arena->is_zeroed = true;
    double *block = take_doubles(arena, rows, columns);
    arena->is_zeroed = is_zeroed;
    return block;
}

static inline ssf_int *take_ints(ssf_arena *arena, ssf_int count) {
    return arena_take(arena, 1, count, sizeof(ssf_int));
}

#endif
