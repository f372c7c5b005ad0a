/* The filter on a system that is linearised as it goes: at each time a callback sees the state's
 * moments, and rewrites that row of the plan's data. */
#ifndef SSF_LINEARISED_H
#define SSF_LINEARISED_H

#include "report.h"

static ssf_status run_linearised(const ssf_plan *plan, const ssf_series *y,
                                 const ssf_lineariser *lineariser, ssf_host *host,
                                 ssf_outcome *outcome) {
    run r = run_take(plan, host, outcome);
    filter f = filter_take(&r, y);
    reporter rep = reporter_take(&f, &(ssf_filtered){0});
    ssf_moments state = {0};
    state.mean = take_doubles(&host->arena, 1, plan->m);
    state.var = take_doubles(&host->arena, 1, plan->m);
    if (!arena_fits(&host->arena)) return SSF_NEED_MEMORY;

    filter_start(&f);
    for (ssf_int t = 0; t < y->n_times && proceed(&r, plan->N * plan->size * plan->ld); t++)
        for (int is_filtered = 0; is_filtered <= 1; is_filtered++) {
            if (is_filtered == lineariser->is_filtered) {
                report_states(&rep, &state, 0);
                if (lineariser->update(lineariser->user, t, state.mean, state.var))
                    return SSF_INTERRUPTED;
                set_time(&r, t);
            }
            if (is_filtered) {
                filter_advance(&f);
                filter_try_collapse(&f, t + 1);
                continue;
            }
            filter_enter(&f, t);
            for (ssf_int i = 0; i < plan->N; i++) filter_observe(&f, t, i, plan->ld);
        }
    filter_finish(&f, y->n_times - 1);
    return r.status;
}

#endif
