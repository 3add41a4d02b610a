/* The deadline and the interrupt of one library call. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/common.h"

struct stop {
    double start, deadline, next_poll; /* in seconds_now() */
    int (*interrupt)(void *context);
    void *context;
    pthread_t caller;  /* the thread that may run callbacks */
    atomic_int status; /* 0, or the status to end with */
};

/* Starts the clock. */
void stop_init(struct stop *stop, const sumopt_options *options);

static inline bool is_caller(const struct stop *stop)
{
    return pthread_equal(stop->caller, pthread_self());
}

static inline void stop_raise(struct stop *stop, sumopt_status status)
{
    atomic_store(&stop->status, (int)status);
}

static inline bool stop_is_raised(struct stop *stop)
{
    return atomic_load_explicit(&stop->status, memory_order_relaxed);
}

/* A user's term may take nanoseconds or minutes. So the terms between two polls double in number,
 * up to `most`, while they take under PACE_SECONDS. */
struct pace {
    int terms;
    double last;
};

static inline int pace_next(struct pace *pace, int most)
{
    static const double PACE_SECONDS = 1e-3;
    const double now = seconds_now();
    pace->terms = now - pace->last < PACE_SECONDS ? (int)min64(2 * (int64_t)pace->terms, most) : 1;
    pace->last = now;
    return pace->terms;
}

/* Only once it is raised. */
static inline sumopt_status stop_status(struct stop *stop)
{
    return (sumopt_status)atomic_load(&stop->status);
}
