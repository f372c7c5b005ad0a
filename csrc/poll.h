/* Let the host interrupt long work. */
#ifndef SSF_POLL_H
#define SSF_POLL_H

#include "ssf.h"

/* Multiply-adds between polls: some tens of milliseconds. */
#define WORK_PER_POLL 5e7

/* Add `work` to the count since the last poll. Returns whether to go on. */
static inline bool poll_after(ssf_host *host, double *work_done, double work, ssf_status *status) {
    if ((*work_done += work) > WORK_PER_POLL) {
        *work_done = 0;
        if (*status == SSF_OK && host->poll && host->poll(host->user)) *status = SSF_INTERRUPTED;
    }
    return *status == SSF_OK;
}

#endif
