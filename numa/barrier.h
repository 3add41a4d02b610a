/* A barrier that spins briefly, then sleeps, and carries one bit from any worker to all. */
#pragma once

#include <stdalign.h>
#include <stdatomic.h>
#include <stdbool.h>

struct barrier {
    int size, spins;
    alignas(64) atomic_uint arrivals;
    alignas(64) atomic_uint phase; /* twice the completed rounds, plus the last round's flag */
    atomic_bool has_sleepers[2];   /* in even rounds, and in odd ones */
};

bool barrier_wait(struct barrier *barrier, bool flag);
/* Counts without waiting. The thread must not come again before the round is complete. */
void barrier_arrive(struct barrier *barrier);
