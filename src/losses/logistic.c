/* phi(z) = log(1 + exp(-yz)).  With alpha = -yg in [0, 1],  phi*(g) is minus alpha's entropy. */
#include "losses/loss.h"

/* alpha as a function of the margin yz. */
static double miss(double margin)
{
    return 1 / (1 + exp(lesser(700, margin)));
}

static double value(const struct term *t, const double *z)
{
    const double margin = t->target * *z, tail = exp(-fabs(margin));
    /* log(1 + tail), with the rounding of the sum put back; log1p takes twice as long. */
    const double sum = 1 + tail;
    return greater(0, -margin) + log(sum) + (tail - (sum - 1)) / sum;
}

static void gradient(const struct term *t, const double *z, double *g)
{
    *g = -t->target * miss(t->target * *z);
}

/* Newton's method on  x - margin - q (miss(x) - old) = 0.  The function changes convexity only at
 * x = 0, so iterates held on the root's side of 0 converge monotonically. */
static double solve_exactly(double margin, double q, double old)
{
    const bool root_is_positive = margin + q * (0.5 - old) > 0;
    for (double x = margin;;) {
        x = root_is_positive ? greater(0, x) : lesser(0, x);
        const double alpha = miss(x), slope = alpha * (1 - alpha);
        const double move = (margin - x + q * (alpha - old)) / (1 + q * slope);
        if (!(fabs(move) > 0.02 + 1e-12 * fabs(x)))
            return alpha - slope * move;
        x += move;
    }
}

static void solve(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double y = t->target, margin = y * *z, before = -y * *old;
    /* One Newton step from z, written with a single division. It lands between `before` and
     * miss(margin), and is enough unless it moves the score far. */
    const double odds = exp(clamp(margin, -300, 300)), sum = 1 + odds;
    const double alpha = (sum + q * odds * before) / (sum * sum + q * odds);
    if (q <= 2 || q * fabs(alpha - before) < 0.1)
        *g = -y * alpha;
    else
        *g = -y * solve_exactly(margin, q, before);
}

static double conjugate(const struct term *t, const double *g)
{
    const double alpha = -t->target * *g;
    return x_log_x(alpha) + (alpha < 1e-8 ? -alpha : x_log_x(1 - alpha));
}

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    *out = fabs(*g) * (1 - fabs(*g)) * *v;
}

static void probabilities(int64_t outputs, const double *z, double *p)
{
    *p = miss(-*z);
}

const struct loss loss_logistic = {
    .name = "logistic",
    .classifies = true,
    .smoothness = 0.25,
    .value = value,
    .gradient = gradient,
    .solve = solve,
    .conjugate = conjugate,
    .hessian = hessian,
    .probabilities = probabilities,
};
