/* Column bounds and groups around a method's sweep.
 *
 * A sweep knows only the elastic net within the common bounds, and under groups gets no l1. The
 * prox of the whole penalty is the sweep's, followed by a clamp to each column's bounds or by a
 * shrinking of each group. On sparse rows a step takes the whole of every group that the row
 * touches, as in ProxASAGA (Pedregosa, Leblond, Lacoste-Julien 2017). */
#pragma once

#include "methods/method.h"

/* A row with explicit zeros in the rest of its groups. Each array has an entry per column. */
struct padded_row {
    int32_t *indices;
    double *values;
    int32_t *positions; /* all zero between uses */
    double *weights;    /* for a dual method's w, group by group */
};

/* What one worker needs beside its state. */
struct structure {
    const struct method *method;
    const struct local_state *state;
    const struct constants *constants; /* of the true columns */
    const int32_t *columns;            /* the true column of each local one; NULL under groups */
    bool is_uniform;                   /* a group's columns have the same constants and l1 */
    struct padded_row padded;          /* under groups */
};

/* Gives each column of a group the frequency at which steps on the listed rows touch the group.
 * `rates` may be NULL. `marks` has a zero per column, before and after. */
void structure_count_groups(const struct penalty *h, const struct rows *rows, const int32_t *list,
                            int64_t count, const double *rates, int32_t *marks,
                            double *frequencies);
/* A primal method's sweep, with the prox of the whole penalty. */
void structure_sweep(const struct structure *at, struct local_state *state,
                     const struct example *examples, int count);
/* Completes the prox of a step that has moved all of a range. A group belongs to its first column.
 */
void structure_finish_columns(const struct structure *at, struct range columns);
/* Sets z to the scores of a dual method's w for  mean + shift aux,  and returns n q / sigma. */
double structure_dual_scores(const struct structure *at, struct row row, double shift, double *z);
