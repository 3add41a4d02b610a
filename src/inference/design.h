/* The columns that a regression works on: the intercept, the features in use, and last the
 * response. They are made a block of rows at a time, less their fixed effects, and never stored. */
#pragma once

#include "inference/sample.h"
#include "parallel/symmetric.h"

/* The fixed effects of QUAD columns are found together. */
typedef double quad __attribute__((vector_size(QUAD * sizeof(double))));

struct design {
    const struct sample *sample;
    struct workers *workers;
    int64_t columns;   /* without the response */
    int64_t order;     /* with it, and padding: the stride of a matrix */
    int32_t *features; /* of each column; -1 for the intercept */
    int32_t *places;   /* the column of each feature, or -1 */
    /* For each column j: NULL, or the weights of the plain columns up to j that stand in for it. */
    double **combinations;
    int32_t *combined; /* lists the columns that have those, in order */
    int64_t combined_count;
    double *response; /* by position */
    quad *effects;    /* of all levels, for each QUAD columns in turn */
    int parts;        /* the workers that take a pass */
};

/* False if memory is short. */
bool design_init(struct design *d, const struct sample *s, struct pool *pool);

static inline int64_t design_quads(const struct design *d)
{
    return divide_up(d->columns + 1, QUAD);
}

static inline quad *design_effects(const struct design *d, int64_t column)
{
    return d->effects + column / QUAD * d->sample->all_levels;
}

void design_clear_effects(const struct design *d, int64_t column);
/* Some positions of the QUAD columns from `column` on, with their fixed effects still in them. */
void design_quad(const struct design *d, int64_t column, struct range positions, quad *values);

struct design_block {
    int count;
    struct row rows[GRAM_DEPTH];
    double *values, *spare;
    int32_t *indices;
};

/* A worker's room for rows, and for `spare` more doubles. False if memory is short. */
bool design_block_init(struct design_block *block, const struct design *d, int worker,
                       int64_t spare);
/* Up to GRAM_DEPTH of the positions in a range of a list, which may be NULL. */
void design_load(const struct design *d, const int32_t *list, struct range range,
                 struct design_block *block);

/* gram = sum_i weights_i z_i z_i',  in its lower triangle. With `clusters` of positions, each
 * cluster's weighted sum of rows takes the place of z_i, at weight 1. `gram` has room for
 * d->parts matrices. */
void design_gram(const struct design *d, const double *weights, const struct buckets *clusters,
                 double *gram);
