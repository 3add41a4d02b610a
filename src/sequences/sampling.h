/* Which sequences an epoch visits, and on which worker. */
#pragma once

#include "sequences/dual.h"

/* A sequence belongs to one worker for the epoch, so its part of the table needs no lock. */
struct itinerary {
    int32_t *order;  /* of the sequences */
    int32_t *visits; /* as many, shard after shard */
    int64_t *shards; /* where each worker's visits begin, and the end */
    uint64_t random;
};

/* False if memory is short. */
bool itinerary_open(struct itinerary *s, const struct dual *d, uint64_t seed, struct pool *pool);
/* Visits each sequence once, or `by_gaps`, more often where the gap was large. */
void itinerary_draw(struct itinerary *s, const struct dual *d, bool by_gaps);
