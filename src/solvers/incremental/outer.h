/* The outer loops. Each iteration runs the inner method on  P(w) + (kappa/2) |w - centre|^2,
 * keeps its table, and then moves the centre. */
#pragma once

#include "modes/mode.h"

struct outer {
    sumopt_outer kind;
    struct mode *mode;
    struct pool *pool;

    double *centre;         /* NULL while no coordinate has a kappa */
    double *previous;       /* Catalyst: the last iteration's w. Accelerated APPA: v */
    double convexity;       /* mu */
    double iterations;      /* since the last restart of the momentum */
    int epochs;             /* in this iteration */
    double cap, highest;    /* on the iterations that the momentum counts; the most since it fell */
    int64_t first_attached; /* the first column that had a kappa before it last changed */
    bool needs_centre, is_attached;
};

/* Centres the next iteration on the present w, without momentum. */
void outer_restart(struct outer *outer, bool w_is_zero);
/* The mode's `mean` carries -kappa centre. Detach that before kappa changes; attach it after. */
void outer_detach(struct outer *outer);
bool outer_attach(struct outer *outer, double convexity);
/* Adds sign * kappa * centre to the mode's `mean`. */
void outer_add_centre(const struct outer *outer, double sign);
/* Call after each epoch, with w up to date. */
void outer_advance(struct outer *outer);
/* Lowers the cap on the momentum. Returns whether there was none before. */
bool outer_be_safer(struct outer *outer);
