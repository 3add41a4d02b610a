/* The outer loops. Each iteration runs the inner method on  P(w) + (kappa/2) |w - centre|^2,
 * keeps its table, and then moves the centre. */
#pragma once

#include "modes/mode.h"

/* Caps the momentum. Times are in calls of outer_safeguard. */
struct safeguard {
    double max_iterations;  /* that the momentum may count */
    double gap;             /* when the cap last changed */
    double highest, waited; /* the most iterations counted since then, and the time */
    double age;
};

struct outer {
    sumopt_outer kind;
    struct mode *mode;
    struct pool *pool;

    double *centre;    /* NULL while no coordinate has a kappa */
    double *previous;  /* Catalyst: the last iteration's w. Accelerated APPA: v */
    double convexity;  /* mu */
    double iterations; /* since the last restart of the momentum */
    int epochs;        /* in this iteration */
    struct safeguard safeguard;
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
/* Lowers the cap if the gap is slow to halve while the inner problems are solved inexactly. */
void outer_safeguard(struct outer *outer, double gap, bool is_inexact);
