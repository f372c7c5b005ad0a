/* The code in lanes for SSE2 or NEON. */
#include <math.h>

#include "../dispatch.h"

#define KERNEL_NAME ssf_lanes_baseline
#include "kernel.h"
