/* Gap sampling (Le Priol et al. 2018). The draw is systematic: a sequence's number of visits is
 * within 1 of its expectation. */
#include "sequences/sampling.h"

#include "base/random.h"

/* A gap is only as new as the last visit, so a share of the visits ignores the gaps. */
static const double EVEN_SHARE = 0.4;

bool itinerary_open(struct itinerary *s, const struct dual *d, uint64_t seed, struct pool *pool)
{
    const int64_t count = d->corpus->data->count;
    *s = (struct itinerary){.random = seed};
    s->order = POOL_NEW(pool, int32_t, count);
    s->visits = POOL_NEW(pool, int32_t, count);
    s->shards = POOL_NEW(pool, int64_t, d->workers->count + 1);
    for (int32_t i = 0; s->order && i < count; i++)
        s->order[i] = i;
    return !pool->failed;
}

/* The gap is about the square of the gradient's error, and visits should follow the error. */
static double priority(const struct dual *d, int64_t i)
{
    return sqrt(d->bounds[i].gap);
}

/* Returns the number of visits. Those of one sequence are adjacent. */
static int64_t draw_visits(struct itinerary *s, const struct dual *d, bool by_gaps)
{
    const sumopt_sequences *data = d->corpus->data;
    double total = 0;
    for (int64_t i = 0; by_gaps && i < data->count; i++)
        total += priority(d, i);
    const double even = total > TINY ? EVEN_SHARE : 1;
    const double rate = (1 - even) * (double)data->count / dmax(total, TINY);
    double due = random_unit(&s->random);
    int64_t count = 0;
    for (int64_t k = 0; k < data->count; k++) {
        const int32_t i = s->order[k];
        due += even + rate * priority(d, i);
        for (; due >= 1 && count < data->count; due--)
            if (sequence_length(data, i))
                s->visits[count++] = i;
    }
    return count;
}

/* Into shards of about equal work, between two sequences. */
static void cut_shards(struct itinerary *s, const struct dual *d, int64_t count)
{
    const sumopt_sequences *data = d->corpus->data;
    int64_t total = 0, done = 0, at = 0;
    for (int64_t k = 0; k < count; k++)
        total += sequence_length(data, s->visits[k]);
    for (int worker = 0; worker < d->workers->count; worker++) {
        const int64_t end = range_part(total, worker, d->workers->count).end;
        while (at < count && (done < end || (at && s->visits[at] == s->visits[at - 1])))
            done += sequence_length(data, s->visits[at++]);
        s->shards[worker + 1] = at;
    }
}

void itinerary_draw(struct itinerary *s, const struct dual *d, bool by_gaps)
{
    shuffle(s->order, d->corpus->data->count, &s->random);
    cut_shards(s, d, draw_visits(s, d, by_gaps));
    for (int worker = 0; worker < d->workers->count; worker++)
        shuffle(s->visits + s->shards[worker], s->shards[worker + 1] - s->shards[worker],
                &s->random);
}
