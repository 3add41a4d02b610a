/* phi(z) = log(1 + exp(-yz)).  With alpha = -yg in [0, 1],  phi*(g) is minus alpha's entropy. */
#include "losses/smooth.h"

/* alpha = 1 / (1 + exp(yz)), as a function of the margin yz. */
ALWAYS_INLINE double alpha_at(double margin)
{
    return 1 / (1 + bounded_exp(margin));
}

static inline double value(const struct term *t, const double *z)
{
    const double margin = t->target * *z;
    return dmax(0, -margin) + inline_log1p(inline_exp(-dmin(MAX_EXPONENT, fabs(margin))));
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = -t->target * alpha_at(t->target * *z);
}

/* Newton's method on  x - margin - q (alpha_at(x) - old) = 0.  The function changes convexity only
 * at x = 0, so from the second on, iterates held on the root's side of 0 move away from it. A move
 * back comes from rounding, and could repeat for ever. */
static __attribute__((noinline)) double dual_prox_by_newton(double margin, double q, double old)
{
    const double side = margin + q * (0.5 - old) > 0 ? 1 : -1;
    double x = margin;
    for (bool is_first = true;; is_first = false) {
        x = side * dmax(0, side * x);
        const double alpha = alpha_at(x), slope = alpha * (1 - alpha);
        const double move = (margin - x + q * (alpha - old)) / (1 + q * slope);
        if (!((is_first ? fabs(move) : side * move) > 0.02 + 1e-12 * fabs(x)))
            return alpha - slope * move;
        x += move;
    }
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double y = t->target, margin = y * *z, before = -y * *old;
    /* One Newton step from z, written with a single division. It lands between `before` and
     * alpha_at(margin), and is enough unless it moves the score far. */
    const double odds = inline_exp(clamp(margin, -300, 300)), sum = 1 + odds;
    const double alpha = (sum + q * odds * before) / (sum * sum + q * odds);
    if (q <= 2 || q * fabs(alpha - before) < 0.1)
        *g = -y * alpha;
    else
        *g = -y * dual_prox_by_newton(margin, q, before);
}

static inline struct interval dual_domain(const struct term *t)
{
    return classifier_domain(t, 1);
}

static inline double conjugate(const struct term *t, const double *g)
{
    const double alpha = -t->target * *g;
    return x_log_x(alpha) + (1 - alpha) * inline_log1p(-dmin(1, alpha));
}

static inline double curvature(const struct term *t, double g)
{
    return fabs(g) * (1 - fabs(g));
}

static double log_odds(double mean)
{
    return 2 * atanh(clamp(mean, -1 + 1e-12, 1 - 1e-12));
}

static void probabilities(int64_t outputs, const double *z, double *p)
{
    *p = alpha_at(-*z);
}

const struct loss ISA_NAME(loss_logistic) = {
    .name = "logistic",
    .classifies = true,
    .smoothness = 0.25,
    LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .best_constant = log_odds,
    SMOOTH_LOSS_FUNCTIONS,
    .probabilities = probabilities,
};
