/* Doubles that several workers read and add to at once. */
#pragma once

#include <stdatomic.h>

static inline double peek(double *shared)
{
    return atomic_load_explicit((_Atomic double *)shared, memory_order_relaxed);
}

static inline void atomic_add(double *shared, double change)
{
    _Atomic double *word = (_Atomic double *)shared;
    double seen = atomic_load_explicit(word, memory_order_relaxed);
    while (!atomic_compare_exchange_weak_explicit(word, &seen, seen + change, memory_order_relaxed,
                                                  memory_order_relaxed))
        continue;
}
