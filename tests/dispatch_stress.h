/* Many jobs through the mailboxes, for the Criterion tests and for ThreadSanitizer. */
#pragma once

#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/random.h"
#include "dispatch.h"

enum { MOST_PIECES = 90 }; /* three levels of the tree */

struct dispatch_case {
    int pieces;
    int absent; /* one thread in so many never starts; 0: all do */
    double spin_seconds;
    int jobs;
};

static const struct dispatch_case DISPATCH_CASES[] = {
    {2, 0, 2e-4, 5000}, /* a team's own spins, which seldom run out */
    {3, 0, 1e-6, 5000}, /* they often run out just as a job comes or ends */
    {5, 0, 0, 3000},    /* all sleep */
    {2, 1, 2e-4, 100},  {12, 2, 0, 500}, {MOST_PIECES, 0, 0, 100}, {MOST_PIECES, 3, 1e-6, 100},
};

struct dispatch_stress {
    struct mailbox boxes[MOST_PIECES];
    struct dispatch_case setting;
    atomic_int next_thread;
    /* Plain memory, so that only the dispatch orders it. */
    int job, inner_count, runs[MOST_PIECES];
};

static inline bool is_absent(struct dispatch_case setting, int box)
{
    return setting.absent && box % setting.absent == 0;
}

static inline void *serve_box(void *context)
{
    struct dispatch_stress *s = context;
    const int box = atomic_fetch_add(&s->next_thread, 1) + 1;
    if (!is_absent(s->setting, box))
        dispatch_serve(&s->boxes[box], s->setting.spin_seconds);
    return NULL;
}

struct lane {
    struct dispatch_stress *stress;
    int first;
};

static inline void count_run(void *context, int piece)
{
    enum { RUNS_PER_YIELD = 64 }; /* which varies the order */
    const struct lane *lane = context;
    lane->stress->runs[lane->first + piece] += lane->stress->job;
    if (scramble((uint64_t)lane->stress->job * MOST_PIECES + (uint64_t)piece) % RUNS_PER_YIELD == 0)
        sched_yield();
}

static inline void post_inner_job(void *context, int first)
{
    struct dispatch_stress *s = context;
    dispatch_run(&(struct job){count_run, &(struct lane){s, first}, s->boxes + first,
                               s->inner_count, .stride = 1,
                               .spin_seconds = s->setting.spin_seconds});
}

/* Counts the pieces that ran twice, or not before their job returned. Without absent threads, every
 * fourth job waits for each piece's own. A lost wake-up then hangs, and the alarm ends the process.
 */
static inline int stress_dispatch(struct dispatch_case setting)
{
    enum { HUNG_SECONDS = 120 };
    struct dispatch_stress s = {.setting = setting};
    pthread_t threads[MOST_PIECES];
    uint64_t random = 1;
    int faults = 0;
    alarm(HUNG_SECONDS);
    for (int box = 0; box < setting.pieces; box++)
        s.boxes[box].cpu = -1;
    for (int box = 1; box < setting.pieces; box++)
        if (pthread_create(&threads[box], NULL, serve_box, &s))
            abort();
    for (s.job = 1; s.job <= setting.jobs; s.job++) {
        const int lanes = 1 + (int)random_below(&random, setting.pieces);
        s.inner_count = setting.pieces / lanes;
        dispatch_run(&(struct job){post_inner_job, &s, s.boxes, lanes, s.inner_count,
                                   !setting.absent && s.job % 4 == 0, setting.spin_seconds});
        for (int piece = 0; piece < setting.pieces; piece++) {
            faults += s.runs[piece] != (piece < lanes * s.inner_count ? s.job : 0);
            s.runs[piece] = 0;
        }
    }
    for (int box = 1; box < setting.pieces; box++)
        if (!is_absent(setting, box))
            dispatch_run(&(struct job){NULL, NULL, s.boxes, 2, box, true});
    for (int box = 1; box < setting.pieces; box++)
        pthread_join(threads[box], NULL);
    alarm(0);
    return faults;
}
