/* One problem under a sequence of penalties. */
#pragma once

#include "core/landmarks.h"
#include "core/solver.h"

struct path {
    struct solver *solver;
    struct problem *problem; /* the solver's */
    const sumopt_penalty *penalties;
    int count;

    bool can_blend;
    int leaps_left;  /* to the landmarks that are still to be placed ahead of the points */
    double frontier; /* the l2 that the next one starts from */
    struct landmarks landmarks;
};

/* Set the fields above `can_blend` first. */
void path_begin(struct path *path);
/* Does what solver_run does, for each point in turn. */
bool path_solve(struct path *path, int point, sumopt_status *status);
