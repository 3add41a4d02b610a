/* One problem on its way to the optimum: the loop that steps a solver, asks for proofs, and stops.
 *
 * Unless they answer a question, functions that return bool say whether memory sufficed. */
#pragma once

#include "certificate/certify.h"
#include "solvers/solver.h"

struct solve;
struct reduction;

struct goal {
    sumopt_penalty penalty;
    double tol;
    /* NULL, unless this is a subproblem, whose proofs are not the user's: passes its model on. */
    void (*lift)(struct reduction *whole);
    struct reduction *whole;
    bool takes_estimate; /* an exact one ends the run, since a proof of the whole will follow */
};

struct outcome {
    sumopt_status status;
    double objective;
    double gap;         /* NaN without a proof */
    double lower_bound; /* on the optimum, from a proof; 0 holds for every built-in loss */
    bool is_separable, is_inconsistent;
    int64_t stall_column; /* 1 + the column that is at fault, or 0 */
    int64_t bytes;        /* that the solve, its matrix and its workers hold */
};

/* Copies the problem, and gives `iterate` its arrays, at the origin. Between runs the caller may
 * change the iterate. NULL if memory is short. */
struct solve *solve_create(const struct context *context, const struct problem *problem,
                           struct iterate *iterate);
void solve_destroy(struct solve *s);

/* Starts from the iterate, and leaves the best model there. */
bool solve_run(struct solve *s, const struct goal *goal, struct outcome *outcome);

struct statistics *solve_statistics(struct solve *s);

/* The table of the method that ran last, or NULL. */
const double *solve_table(const struct solve *s);

/* ---- The parts of solve_run, for a caller that finds iterates in some way of its own ---- */

bool solve_begin(struct solve *s, const struct goal *goal);
/* Certifies the iterate's model against a table, or NULL. Returns whether the goal is met. */
bool solve_check(struct solve *s, const double *table, struct restriction restriction);
/* Runs solvers until the goal is met, or until they stop for the reason put in *status. */
bool solve_continue(struct solve *s, sumopt_status *status);
/* `status` is why it ends if the goal is not met. */
bool solve_end(struct solve *s, sumopt_status status, struct outcome *outcome);
