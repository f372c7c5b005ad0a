/* What tracker.c shares with vector/tracking.h. */
#ifndef SSF_TRACKER_H
#define SSF_TRACKER_H

#include "plan.h"

/* Take a step whose matrices are those of the plan. */
ssf_status ssf_run_tracking_step(const ssf_plan *plan, const ssf_step *step, ssf_host *host,
                                 ssf_outcome *outcome);

#endif
