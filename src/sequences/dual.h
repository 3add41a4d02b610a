/* Dual coordinate ascent on  sum_i loss_i(w) + l1 |w|_1 + (l2/2) |w|^2 + proximal term.
 *
 * A_i maps the weights to the scores of sequence i. Any distribution of its labels, with marginals
 * less the true labels' counts g_i and with entropy at least H_i, gives the lower bound
 *
 *   loss_i(w) >= H_i + g_i . A_i w,
 *
 * which is tight at the model's own distribution. The table keeps one for each sequence. With the
 * proximal term  sum_j (kappa_j/2) (w_j - centre_j)^2,  the sum of these bounds is least at
 *
 *   w_j = soft_threshold(u_j, l1) / (l2 + kappa_j),    u = kappa centre - sum_i A_i' g_i.
 *
 * A step mixes the model's distribution into the table's, by the fraction that raises that least
 * value most. Entropy is concave, so H_i may be mixed in the same way. */
#pragma once

#include "kernels/elementary.h"
#include "sequences/corpus.h"

/* What the table has for a sequence, beside g_i. */
struct bound {
    double entropy;
    double loss, gap; /* when it was last visited: the loss, and its distance to the bound */
};

/* What a worker takes its steps on. */
struct lane {
    double *u;
    double *start;     /* lockfree: u when it was loaded */
    double *room;      /* for a chain */
    double *direction; /* a step's change of u: of two rows at least, and all in the reference */
};

struct dual {
    const struct corpus *corpus;
    struct workers *workers;
    const struct dual_kernels *kernels;
    double l1, l2;    /* for the sum of the losses, not their mean */
    double stiffness; /* kappa_j over the norm of weight j */
    double sigma;     /* a worker counts its own change of u so many times */

    double *table; /* g_i, from corpus_cells(i) on */
    struct bound *bounds;
    double *u; /* NaN at a vacant place, where no step can then make a weight */
    struct lane *lanes;
};

/* Each takes a sequence that is not empty. */
struct dual_kernels {
    void (*step)(const struct dual *d, const struct lane *lane, int64_t i);
    /* Returns loss_i at the model that u stands for. */
    double (*loss)(const struct dual *d, const double *u, double *room, int64_t i);
    /* sum += A_i' g_i */
    void (*add_gradient)(const struct dual *d, int64_t i, double *sum);
};

DECLARE_PER_ISA(const struct dual_kernels, dual_kernels);
extern const struct dual_kernels dual_kernels_reference;

/* About what a solve allocates. */
double dual_bytes(const struct corpus *corpus, int workers);
/* Starts at w = 0, with all certainty on the true labels. False if memory is short. */
bool dual_open(struct dual *d, const struct corpus *corpus, struct workers *workers,
               const sumopt_report *plan, struct pool *pool);

/* x or 0. Compilers would branch, on conditions that follow no pattern. */
ALWAYS_INLINE double kept_if(bool condition, double x)
{
    return from_bits(bits_of(x) & -(uint64_t)condition);
}

/* 1 / (l2 + kappa_j) */
ALWAYS_INLINE double dual_inverse(const struct dual *d, float norm)
{
    return 1 / (d->l2 + TINY + d->stiffness * (double)norm);
}

ALWAYS_INLINE double dual_weight(const struct dual *d, double u, double inverse)
{
    return copysign(dmax(fabs(u), d->l1) - d->l1, u) * inverse;
}

/* What u adds to the curvature of a step that moves it by up to `change`: nothing if w stays 0. */
ALWAYS_INLINE double dual_curvature(const struct dual *d, double u, double inverse, double change)
{
    const double moved = d->sigma * change, curvature = moved * change * inverse;
    return kept_if(dmax(fabs(u), fabs(u + moved)) > d->l1, curvature);
}

/* The s in [0, 1] that maximizes  s gap - (s^2/2) curvature. */
static inline double dual_fraction(double gap, double curvature)
{
    return gap >= curvature ? 1 : gap / curvature;
}

static inline double *dual_gradient(const struct dual *d, int64_t i)
{
    return d->table + corpus_cells(d->corpus, i);
}

static inline struct chain dual_chain(const struct dual *d, double *room, int64_t i)
{
    struct chain c = chain_in(room, d->corpus->labels, sequence_length(d->corpus->data, i));
    c.wanted = dual_gradient(d, i);
    return c;
}

static inline const int32_t *dual_labels(const struct dual *d, int64_t i)
{
    return d->corpus->data->labels + d->corpus->data->starts[i];
}
