/* The likelihood of one series at several parameter vectors at once, one in each lane of the
 * processor's vectors. It handles any sum of components, with any gaps and regressors.
 *
 * All that does not depend on the parameters is done once. The *working form* of a model makes its
 * transition cheap; the *schedule* of a series says how its diffuse start is resolved. A step then
 * has no branch that depends on the parameters. A search checks its result against the plain
 * filter. */
#ifndef SSF_BATCHED_H
#define SSF_BATCHED_H

#include "../reduced.h"

typedef enum {
    RANDOM_WALK,   /* diffuse; T is the identity in a rotating frame, and the loading varies */
    OTHER_DIFFUSE, /* any other diffuse state */
    STATIONARY,    /* a state of a stationary block */
    KNOWN,         /* starts at zero */
    EFFECT         /* a fixed coefficient: a regressor, and no working state */
} state_role;

typedef struct {
    state_role role;
    ssf_int position;  /* among the working states, or -1 */
    ssf_int column;    /* the column of x that is its loading; or -1 */
    ssf_int parameter; /* the parameter that is its value, or -1 */
    ssf_int sum;       /* the working state that keeps a running sum of it, or -1 */
    double loading, sum_weight;
    bool is_whole; /* no regressor, and only whole numbers in its part of T */
} model_state;

/* A constant cell of the model's T. */
typedef struct {
    ssf_int to, from;
    double weight;
} state_link;

/* A cell is a polynomial in the parameters. Cell 0 is zero. */
typedef struct {
    ssf_int state, cell;
} row_entry;

typedef struct {
    ssf_int state, count;
    row_entry *entries;
    bool is_paired; /* this row and the next mix the same two states, and overwrite both together */
} working_row;

typedef struct {
    ssf_int i, j, cell;
    bool is_diffuse; /* both states are diffuse */
} noise_entry;

typedef struct {
    ssf_int count, n_ar; /* n_ar is -1 unless T has the form that ssf_arma gives it */
    ssf_int *states;
    ssf_int *T, *Q; /* (count, count): cells */
} stationary_block;

struct ssf_working_form {
    ssf_model model;
    model_state *states;
    state_link *links;
    ssf_int n_links;
    double intercept;

    ssf_int m, n_walks; /* working states; the random walks come first */
    ssf_term *terms;
    ssf_int n_terms, n_cells, h_cell;
    working_row z; /* without the random walks */
    /* A step writes the mixing rows in order, each over the slot of its `state`. Then state i takes
     * the slot of state home[i], so a copy moves no data; only the states from `first_moved` on
     * change slots. Spare states come last, and hold the result of a row that could overwrite no
     * other state. */
    ssf_int *slot_source, first_moved;
    working_row *mixing;
    noise_entry *noise; /* on and below the diagonal */
    stationary_block *blocks;
    ssf_int n_mixing, n_noise, largest_block;
};

typedef enum { GAP, DIFFUSE_STEP, ORDINARY_STEP } step_kind;

/* The filter keeps one symmetric matrix over the states and these columns: y, the regressors, and
 * the diffuse coefficients that are folded in at `fold_time`. */
typedef struct {
    bool usable;
    bool is_identified; /* otherwise log_det is off by a constant */
    ssf_int n_times, fold_time, count;
    ssf_int n_regressors, n_profiled; /* the first regressors have no share in log_det */
    ssf_int n_folded, size;
    uint8_t *steps;   /* (n_times): a step_kind */
    double *rows;     /* for each value: the random walks' loadings, y, and the regressors */
    double *gains;    /* (m) for each diffuse step */
    double *loadings; /* (n_folded, m): of the first state */
    double log_det;
} schedule;

/* Sets `out` to null if the model has no working form. Returns false if the arena is too small. */
bool ssf_find_working_form(const ssf_model *model, ssf_arena *arena, const ssf_working_form **out);

/* The approximate number of multiply-adds of a step. */
double ssf_batched_work(const ssf_working_form *form, ssf_int n_regressors);

/* Coefficients that are not NaN in `params` are taken as known. */
ssf_status ssf_make_schedule(const ssf_working_form *form, const ssf_sample *sample,
                             const double *params, ssf_host *host, schedule *out);

ssf_status ssf_run_batched(const ssf_working_form *form, const schedule *s, parameter_lanes *q,
                           ssf_host *host);

#endif
