/* Rows that are copies of each other, or nearly, correct the same error. While their rare columns
 * lag, none sees the others' step, and together they can overshoot. So each row has a factor on its
 * q, which follows the signs of its steps as in Rprop (Riedmiller, Braun 1993). */
#pragma once

#include "parallel/workers.h"
#include "problem/problem.h"

/* Each array has an entry per row. */
struct rprop {
    double *norms;   /* the squared norm, times that factor */
    double *entries; /* of the table, as the epoch begins */
    float *steps;    /* the last change of that entry in an epoch */
    double mean;     /* the size of the last epoch's steps */
};

/* Sets all factors to 1. False if memory is short. */
bool rprop_start(struct rprop *r, struct workers *workers, const struct problem *p,
                 struct pool *pool);
/* Around each epoch, so that momentum is no part of a step. */
void rprop_begin(const struct rprop *r, struct workers *workers, const struct problem *p,
                 const double *table);
void rprop_end(struct rprop *r, struct workers *workers, const struct problem *p,
               const double *table);
