/* SDCA on a panel of labels at once, each against the rest, under plain L2. Reading a row, and the
 * cache miss on each of its columns, then serve them all. Each label has a lane, and a set of lanes
 * has a bit for each. Functions that return bool say whether memory sufficed, unless they answer a
 * question. */
#pragma once

#include "driver/solve.h"
#include "kernels/panel.h"

struct panel {
    struct pool pool;
    struct workers *workers;
    struct problem problem; /* with the penalty being solved for */
    struct statistics statistics;
    uint64_t random;

    float *weights;        /* PANEL for each column; where floats are too coarse, the proof fails */
    double *tables;        /* PANEL for each row */
    uint16_t *is_positive; /* a set of lanes for each row */
    int32_t *order;
    double intercepts[PANEL], pulls[PANEL], intercept_norm; /* see panel.c */
    double *w, *table, *mean; /* of the lane that was last taken out */
    int epochs;               /* under this penalty */
    double gaps[PANEL];       /* relative; each lane's last estimate */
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
void panel_set_l2(struct panel *panel, double l2);

/* Runs the lanes until each one's estimate meets `tol`, or it is too slow. Returns the former. */
unsigned panel_run(struct panel *panel, unsigned lanes, double tol);
/* Takes out a lane's model as panel->w, and returns that if it is a better start than none. */
const double *panel_take(struct panel *panel, int lane);
/* Takes out a lane and certifies it, with its targets. */
struct proof panel_prove(struct panel *panel, int lane, const double *targets, double tol);
