/* The outer loops. Each epoch of the inner method works on  P(w) + (kappa/2) |w - centre|^2,
 * and keeps its table; the loop then moves the centre. */
#pragma once

#include "modes/engine.h"

/* Keeps the momentum stable. Times are in calls of outer_watch. */
struct watch {
    double most_stages;
    double gap, highest; /* at the last mark; the most stages since then */
    double waited, age;  /* since the mark, and since the start */
};

struct outer {
    struct watch watch;
    sumopt_outer kind;
    struct engine *engine;
    struct pool *pool;

    double *centre;         /* NULL while no coordinate has a kappa */
    double *previous;       /* Catalyst: the last stage's w. Accelerated APPA: v */
    double convexity;       /* mu */
    double stages;          /* since the last restart */
    int epochs;             /* in this stage */
    int64_t first_attached; /* the first column that had a kappa before it last changed */
    bool is_fresh, is_attached;
};

/* Centres the next stage on the present w, without momentum. */
void outer_restart(struct outer *outer, bool w_is_zero);
/* The engine's `mean` carries -kappa centre. Detach that before kappa changes; attach it after. */
void outer_detach(struct outer *outer);
bool outer_attach(struct outer *outer, double convexity);
/* Adds sign * kappa * centre to the engine's `mean`. */
void outer_pull(const struct outer *outer, double sign);
/* Call after each epoch, with the engine's w up to date. */
void outer_advance(struct outer *outer);
/* Cuts the momentum if the gap is slow to halve while the stages leave errors. */
void outer_watch(struct outer *outer, double gap, bool is_inexact);
