/* The vector code for any x86-64 (SSE2) or 64-bit ARM (NEON) processor. */
#define KERNEL_NAME ssf_kernel_baseline
#include "vector/kernel.h"
