/* One problem under a sequence of penalties. A single penalty is a path of one point. */
#pragma once

#include "driver/reduction.h"

struct path {
    struct iterate iterate; /* the caller may set a start before the first point */

    const struct context *context;
    struct problem problem;
    const sumopt_penalty *penalties;
    struct solve *solve;
    struct reduction *reduction; /* NULL until one pays */
    struct pool pool;
    struct iterate earlier; /* the solution before the last, as far as it `holds` one */
    struct outcome last;
};

/* These return false if memory is short. Close the path even then, and do not move it. */
bool path_open(struct path *path, const struct context *context, const struct problem *problem,
               const sumopt_penalty *penalties, int count);
/* For each point in turn. Leaves its model in path->iterate. */
bool path_solve(struct path *path, int point, struct outcome *outcome);
/* In place of that, after a change of the loss, at the strengths that path->problem has. *table is
 * the dual point that the solver left, or NULL. */
bool path_solve_changed(struct path *path, double tol, struct outcome *outcome,
                        const double **table);
void path_close(struct path *path);
