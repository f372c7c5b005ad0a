/* The vector code for AVX2 with FMA. Pragmas select the target; MSVC gets a flag from setup.py. */
#include <math.h>
#include <string.h>

#include "dispatch.h"

#ifdef SSF_X86_64

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma")
#endif

#define SSF_WITH_AVX2
#define KERNEL_NAME ssf_kernel_avx2
#include "vector/kernel.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif

#endif
