/* A loss phi(z) of one row's scores. Scores and gradients are arrays of `outputs` numbers. */
#pragma once

#include "base/problem.h"
#include "kernels/isa.h"

enum { LOSS_SCRATCH_VECTORS = 3 };

struct term {
    const struct problem *problem;
    double *scratch; /* LOSS_SCRATCH_VECTORS * outputs, private to the worker */
    double target;   /* -1 or +1, a class number, a real target, or the number of a user's term */
};

/* The terms of a block of rows. */
struct terms {
    const struct problem *problem;
    double *scratch;
    const double *targets;
    int count;
};

struct loss {
    const char *name;
    bool classifies, has_output_per_class;
    bool is_quadratic;
    bool has_flat_parts; /* rows can settle: their gradient stops changing */
    double smoothness;   /* bounds phi''; 0 if phi has kinks, or if no bound is known */
    double steepest;     /* smooth binary classifiers: phi* is finite for -yg in [0, steepest] */

    double (*value)(const struct term *t, const double *z);
    void (*gradient)(const struct term *t, const double *z, double *g);
    /* The g with  g in dphi(z - q (g - old)). */
    void (*solve)(const struct term *t, const double *z, double q, const double *old, double *g);
    /* Smooth losses: out = phi'' v, at the scores where the gradient is g. With one output it must
     * not depend on the target. */
    void (*hessian)(const struct term *t, const double *g, const double *v, double *out);
    void (*values)(const struct terms *block, const double *z, double *out);
    void (*gradients)(const struct terms *block, const double *z, double *g);
    /* phi*(g), for a g from `gradient` or `solve`, or one scaled towards 0. NULL if unknown. */
    void (*conjugates)(const struct terms *block, const double *g, double *out);
    /* Optional: a good intercept to start from, given the mean target. */
    double (*best_constant)(double mean);
    /* Optional: one probability per output. */
    void (*probabilities)(int64_t outputs, const double *z, double *p);
};

DECLARE_PER_ISA(const struct loss, loss_logistic);
DECLARE_PER_ISA(const struct loss, loss_hinge);
DECLARE_PER_ISA(const struct loss, loss_squared_hinge);
DECLARE_PER_ISA(const struct loss, loss_squared);
DECLARE_PER_ISA(const struct loss, loss_epsilon_insensitive);
DECLARE_PER_ISA(const struct loss, loss_squared_epsilon_insensitive);
DECLARE_PER_ISA(const struct loss, loss_multinomial);
DECLARE_PER_ISA(const struct loss, loss_crammer_singer);
extern const struct loss loss_user_sum;

/* NULL for an unknown number. */
const struct loss *loss_for_isa(int number, sumopt_isa isa);

static inline const struct loss *loss_find(int number)
{
    return loss_for_isa(number, SUMOPT_ISA_PORTABLE);
}

/* Updates an estimate of phi'' near z by line search, lowering it at most `halvings` times. */
double loss_search_curvature(const struct term *t, const double *z, const double *g,
                             double estimate, int halvings);

static inline double the_mean(double mean)
{
    return mean;
}

/* Keeps the q of an empty row from dividing zero by zero. */
static inline double positive(double q)
{
    return greater(1e-200, q);
}
