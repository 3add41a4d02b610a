/* The metric: what a worker's change is multiplied by before it reaches the model.
 *
 * Let G be the gain of a round: the matrix by which all T workers' steps together would reduce a
 * small error, if each saw no step of the round. It is the round's rows times E c aa', in the
 * columns' steps, where c is a row's gain. Along a direction in which G is above 2, the sum of the
 * changes overshoots by more than the error. The metric keeps G M near or below 1, in one of three
 * forms. The one with the least expected time is taken, together with the length of a round.
 *
 * Functions that return bool return false if memory is short, unless they answer a question. */
#pragma once

#include "solvers/incremental/coarse.h"

struct incremental;

enum metric_form {
    METRIC_SCALAR,   /* 1/sigma, with sigma near T: safe on any data (CoCoA+), but slow */
    METRIC_DIAGONAL, /* a sigma for each column, near 1 for the rare ones */
    METRIC_LOW_RANK, /* see modes/coarse_space.h */
};

struct metric {
    enum metric_form form;
    double sigma;            /* the mean over a row's entries */
    double of_level[LEVELS]; /* diagonal: the sigmas */
    double intercept_sigma;
    double caution; /* on the estimate of G; infinite once estimates have failed */

    /* The measurements, and what they were made for. */
    const struct method *method;
    const double *scales;
    bool has_coarse;
    struct levels levels;
    struct coarse coarse;
};

/* Goes back to the scalar form, and gives the mean what was withheld. */
void metric_reset(struct incremental *inc);
/* Chooses the form, the shards and the rounds, once the step and a first kappa are known. */
bool metric_choose(struct incremental *inc);
/* Sets the sigmas, after any change of the step, of kappa or of the rounds. */
void metric_update(struct incremental *inc);
/* Before each step: fits the low-rank form and its rounds to the rows' present curvatures. */
bool metric_follow(struct incremental *inc, bool is_cold);
/* After an overshoot. Returns whether it can go on in the present form. */
bool metric_be_safer(struct metric *metric);

/* The factor on a dual step's q. */
double metric_row_sigma(const struct incremental *inc);
/* `coverage` is the chance that a worker's round touches the column. */
double metric_sigma(const struct incremental *inc, int64_t column, double coverage);
