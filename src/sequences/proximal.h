/* The proximal term of dual.h, and its centre, which moves after each epoch as in Catalyst (Lin et
 * al. 2015). kappa_j grows with the norm of weight j's attribute: without it, the weights of
 * frequent attributes would swing at every step, and force all steps to be short. */
#pragma once

#include "sequences/dual.h"

/* From the last visit of each sequence, without a pass. */
struct forecast {
    double objective;
    double loss_gap;    /* what steps would close */
    double penalty_gap; /* what moves of the centre would close */
    double pull;        /* the proximal term's value */
};

/* A steadier sign of progress than the gap. */
static inline double forecast_error(struct forecast f)
{
    return f.loss_gap + f.pull;
}

struct proximal {
    struct dual *d;
    double *centre, *last; /* `last` is the model at the last move */
    double moves;          /* since the momentum started */
    double lowest_error;   /* likewise */
};

/* Sets d->stiffness. False if memory is short. */
bool proximal_open(struct proximal *p, struct dual *d, struct pool *pool);
struct forecast proximal_forecast(const struct proximal *p);
void proximal_move(struct proximal *p, struct forecast forecast);
