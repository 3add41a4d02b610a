/* Adaptive coordinate frequencies for a dual method, after Glasmachers and Dogan (2013).
 *
 * Most of the gap sits in the rows whose table entries still move; one on the flat part of a hinge,
 * or far on the right side of a logistic, has little to add. So each row is selected for a fraction
 * of the epochs that follows its recent progress. A dual step is sound however rarely it comes. */
#pragma once

#include "problem/problem.h"

/* Each array has an entry per row. */
struct acf {
    float *progress;    /* how far its last visit moved the table's mean; the partition notes it */
    float *preference;  /* a running mean of that, in units of each epoch's mean */
    float *accumulator; /* the row is selected whenever this passes 1 */
    uint8_t *is_selected;
    int32_t *selected; /* the partition lists those rows here */
};

/* NULL if memory is short. */
struct acf *acf_create(struct workers *workers, const struct problem *problem, struct pool *pool);
/* Selects the rows of the next epoch, given the mean progress of the last one's. */
void acf_select(const struct acf *acf, struct workers *workers, int64_t rows, double mean_progress);
