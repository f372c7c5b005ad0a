/* The intrinsics of x86-64, which must come before any pragma that chooses an instruction set. */
#ifndef SSF_PROCESSOR_H
#define SSF_PROCESSOR_H

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define SSF_X86_64
#include <immintrin.h>
#endif

#endif
