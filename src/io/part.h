/* Text files that a cluster reads. Their bytes are cut into equal stripes, moved to whole records,
 * and dealt to the ranks in turn. So even from sorted files, every rank gets rows of every kind.
 * part.c finds the stripes, and agreement.c settles what one rank's part cannot.
 *
 * Without source.cluster, all these do nothing. */
#pragma once

#include "base/cluster.h"
#include "io/reader.h"

/* Sets each input's stripes. `delimiter` is 0, or a table's, whose quoted cells can span lines. */
sumopt_code reader_divide(struct reader *reader, char delimiter, sumopt_error *error);

static inline bool input_is_others(const struct input *in)
{
    return in->stripes.list && !in->stripes.count;
}

/* ---- agreement.c ---- */

struct table;

/* Adds the words of the other ranks. The rank's own keep their numbers. */
sumopt_code agree_on_words(struct reader *reader, struct words *words, sumopt_error *error);
/* Makes t->censuses, and the `levels` that table_take_census collects, those of all ranks. */
sumopt_code agree_on_census(struct table *t, struct words *const *levels, sumopt_error *error);
sumopt_code agree_on_decimal(struct table *t, sumopt_error *error);

/* Of some of a column's numbers. */
struct mean {
    double value, weight;
};

static inline void add_mean(struct mean *all, struct mean part)
{
    if (part.weight <= 0)
        return;
    all->weight += part.weight;
    all->value += (part.value - all->value) * (part.weight / all->weight);
    all->value = isfinite(all->value) ? all->value : 0;
}

sumopt_code agree_on_means(struct reader *reader, struct mean *means, int64_t count,
                           sumopt_error *error);

static inline int64_t total_of_ranks(const struct reader *reader, int64_t count)
{
    return (int64_t)cluster_total(reader->source.cluster, (double)count);
}
