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

/* Only once it is raised. */
static inline sumopt_status stop_status(struct stop *stop)
{
    return (sumopt_status)atomic_load(&stop->status);
}
