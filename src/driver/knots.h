/* The last few solutions along a path in l2, and linear combinations of them.
 *
 * Scores are linear in the model, and a table's mean in the table. So an interpolant of the knots
 * comes with its scores and its mean, and can be certified almost without reading the data. */
#pragma once

#include "certificate/certify.h"

/* An interpolant has two coefficients for each knot: one on its model, and one on its table. */
enum { KNOTS = 4, COEFFICIENTS = KNOTS * SIDES };

static inline int coefficient_index(int knot, int side)
{
    return knot * SIDES + side;
}

struct knots {
    struct pool pool;
    int count;
    struct primal_dual pairs[KNOTS];
    double l2[KNOTS];
    /* The inner products of the models and the means, as the penalty weighs them. */
    double products[COEFFICIENTS][COEFFICIENTS];

    /* The rows on which coefficients are fitted. */
    struct {
        int64_t count;
        int32_t *rows;
        double *weights; /* of every row, to make the sample unbiased; 0 if it is not in it */
    } sample;
};

/* A pair for the next solve to record, or NULL if memory is short. If all are taken, the knot
 * nearest to the path's `first_l2` is dropped. */
struct primal_dual *knots_make_room(struct knots *knots, struct workers *workers,
                                    const struct problem *p, double first_l2);
/* Call once that pair is filled. */
void knots_add(struct knots *knots, struct workers *workers, const struct problem *p);
/* On a logarithmic scale. */
int knots_nearest(const struct knots *knots, double l2);

struct interpolant {
    const struct knots *knots;
    double coefficients[COEFFICIENTS];
};

/* The scores, or the table entries, of a block of rows. */
void interpolate_rows(const struct interpolant *ip, int side, const struct pass_block *b,
                      double *out);
/* Adds the model, or the table's mean, to `sum`. */
void interpolate_columns(const struct interpolant *ip, int side, struct range columns, double *sum);
