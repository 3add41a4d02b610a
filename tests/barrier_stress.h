/* Many rounds of the barrier, for the Criterion tests and for ThreadSanitizer. */
#pragma once

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "barrier.h"
#include "base/random.h"

enum { MOST_BARRIER_THREADS = 40 };

struct barrier_case {
    int threads, spins, rounds;
};

static const struct barrier_case BARRIER_CASES[] = {
    {1, 0, 10},
    {2, 1 << 11, 5000},             /* a team's own spins, which seldom run out */
    {3, 20, 5000},                  /* they often run out just as the round ends */
    {5, 0, 3000},                   /* all sleep */
    {9, 0, 1000},                   /* as many sleep as one call wakes */
    {MOST_BARRIER_THREADS, 0, 300}, /* the woken must wake the others */
    {MOST_BARRIER_THREADS, 200, 300},
};

struct barrier_stress {
    struct barrier barrier, finish;
    struct barrier_case setting;
    atomic_int next_thread, faults;
    /* Plain memory, so that only the barriers order it. */
    int started[MOST_BARRIER_THREADS], finished[MOST_BARRIER_THREADS];
};

/* In half of the rounds it is none of the threads. */
static inline int flag_raiser(int round, int threads)
{
    return (int)(scramble((uint64_t)round) % (uint64_t)(2 * threads));
}

static inline int count_behind(const int *rounds, int threads, int round)
{
    int count = 0;
    for (int thread = 0; thread < threads; thread++)
        count += rounds[thread] != round;
    return count;
}

/* As in a team's job: all wait at one barrier, and thread 0 alone waits at the second. */
static inline void *pass_barriers(void *context)
{
    enum { ROUNDS_PER_YIELD = 64 }; /* which varies the order of arrival */
    struct barrier_stress *s = context;
    const int self = atomic_fetch_add(&s->next_thread, 1), threads = s->setting.threads;
    uint64_t random = (uint64_t)self + 1;
    int faults = 0;
    for (int round = 1; round <= s->setting.rounds; round++) {
        const int raiser = flag_raiser(round, threads);
        faults += barrier_wait(&s->barrier, false);
        s->started[self] = round;
        if (!random_below(&random, ROUNDS_PER_YIELD))
            sched_yield();
        faults += barrier_wait(&s->barrier, self == raiser) != (raiser < threads);
        faults += count_behind(s->started, threads, round);
        s->finished[self] = round;
        if (self) {
            barrier_arrive(&s->finish);
        } else {
            barrier_wait(&s->finish, false);
            faults += count_behind(s->finished, threads, round);
        }
    }
    atomic_fetch_add(&s->faults, faults);
    return NULL;
}

/* Counts the threads that passed early or got the wrong flag. A lost wake-up leaves all asleep for
 * ever, and then the alarm ends the process. */
static inline int stress_barrier(struct barrier_case setting)
{
    enum { HUNG_SECONDS = 120 };
    const struct barrier barrier = {setting.threads, setting.spins};
    struct barrier_stress s = {barrier, barrier, setting};
    pthread_t threads[MOST_BARRIER_THREADS];
    alarm(HUNG_SECONDS);
    for (int i = 0; i < setting.threads; i++)
        if (pthread_create(&threads[i], NULL, pass_barriers, &s))
            abort();
    for (int i = 0; i < setting.threads; i++)
        pthread_join(threads[i], NULL);
    alarm(0);
    return atomic_load(&s.faults);
}
