/* What newton.c and start.c share. */
#pragma once

#include "problem/envelope.h"
#include "solvers/newton/newton.h"

/* Levenberg-Marquardt damping is a fraction of each column's largest curvature. It is at least a
 * few hundred rounding errors. */
static const double MIN_DAMPING = 1e-13;

struct state {
    struct newton newton;
    const struct problem *problem; /* with the exact rows */
    struct iterate *iterate;
    struct newton_plan plan;

    double *last_w, *last_gradient;
    struct envelope envelope;
    double damping;
    double tol, relative_gap;
    struct row_terms rows;
    double smoothed_loss, value; /* the smoothed loss and objective at w */
    double last_decrease;        /* that a full step promised */
    double drift; /* roughly the relative change of phi'' since the Hessian was summed */
    bool wants_multipliers, wants_exact_rows; /* if there is another step */
    int idle_steps;
};

/* That of solver.h. */
bool newton_start(void *self, const struct attempt *attempt);

/* The smoothed objective at w, from the last loss. */
double newton_objective(const struct state *s);
/* Brings the table and the gradient up to date with w, and returns that objective. Only the passes
 * that are part of a step count as `epochs`. */
double newton_evaluate(struct state *s, double epochs);
/* Sets the ridge, and keeps w and its gradient. */
void newton_prepare_step(const struct state *s);
/* Armijo backtracking, to the minimum of a parabola. Returns the length taken, or 0; *decrease is
 * what the full step promised. */
double newton_search_line(struct state *s, double *decrease);
