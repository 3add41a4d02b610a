/* Choosing a worker's window, and merging the windows of all workers. */
#pragma once

#include "modes/crew.h"

/* The most values that a compact window covers unless the user asks for more. */
enum { COMPACT_VALUES = 1 << 20 };

static inline struct shape problem_shape(const struct problem *p)
{
    return (struct shape){p->outputs, p->width, p->intercept ? p->width - 1 : -1};
}

/* Whether `count` rows touch so little of the model that renumbering beats a whole copy. */
bool window_should_compact(const struct rows *rows, double count, bool in_records);

void window_cover_all(struct window *window, struct shape shape);
/* Covers what the listed rows touch. False, with an empty window, if memory is short. */
bool window_cover_rows(struct crew *crew, int worker, struct shape shape, const struct rows *rows,
                       const int32_t *list, struct range positions);

static inline int64_t window_column(const struct window *window, int64_t local)
{
    return window->is_compact ? ((const int32_t *)window->columns.data)[local] : local;
}

/* Gives the window one zeroed vector, as its change of FIELD_W. */
double *window_accumulator(struct crew *crew, int worker);

/* All workers call this together. It adds their windows' changes to the non-NULL `targets`, in an
 * order that does not depend on timing: within each node first, then across nodes. It returns
 * whether any worker raised `flag`. */
bool merge_windows(struct crew *crew, int worker, struct shape shape,
                   double *const targets[FIELD_COUNT], bool flag);
