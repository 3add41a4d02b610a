/* How long a round is, and how much each coordinate is damped in it. */
#pragma once

#include "solvers/incremental/levels.h"

struct incremental;
struct trend;

struct damping {
    struct levels columns;
    bool is_per_column;
    double origin_loss;
    bool is_settled;    /* more caution was tried, and did not help */
    double rate_before; /* during such a trial: the gap's rate without it */
    double caution;     /* on the estimated gain; raised when the gap grows */
    double mean_sigma; /* over the entries of a typical row; a dual method's common one otherwise */
};

/* Starts with full damping. */
void damping_reset(struct incremental *inc);
/* Puts the preconditioner in its place, if that pays. Call once the outer loop is known. False if
 * memory is short. */
bool damping_precondition(struct incremental *inc);
/* Otherwise this chooses the rounds and sigmas, once L is known too. False if memory is short. */
bool damping_start(struct incremental *inc);
/* Damps in place of the preconditioner, in rounds of at most so many rows. The outer loop must be
 * detached, and kappa be set afterwards. False if memory is short. */
bool damping_fall_back(struct incremental *inc, double round_rows);
/* Sets the mode's sigmas for the present step, kappa and rounds. */
void damping_update(struct incremental *inc);
/* Follows each epoch. Returns whether the damping has changed. */
bool damping_review(struct incremental *inc, double gap, const struct trend *trend);

/* Whether the damping has proved far too light. */
bool damping_has_failed(const struct incremental *inc, double objective);

/* What one step takes off the error of a row whose squared norm is 1. */
double gain_of_step(const struct incremental *inc);
/* The factor on a dual step's q, beside any sigma per column. */
double damping_of_row(const struct incremental *inc);
