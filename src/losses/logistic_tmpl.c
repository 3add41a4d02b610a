/* phi(z) = log(1 + exp(-yz)).  With alpha = -yg in [0, 1],  phi*(g) is minus alpha's entropy. */
#include "losses/blocks.h"

/* alpha as a function of the margin yz. */
ALWAYS_INLINE double miss(double margin)
{
    return 1 / (1 + inline_exp(clamp(margin, -700, 700)));
}

static inline double value(const struct term *t, const double *z)
{
    const double margin = t->target * *z;
    return greater(0, -margin) + inline_log1p(inline_exp(-lesser(700, fabs(margin))));
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = -t->target * miss(t->target * *z);
}

/* Newton's method on  x - margin - q (miss(x) - old) = 0.  The function changes convexity only at
 * x = 0, so from the second on, iterates held on the root's side of 0 move away from it. A move
 * back comes from rounding, and could repeat for ever. */
static __attribute__((noinline)) double solve_exactly(double margin, double q, double old)
{
    const double side = margin + q * (0.5 - old) > 0 ? 1 : -1;
    double x = margin;
    for (bool is_first = true;; is_first = false) {
        x = side * greater(0, side * x);
        const double alpha = miss(x), slope = alpha * (1 - alpha);
        const double move = (margin - x + q * (alpha - old)) / (1 + q * slope);
        if (!((is_first ? fabs(move) : side * move) > 0.02 + 1e-12 * fabs(x)))
            return alpha - slope * move;
        x += move;
    }
}

static void solve(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double y = t->target, margin = y * *z, before = -y * *old;
    /* One Newton step from z, written with a single division. It lands between `before` and
     * miss(margin), and is enough unless it moves the score far. */
    const double odds = inline_exp(clamp(margin, -300, 300)), sum = 1 + odds;
    const double alpha = (sum + q * odds * before) / (sum * sum + q * odds);
    if (q <= 2 || q * fabs(alpha - before) < 0.1)
        *g = -y * alpha;
    else
        *g = -y * solve_exactly(margin, q, before);
}

static inline double conjugate(const struct term *t, const double *g)
{
    const double alpha = -t->target * *g;
    return x_log_x(alpha) + (1 - alpha) * inline_log1p(-lesser(1, alpha));
}

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    *out = fabs(*g) * (1 - fabs(*g)) * *v;
}

static double log_odds(double mean)
{
    return 2 * atanh(clamp(mean, -1 + 1e-12, 1 - 1e-12));
}

static void probabilities(int64_t outputs, const double *z, double *p)
{
    *p = miss(-*z);
}

const struct loss ISA_NAME(loss_logistic) = {
    .name = "logistic",
    .classifies = true,
    .smoothness = 0.25,
    .steepest = 1,
    FORMS,
    .solve = solve,
    .best_constant = log_odds,
    .hessian = hessian,
    .probabilities = probabilities,
};
