/* The forms of a loss that full passes use. A loss's file includes this, defines `value`,
 * `gradient`, `conjugate` and `dual_domain`, and puts LOSS_FUNCTIONS in its descriptor. A loss with
 * several outputs includes simplex.h first, which has its domain. */
#pragma once

#include "kernels/elementary.h"
#include "losses/loss.h"

static inline double value(const struct term *t, const double *z);
static inline void gradient(const struct term *t, const double *z, double *g);
/* Need only be right within the domain. */
static inline double conjugate(const struct term *t, const double *g);

/* With one output, rows are independent and the loop vectorizes. With more, they share scratch. */
#ifdef HAS_MANY_OUTPUTS
#define EACH_TERM(block, i)                                                                        \
    for (int64_t i = 0, outputs = parameters.outputs; i < (block)->count; i++)
#else
#define EACH_TERM(block, i) for (int64_t i = 0, outputs = 1, count = (block)->count; i < count; i++)
#endif
#define TERM(block, i) (&(struct term){&parameters, (block)->scratch, (block)->targets[i]})

#ifndef HAS_MANY_OUTPUTS
/* Where phi* is finite. It contains 0. */
static inline struct interval dual_domain(const struct term *t);

/* The g with -yg in [0, limit]. */
static inline struct interval classifier_domain(const struct term *t, double limit)
{
    return (struct interval){t->target > 0 ? -limit : 0, t->target > 0 ? 0 : limit};
}

static inline bool is_in_domain(const struct term *t, const double *g)
{
    const struct interval domain = dual_domain(t);
    return (*g >= domain.low * (1 + DOMAIN_ROUNDING)) & (*g <= domain.high * (1 + DOMAIN_ROUNDING));
}

static inline void clip(const struct term *t, double *g)
{
    const struct interval domain = dual_domain(t);
    *g = clamp(*g, domain.low, domain.high);
}
#endif

static FLATTEN void clip_to_domain(const struct terms *block, double *restrict g)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        clip(TERM(block, i), g + i * outputs);
}

static FLATTEN void values(const struct terms *block, const double *restrict z,
                           double *restrict out)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        out[i] = value(TERM(block, i), z + i * outputs);
}

static FLATTEN void gradients(const struct terms *block, const double *restrict z,
                              double *restrict g)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        gradient(TERM(block, i), z + i * outputs, g + i * outputs);
}

static FLATTEN void conjugates(const struct terms *block, const double *restrict g,
                               double *restrict out)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        out[i] = conjugate(TERM(block, i), g + i * outputs);
    EACH_TERM (block, i)
        out[i] = is_in_domain(TERM(block, i), g + i * outputs) ? out[i] : HUGE_VAL;
}

#define LOSS_FUNCTIONS                                                                             \
    .value = value, .gradient = gradient, .values = values, .gradients = gradients,                \
    .conjugates = conjugates, .clip_to_domain = clip_to_domain
