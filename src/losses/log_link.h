/* What the losses with a log link share. Each is half the deviance of the mean exp(z), and is
 * written in  t = z - log y,  so that it does not cancel near its minimum. A value that overflows
 * is infinite, and a gradient stays finite.
 *
 * A loss's file includes this in place of smooth.h, and also defines `derivatives`. */
#pragma once

#define CURVATURE_AT(t, z, g) derivatives(t, z).second
#include "losses/loss.h"

struct derivatives {
    double first, second;
};

static inline struct derivatives derivatives(const struct term *t, double z);

#include "losses/smooth.h"

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = derivatives(t, *z).first;
}

/* Newton's method on  x - z + q (phi'(x) - old) = 0.  Far up an exponential it gains only one unit
 * a step, so it bisects whenever a step is not half the last. */
static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    static const double CLOSE = 1e-3; /* the last step is linear, and leaves the square of this */
    struct interval bracket = {dmin(*z, 0) - MAX_EXPONENT, dmax(*z, 0) + MAX_EXPONENT};
    double x = *z;
    for (double last = HUGE_VAL;;) {
        const struct derivatives d = derivatives(t, x);
        const double residual = x - *z + q * (d.first - *old);
        const double move = -residual / (1 + q * d.second);
        if (fabs(move) < CLOSE || !(bracket.high - bracket.low > CLOSE * dmax(1, fabs(x) * 1e-9))) {
            *g = d.first + (fabs(move) < CLOSE ? d.second * move : 0);
            return;
        }
        *(residual > 0 ? &bracket.high : &bracket.low) = x;
        const bool is_sound =
            fabs(move) < last / 2 && x + move > bracket.low && x + move < bracket.high;
        const double next = is_sound ? x + move : (bracket.low + bracket.high) / 2;
        last = fabs(next - x);
        x = next;
    }
}

/* m log m - y log y,  at  m = y + g >= 0. */
static inline double change_of_x_log_x(double y, double g)
{
    const double mean = dmax(0, g + y);
    const double near = g * inline_log(y) + mean * inline_log1p(dmax(-1, g / positive(y)));
    return g < y ? near : x_log_x(mean) - x_log_x(y);
}

static double log_of_mean(double mean)
{
    return inline_log(mean);
}

#define LOG_LINK_FUNCTIONS                                                                         \
    LOSS_FUNCTIONS, SMOOTH_LOSS_FUNCTIONS, .has_log_link = true, .dual_prox = dual_prox,           \
                                           .best_constant = log_of_mean
