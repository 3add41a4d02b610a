/* The rows that a regression uses, sorted by the absorbed key with the most levels. */
#pragma once

#include "base/buckets.h"
#include "losses/loss.h"
#include "parallel/workers.h"
#include "sumopt_regress.h"

struct sample {
    struct workers *workers;
    const sumopt_data *data;
    struct rows rows;
    const struct loss *loss;
    struct loss_parameters parameters;
    double positive; /* the label of a classifier's class +1 */
    bool has_intercept;
    int key_count;
    const sumopt_key *keys;
    uint8_t *row_fates, *feature_fates, *level_fates[SUMOPT_MAX_ABSORBED];

    /* Set by sample_select. A position counts the n rows that are used. */
    int64_t n;
    const int32_t *order;      /* the row at each position */
    double *targets, *weights; /* by position; the latter may be NULL */
    /* The levels of all keys are numbered in one range, from the smallest key to the largest. */
    int by_size[SUMOPT_MAX_ABSORBED];
    int64_t first_levels[SUMOPT_MAX_ABSORBED], all_levels;
    struct buckets groups; /* the positions in each level of the largest key */
    int others;            /* the remaining keys */
    int64_t other_levels;  /* of those; the groups follow */
    int32_t *levels;       /* `others` for each position */
};

/* Leaves out singletons, and what a single level or column separates; and chooses base levels.
 * False if memory is short. */
bool sample_select(struct sample *s, struct pool *pool);
/* Adds up a value for each position, in each level. */
void sample_sum_levels(const struct sample *s, const double *values, double *sums);

static inline double sample_weight(const struct sample *s, int64_t at)
{
    return s->weights ? s->weights[at] : 1;
}

static inline double sample_offset(const struct sample *s, int64_t at)
{
    return s->data->score_offsets ? s->data->score_offsets[s->order[at]] : 0;
}

static inline int64_t sample_group(const struct sample *s, int64_t at)
{
    return s->keys[s->by_size[s->others]].levels[s->order[at]];
}

/* The first block of some positions. */
static inline struct terms sample_terms(const struct sample *s, struct range left)
{
    return (struct terms){&s->parameters, NULL, s->targets + left.first,
                          (int)min64(MAX_BLOCK, left.end - left.first)};
}

/* The sign of the scores under which a row's loss falls for ever, or 0. */
static inline int escape_of(const struct sample *s, double target)
{
    return !falls_for_ever(s->loss, target) ? 0 : target > 0 ? 1 : -1;
}
