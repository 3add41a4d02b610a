/* A loss phi(z) of one row's scores. Scores and gradients are arrays of `outputs` numbers.
 *
 * A built-in loss is convex and never negative: the certificate takes 0 as a lower bound. */
#pragma once

#include "base/common.h"
#include "kernels/isa.h"

enum { LOSS_SCRATCH_VECTORS = 3 };
enum { MAX_BLOCK = 64 }; /* rows */

/* The relative error by which rounding may take a g past the edge of the conjugate's domain: that
 * of a sum over SUMOPT_MAX_CLASSES probabilities. */
#define DOMAIN_ROUNDING 1e-12

/* For loss_with_offsets: the loss itself, and each row's target and offset. */
struct offsets {
    const struct loss *loss;
    const double *targets, *values;
};

/* A row's loss and its derivatives at one score. */
struct expansion {
    double score, value, slope, curvature;
};

/* A tangent of that loss at another score, and how far below the value it passes at this one. */
struct tangent {
    double slope, distance;
};

/* For loss_quadratic_model: all that is known of a user's own loss. */
struct expansions {
    const struct expansion *rows;
    double damping, least; /* see model_curvature */
    double constant;       /* of every row's model */
    /* NULL, but within a proof: for each row, one of a lower slope and one of a higher. */
    const struct tangent (*tangents)[2];
};

/* Positive even where the loss is straight: the model's minimum is within 1 / damping. */
static inline double model_curvature(const struct expansions *all, const struct expansion *row)
{
    return dmax(dmax(all->least, all->damping * fabs(row->slope)), row->curvature);
}

/* What all rows have in common. */
struct loss_parameters {
    int64_t outputs;       /* under sparse terms, the most coordinates of one */
    double constant;       /* the loss's epsilon, power, delta, quantile or theta */
    const sumopt_sum *sum; /* the user's own, or NULL */
    struct offsets offsets;
    const struct expansions *expansions; /* or NULL */
};

/* One row's loss. */
struct term {
    const struct loss_parameters *parameters;
    double *scratch; /* LOSS_SCRATCH_VECTORS * outputs, private to the worker */
    double target;   /* -1 or +1, a class number, a real target, or the number of a user's term */
};

/* Its scores. Those of a sparse term are its coordinates. */
static inline int64_t term_outputs(const struct term *t)
{
    const sumopt_sum *sum = t->parameters->sum;
    const int64_t *offsets = sum ? sum->support_offsets : NULL,
                  i = offsets ? (int64_t)t->target : 0;
    return offsets ? offsets[i + 1] - offsets[i] : t->parameters->outputs;
}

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
    bool has_log_link, needs_positive_targets; /* under a log link, no target is negative */
    bool has_flat_parts;                       /* phi' is constant on some interval */
    double smoothness; /* bounds phi''; 0 if phi is nonsmooth, or if no bound is known */

    double (*value)(const struct term *t, const double *z);
    void (*gradient)(const struct term *t, const double *z, double *g);
    /* The g with  g in dphi(z - q (g - old)),  which is the prox of phi*, with step 1/q, at
     * old + z/q. One Newton step may stand in for it where that is close. */
    void (*dual_prox)(const struct term *t, const double *z, double q, const double *old,
                      double *g);
    /* Smooth losses: out = phi'' v, at the scores where the gradient is g. */
    void (*hessian)(const struct term *t, const double *g, const double *v, double *out);

    void (*values)(const struct terms *block, const double *z, double *out);
    void (*gradients)(const struct terms *block, const double *z, double *g);
    /* Nonsmooth losses: dual_prox, with one q for all. */
    void (*dual_proxes)(const struct terms *block, const double *z, double q, const double *old,
                        double *g);
    /* Smooth losses with one output: phi'' at z, where the gradient is g. */
    void (*curvatures)(const struct terms *block, const double *z, const double *g, double *out);
    /* phi*(g), which is infinite outside its domain. NULL if unknown. */
    void (*conjugates)(const struct terms *block, const double *g, double *out);
    /* Moves each g into that domain: with one output, to its nearest point. */
    void (*clip_to_domain)(const struct terms *block, double *g);

    /* Optional, for a loss that is the largest of some affine pieces or, if it is smooth, the sum
     * of the squares of the positive ones. There are `piece_count`, or one for each output. */
    int piece_count;
    void (*pieces)(const struct term *t, struct piece *pieces);
    /* Optional: a smooth loss is instead  max sum_k m_k a_k - (smoothing/2) m_k^2  over the
     * simplex, up to a constant. */
    double (*smoothing)(const struct loss_parameters *parameters);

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
DECLARE_PER_ISA(const struct loss, loss_poisson);
DECLARE_PER_ISA(const struct loss, loss_gamma);
DECLARE_PER_ISA(const struct loss, loss_tweedie);
DECLARE_PER_ISA(const struct loss, loss_huber);
DECLARE_PER_ISA(const struct loss, loss_quantile);
DECLARE_PER_ISA(const struct loss, loss_negative_binomial);
extern const struct loss loss_user_sum;
/* The same for a block of one sparse term, which is evaluated already: its scratch holds the
 * gradient, and then the value. */
extern const struct loss loss_sparse_terms;
/* Stands in for a user's own loss. Its targets are row numbers, and a copy sets its smoothness. */
extern const struct loss loss_quadratic_model;

/* The same loss of a score plus an offset. Its targets are row numbers: see struct offsets. */
struct loss loss_with_offsets(const struct loss *plain);

static inline bool is_label_of(const struct loss *loss, double label)
{
    return loss->needs_positive_targets ? label > 0 : !loss->has_log_link || label >= 0;
}

/* Whether a row's loss has no minimum, but falls for as long as its score grows in size. */
static inline bool falls_for_ever(const struct loss *loss, double target)
{
    return loss->probabilities || (loss->has_log_link && target == 0);
}

/* Whether a built-in loss depends on z - y alone. */
static inline bool is_of_residual(const struct loss *loss)
{
    return !loss->classifies && !loss->has_log_link;
}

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

/* Of a smooth loss: phi'' along its gradient g, which is where a method's steps go. */
double loss_curvature(const struct loss *loss, const struct term *t, const double *g);

/* The gradient of a multiclass loss is a distribution over the classes minus the true class. */
static inline int64_t true_class(const struct term *t)
{
    return (int64_t)t->target;
}

static inline double probability_of(const struct term *t, const double *g, int64_t k)
{
    return g[k] + (k == true_class(t));
}

/* Turns a distribution into a gradient. Summing the others keeps a tiny gradient accurate. */
static inline void subtract_true_class(const struct term *t, double *p)
{
    double others = p[true_class(t)] = 0;
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        others += p[k];
    p[true_class(t)] = -others;
}

static inline double the_mean(double mean)
{
    return mean;
}

/* Keeps the q of an empty row from dividing zero by zero. */
static inline double positive(double q)
{
    return dmax(1e-200, q);
}
