/* The last few solutions along a path in l2.
 *
 * Scores are linear in the model, and a table's mean in the table. So any *blend*, a sum of
 * multiples of the landmarks, comes with its scores and its mean, and can be judged without reading
 * the data. */
#pragma once

#include "core/certificate.h"

/* A blend has two shares in each landmark: one of its model, and one of its table. */
enum { LANDMARKS = 4, SHARES = LANDMARKS * SIDES };

static inline int share_index(int landmark, int side)
{
    return landmark * SIDES + side;
}

struct landmarks {
    int count;
    struct witness witnesses[LANDMARKS];
    double l2[LANDMARKS];
    double products[SHARES][SHARES]; /* of the models and the means, as the penalty weighs them */

    struct {
        int64_t count;
        int32_t *rows;
        double *weights; /* of every row, to make the sample stand for all; 0 if it is not in it */
    } sample;            /* for what need not be exact */
};

/* A witness for the next solve to fill, or NULL if memory is short. If all are taken, the landmark
 * nearest to the path's `first_l2` gives way. */
struct witness *landmarks_make_room(struct landmarks *l, const struct geometry *g, double first_l2);
/* Call once that witness is filled. */
void landmarks_add(struct landmarks *l, const struct geometry *g);
/* On a logarithmic scale. */
int landmarks_nearest(const struct landmarks *l, double l2);

struct blend {
    const struct landmarks *landmarks;
    double shares[SHARES];
};

/* The scores, or the table entries, of a block of rows. */
void blend_rows(const struct blend *blend, int side, const struct pass_block *b, double *out);
/* Adds the model, or the table's mean, to `sum`. */
void blend_columns(const struct blend *blend, int side, struct range columns, double *sum);
