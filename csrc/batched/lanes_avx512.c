/* The code in lanes for AVX-512, selected as in isa_avx2.c. */
#include <math.h>

#include "../dispatch.h"
#include "../fit/cells.h"

#ifdef SSF_X86_64

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx512f,fma")
#endif

#define SSF_WITH_AVX512
#define KERNEL_NAME ssf_lanes_avx512
#include "kernel.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif

#endif
