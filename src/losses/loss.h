/* A loss phi(z) of one row's scores. Scores and gradients are arrays of `outputs` numbers.
 *
 * A built-in loss is convex and never negative: the certificate takes 0 as a lower bound. */
#pragma once

#include "base/common.h"
#include "kernels/isa.h"

enum { LOSS_SCRATCH_VECTORS = 3 };

/* The relative error by which rounding may take a g past the edge of the conjugate's domain: that
 * of a sum over SUMOPT_MAX_CLASSES probabilities. */
#define DOMAIN_ROUNDING 1e-12

/* What all rows have in common. */
struct loss_parameters {
    int64_t outputs;
    double epsilon;
    const sumopt_sum *sum; /* the user's own, or NULL */
};

/* One row's loss. */
struct term {
    const struct loss_parameters *parameters;
    double *scratch; /* LOSS_SCRATCH_VECTORS * outputs, private to the worker */
    double target;   /* -1 or +1, a class number, a real target, or the number of a user's term */
};

/* The losses of a block of rows. */
struct terms {
    const struct loss_parameters *parameters;
    double *scratch;
    const double *targets;
    int count;
};

/* a(z) = offset + slope z.  With several outputs, piece k is  offset + slope (z_k - z_y). */
struct piece {
    double offset, slope;
};

enum { MAX_PIECES = 3 }; /* of a loss with one output */

struct loss {
    const char *name;
    bool classifies, has_output_per_class;
    bool is_quadratic;
    bool has_flat_parts; /* phi' is constant on some interval */
    double smoothness;   /* bounds phi''; 0 if phi is nonsmooth, or if no bound is known */

    double (*value)(const struct term *t, const double *z);
    void (*gradient)(const struct term *t, const double *z, double *g);
    /* The g with  g in dphi(z - q (g - old)),  which is the prox of phi*, with step 1/q, at
     * old + z/q. One Newton step may stand in for it where that is close. */
    void (*dual_prox)(const struct term *t, const double *z, double q, const double *old,
                      double *g);
    /* Smooth losses: out = phi'' v, at the scores where the gradient is g. With one output it must
     * not depend on the target. */
    void (*hessian)(const struct term *t, const double *g, const double *v, double *out);

    void (*values)(const struct terms *block, const double *z, double *out);
    void (*gradients)(const struct terms *block, const double *z, double *g);
    /* phi*(g), which is infinite outside its domain. NULL if unknown. */
    void (*conjugates)(const struct terms *block, const double *g, double *out);
    /* Losses with one output: moves each g to the nearest point of that domain. */
    void (*clip_to_domain)(const struct terms *block, double *g);

    /* Optional, for a loss that is the largest of some affine pieces or, if it is smooth, the sum
     * of the squares of the positive ones. There are `piece_count`, or one for each output. */
    int piece_count;
    void (*pieces)(const struct term *t, struct piece *pieces);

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

/* Updates an estimate of phi'' near z by the line search of SAG (Le Roux, Schmidt, Bach 2012),
 * lowering it at most `halvings` times. */
double loss_search_curvature(const struct loss *loss, const struct term *t, const double *z,
                             const double *g, double estimate, int halvings);

static inline double the_mean(double mean)
{
    return mean;
}

/* Keeps the q of an empty row from dividing zero by zero. */
static inline double positive(double q)
{
    return dmax(1e-200, q);
}
