/* Local ascent: BFGS, started from measured curvature. */
#ifndef SSF_CLIMB_H
#define SSF_CLIMB_H

#include "space.h"

typedef struct {
    space *space;
    double *x, *gradient; /* (k): the current point */
    double height;
    ssf_int *active, n_active; /* the axes that move */
    double *step;              /* (k): for differences */
    double *bend, *H;          /* (k, k) over the active axes: minus the Hessian, its inverse */
    double *trial, *trial_gradient, *move, *change;
    double *points, *heights; /* a batch for differences */
} climber;

climber ssf_climber_take(space *s);

/* Climb from c->x until a step promises less than ROUGH_GAIN. */
void ssf_climb(climber *c);

/* Climb on to the top. Returns whether a Newton step from there would gain next to nothing. */
bool ssf_polish(climber *c);

#endif
