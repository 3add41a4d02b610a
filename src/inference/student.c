#include "inference/student.h"

#include <float.h>

#include "base/common.h"

/* The regularized incomplete beta function at x = 1 - y, by its continued fraction (DLMF 8.17.22)
 * and Lentz's method. It converges quickly below x = (a + 1) / (a + b + 2). */
static double incomplete_beta(double x, double y, double a, double b)
{
    double fraction = 1, c = 1, d = 0;
    for (int64_t k = 1; fabs(c * d - 1) > 4 * DBL_EPSILON; k++) {
        const double m = floor((double)k / 2), n = (double)k;
        const double term =
            x * (k % 2 ? -(a + m) * (a + b + m) : m * (b - m)) / ((a + n - 1) * (a + n));
        d = 1 / (1 + term * d + TINY);
        c = 1 + term / c + TINY;
        fraction *= c * d;
    }
    int sign; /* lgamma would keep it in a global */
    const double log_beta = lgamma_r(a, &sign) + lgamma_r(b, &sign) - lgamma_r(a + b, &sign);
    return exp(a * log(x) + b * log(y) - log_beta) / (a * fraction);
}

double student_tails(double t, double freedom)
{
    if (isinf(freedom) || !isfinite(t * t))
        return erfc(fabs(t) / sqrt(2));
    const double x = freedom / (freedom + t * t), y = t * t / (freedom + t * t), a = freedom / 2;
    return x < (a + 1) / (a + 2.5) ? incomplete_beta(x, y, a, 0.5)
                                   : 1 - incomplete_beta(y, x, 0.5, a);
}

double student_quantile(double tails, double freedom)
{
    struct interval t = {0, 1};
    while (student_tails(t.high, freedom) > tails)
        t = (struct interval){t.high, 2 * t.high};
    for (int bit = 0; bit < DBL_MANT_DIG; bit++) {
        const double middle = (t.low + t.high) / 2;
        *(student_tails(middle, freedom) > tails ? &t.low : &t.high) = middle;
    }
    return t.high;
}
