#include "sequences/epoch.h"

#include "base/atomics.h"

struct epoch {
    const struct dual *d;
    const struct itinerary *itinerary;
    int64_t rounds, round;
};

static void sweep(const struct epoch *e, int worker, const struct lane *lane, int64_t round)
{
    const int64_t *shard = e->itinerary->shards + worker;
    const struct range part = range_part(shard[1] - shard[0], round, e->rounds);
    for (int64_t k = part.first; k < part.end && !workers_should_stop(e->d->workers); k++)
        e->d->kernels->step(e->d, lane, e->itinerary->visits[shard[0] + k]);
}

/* ---- Mini-batch: all take a round, and then their changes are added in a fixed order ---- */

static void take_round(void *context, int worker)
{
    const struct epoch *e = context;
    const struct lane *lane = e->d->lanes + worker;
    copy_doubles(lane->u, e->d->u, e->d->corpus->size);
    sweep(e, worker, lane, e->round);
}

static void merge(const void *context, struct range weights, double *totals)
{
    enum { BLOCK = 512 }; /* stays in the nearest cache */
    const struct dual *d = context;
    for (int64_t first = weights.first; first < weights.end; first += BLOCK) {
        const int64_t count = min64(BLOCK, weights.end - first);
        double changes[BLOCK] = {0}, *u = d->u + first;
        for (int worker = 0; worker < d->workers->count; worker++) {
            const double *own = d->lanes[worker].u + first;
            for (int64_t j = 0; j < count; j++)
                changes[j] += own[j] - u[j];
        }
        for (int64_t j = 0; j < count; j++)
            u[j] += changes[j] / d->sigma;
    }
}

/* ---- Lock-free: each loads and adds atomically, and waits for no other ---- */

static void take_all_rounds(void *context, int worker)
{
    const struct epoch *e = context;
    const struct dual *d = e->d;
    const struct lane *lane = d->lanes + worker;
    for (int64_t round = 0; round < e->rounds && !stop_is_raised(d->workers->stop); round++) {
        for (int64_t j = 0; j < d->corpus->size; j++)
            lane->u[j] = lane->start[j] = peek(d->u + j);
        sweep(e, worker, lane, round);
        for (int64_t j = 0; j < d->corpus->size; j++)
            if (fabs(lane->u[j] - lane->start[j]) > 0)
                atomic_add(d->u + j, (lane->u[j] - lane->start[j]) / d->sigma);
    }
}

void epoch_run(const struct dual *d, const struct itinerary *itinerary, sumopt_mode mode,
               int64_t rounds)
{
    struct workers *workers = d->workers;
    struct epoch e = {d, itinerary, workers->count > 1 ? rounds : 1};
    if (workers->count == 1) {
        const struct lane *own = d->lanes;
        sweep(&e, 0, &(struct lane){d->u, NULL, own->room, own->direction}, 0);
    } else if (mode == SUMOPT_MODE_LOCKFREE) {
        team_run(workers->team, take_all_rounds, &e);
    } else {
        for (; e.round < rounds && !stop_is_raised(workers->stop); e.round++) {
            team_run(workers->team, take_round, &e);
            parallel_for(workers, d->corpus->size, workers->count, merge, d);
        }
    }
}
