/* The forms of a loss that full passes use. A loss's file includes this, defines `value`,
 * `gradient` and `conjugate`, and puts FORMS in its descriptor. */
#pragma once

#include "kernels/elementary.h"
#include "losses/loss.h"

static inline double value(const struct term *t, const double *z);
static inline void gradient(const struct term *t, const double *z, double *g);
static inline double conjugate(const struct term *t, const double *g);

/* With one output, rows are independent and the loop vectorizes. With more, they share scratch. */
#ifdef HAS_MANY_OUTPUTS
#define EACH_TERM(block, i) for (int64_t i = 0, outputs = problem.outputs; i < (block)->count; i++)
#else
#define EACH_TERM(block, i) for (int64_t i = 0, outputs = 1, count = (block)->count; i < count; i++)
#endif

static __attribute__((flatten)) void values(const struct terms *block, const double *restrict z,
                                            double *restrict out)
{
    const struct problem problem = *block->problem;
    EACH_TERM (block, i)
        out[i] =
            value(&(struct term){&problem, block->scratch, block->targets[i]}, z + i * outputs);
}

static __attribute__((flatten)) void gradients(const struct terms *block, const double *restrict z,
                                               double *restrict g)
{
    const struct problem problem = *block->problem;
    EACH_TERM (block, i)
        gradient(&(struct term){&problem, block->scratch, block->targets[i]}, z + i * outputs,
                 g + i * outputs);
}

static __attribute__((flatten)) void conjugates(const struct terms *block, const double *restrict g,
                                                double *restrict out)
{
    const struct problem problem = *block->problem;
    EACH_TERM (block, i)
        out[i] =
            conjugate(&(struct term){&problem, block->scratch, block->targets[i]}, g + i * outputs);
}

#define FORMS                                                                                      \
    .value = value, .gradient = gradient, .values = values, .gradients = gradients,                \
    .conjugates = conjugates
