/* Poisson regression, as a sum of your own:  f_i(w) = exp(z) - count_i z,  z = w_0 + w_1 time_i.
 *
 *   cc own_sum.c $(pkg-config --cflags --libs sumopt) -lm */
#include <math.h>
#include <stdio.h>
#include <sumopt.h>

static const double times[] = {-1, -0.5, 0, 0.5, 1}, counts[] = {1, 2, 4, 8, 16};

static double value(void *context, int64_t i, const double *w)
{
    const double z = w[0] + w[1] * times[i];
    return exp(z) - counts[i] * z;
}

static void gradient(void *context, int64_t i, const double *w, double *g)
{
    g[0] = exp(w[0] + w[1] * times[i]) - counts[i];
    g[1] = g[0] * times[i];
}

int main(void)
{
    sumopt_sum sum = sumopt_default_sum();
    sum.terms = 5;
    sum.dimension = 2;
    sum.value = value;
    sum.gradient = gradient;

    double w[2] = {0, 0};
    sumopt_error error;
    if (sumopt_minimize(&sum, NULL, w, NULL, &error)) {
        fprintf(stderr, "%s\n", error.message);
        return 1;
    }
    printf("count = %.2f * %.2f^time\n", exp(w[0]), exp(w[1]));
    return 0;
}
