/* The CPU time of a team's workers, phase by phase. */
#pragma once

#include <pthread.h>
#include <stdalign.h>
#include <time.h>

#include "team.h"

static inline double thread_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

struct clock {
    alignas(64) double resumed; /* its thread's time when it last left a barrier */
    double phases[2];           /* the last two, by parity: worker 0 reads one during the next */
    unsigned count;
};

static inline void clock_pause(struct clock *clock)
{
    clock->phases[clock->count & 1] = thread_seconds() - clock->resumed;
}

static inline void clock_resume(struct clock *clock)
{
    clock->count++;
    clock->resumed = thread_seconds();
}

/* On worker 0, between the barrier and clock_resume. */
static inline void clocks_add_phase(const struct clock *clocks, int size, bool is_serial,
                                    struct cpu_times *times)
{
    double slowest = 0;
    for (int worker = 0; worker < (is_serial ? 1 : size); worker++) {
        const double seconds = clocks[worker].phases[clocks->count & 1];
        slowest = seconds > slowest ? seconds : slowest;
        times->total += seconds;
    }
    times->critical += slowest;
    times->serial += is_serial ? slowest : 0;
}
