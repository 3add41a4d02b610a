/* The penalties of a path, which are spaced geometrically. */
#pragma once

#include "api/task.h"

struct grid {
    bool varies_l1;
    double l2, l2_per_l1;    /* if l1 varies: a fixed part of l2, and one that follows it */
    double strongest, ratio; /* the first value, and the last over that */
};

/* The range that suits the data, unless `ratio` is above 0. Weighs all the task's rows. */
sumopt_code grid_find(struct task *task, double ratio, struct grid *grid, sumopt_error *error);
/* One of `count` points. Those below 0 and from `count` on continue the grid. */
sumopt_penalty grid_point(const struct grid *grid, int point, int count);
