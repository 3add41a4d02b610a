/* SDCA on a panel of labels at once, each against the rest, under plain L2. Reading a row, and the
 * cache miss on each of its columns, then serve them all. A label that makes slow progress is left
 * to the ordinary solvers.
 *
 * Functions that return bool say whether memory sufficed, unless they answer a question. */
#pragma once

#include "driver/solve.h"
#include "kernels/panel.h"

enum lane_state {
    LANE_EMPTY,
    LANE_RUNNING,
    LANE_READY, /* for a proof */
    LANE_DONE,  /* with this penalty */
    LANE_SLOW,
};

struct panel {
    struct pool pool;
    struct workers *workers;
    const struct panel_kernels *kernels;
    struct problem problem; /* with the penalty being solved for; its targets are not used */
    struct statistics statistics;
    uint64_t random;

    float *weights; /* PANEL for each column; where floats are too coarse, a lane turns out slow */
    double *tables; /* PANEL for each row */
    uint16_t *is_positive; /* a bit for each lane, per row */
    int32_t *order;
    double intercepts[PANEL], pulls[PANEL], intercept_norm; /* see panel.c */
    double *w, *table, *mean; /* of the lane that was last taken out */

    int epochs;     /* under this penalty */
    double seconds; /* in epochs, until the caller takes them */
    struct panel_lane {
        enum lane_state state;
        double objective, gap; /* estimates from the last epoch */
        double next_gap;       /* that a proof should now find */
        double optimism;       /* by which one has exceeded that */
        double earlier_gap;
    } lanes[PANEL];
};

/* Whether the options leave the method free, and every penalty is plain L2. */
bool panel_applies(const sumopt_options *options, const struct problem *p, int count,
                   const sumopt_penalty *penalties);

/* Close it even if this fails. */
bool panel_open(struct panel *panel, struct workers *workers, const struct problem *p,
                uint64_t seed);
void panel_close(struct panel *panel);
/* Before the first penalty: gives a lane the problem's targets. */
void panel_add(struct panel *panel, int lane, const struct problem *p);
/* Lanes that are not empty run again, from their tables. */
void panel_set_l2(struct panel *panel, double l2);

/* Runs epochs until no lane is running. Returns whether any is ready or slow. */
bool panel_run(struct panel *panel, double tol);
/* Takes out a lane's model as panel->w, and returns that if it is a better start than none. */
const double *panel_take(struct panel *panel, int lane);
/* Takes out a ready lane and certifies it; `p` has its targets. It is then done, or runs again. */
bool panel_prove(struct panel *panel, int lane, const struct problem *p, double tol,
                 struct outcome *outcome);
