/* How often each row is dealt to a dual method, whose step is sound however rarely it comes.
 *
 * Most of the gap sits in the rows whose table entries still move; one on the flat part of a hinge,
 * or far on the right side of a logistic, has little to add. So each row is due in a share of the
 * deals that follows its recent movement. */
#pragma once

#include "modes/crew.h"

/* Each array has an entry per row. */
struct pace {
    float *movement; /* of the table's mean, by the row's last visit; the caller notes it */
    float *activity; /* a running mean of that, in units of each deal's mean */
    float *credit;   /* towards the next visit */
    uint8_t *is_due;
};

/* NULL if memory is short. */
struct pace *pace_create(const struct problem *problem, struct pool *pool);
/* Decides who is due next, given the mean movement of those who were. */
void pace_plan(const struct pace *pace, struct crew *crew, int64_t rows, double mean_movement);
