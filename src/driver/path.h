/* One problem under a sequence of penalties. A single penalty is a path of one point. */
#pragma once

#include "driver/knots.h"
#include "driver/row_space.h"
#include "driver/working_set.h"

struct path {
    struct iterate iterate; /* the caller may set a start before the first point */

    const struct context *context;
    struct problem problem;
    const sumopt_penalty *penalties;
    int count;
    struct solve *solve;
    struct working_set *working_set; /* NULL until one pays */
    struct row_space *row_space;     /* likewise */
    struct pool pool;
    double *earlier_w, earlier_l1; /* of the point before the last; 0: none is kept */
    sumopt_method last_method;
    struct outcome last;

    bool can_interpolate;
    bool has_run_incremental;
    int lookaheads;  /* the knots that are still to be placed ahead of the points */
    double frontier; /* the l2 of the last of them */
    struct knots knots;
};

/* These return false if memory is short. Close the path even then, and do not move it. */
bool path_open(struct path *path, const struct context *context, const struct problem *problem,
               const sumopt_penalty *penalties, int count);
/* For each point in turn. Leaves its model in path->iterate. */
bool path_solve(struct path *path, int point, struct outcome *outcome);
void path_close(struct path *path);
