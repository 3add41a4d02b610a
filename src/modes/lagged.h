/* The rarer a column, the more slowly its part of a score moves, and the longer SDCA's workers can
 * go without each other's changes to it. So the frequent columns are sorted by size, and tier k of
 * them is published every 2^k rounds. The rare ones lag a whole epoch, in one of two ways:
 *
 * - Few workers sweep the rows as they are, each on a copy of the whole mean.
 * - Many split the rows, and sweep the frequent columns alone. The rare ones' part of the scores is
 *   taken at the start and their change is added up at the end: two products with a matrix, at the
 *   same cost on any number of workers. */
#pragma once

#include "matrix/split.h"
#include "modes/frequent.h"

enum { TIERS = 16 };

struct lagged {
    int64_t tiers[TIERS]; /* the first local column of each; tier 0 ends the replica */
    struct split split;
    double *scores;  /* per row; NULL unless the rows are split */
    double *changes; /* per row: its entry of the table, until the epoch ends */
};

/* Without the intercept. */
static inline struct column_set frequent_columns(const struct frequent *f, const struct problem *p)
{
    return (struct column_set){f->set, f->columns, f->count - p->has_intercept};
}

/* Splits the rows, unless it has. False if memory is short. */
bool lagged_split(struct lagged *l, struct workers *workers, const struct problem *p,
                  const struct frequent *frequent, bool may_round, struct pool *pool);
void lagged_unsplit(struct lagged *l, struct pool *pool);

static inline bool lagged_is_rounded(const struct lagged *l, const struct problem *p)
{
    return l->scores && l->split.frequent.layout != p->rows->layout;
}

/* The first local column that is published when so many of the rounds are done. A stop drops the
 * changes that wait, and so leaves the model as the other workers saw it. */
static inline int64_t lagged_first_due(const struct lagged *l, int64_t done, int64_t rounds)
{
    const bool all_are_due = !l || done == 0 || done == rounds;
    return all_are_due ? 0 : l->tiers[min64(TIERS - 1, __builtin_ctzll((uint64_t)done))];
}
