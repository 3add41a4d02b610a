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
    double *direction; /* a step's change of u */
};

struct dual {
    const struct corpus *corpus;
    struct workers *workers;
    const struct dual_kernels *kernels;
    double l1, l2; /* for the sum of the losses, not their mean */

    double *table; /* g_i, from corpus_cells(i) on */
    struct bound *bounds;
    double *u;
    double *inverse; /* 1 / (l2 + kappa_j), and 0 at a vacant place */
    float *sigma;    /* a worker counts its own change of u_j so many times */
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

ALWAYS_INLINE double dual_weight(const struct dual *d, const double *u, int64_t j)
{
    return soft_threshold(u[j], d->l1) * d->inverse[j];
}

/* What u_j adds to the curvature of a step that moves it by up to `change`: nothing if w_j stays 0.
 */
ALWAYS_INLINE double dual_curvature(const struct dual *d, const double *u, int64_t j, double change)
{
    const double moved = (double)d->sigma[j] * change, curvature = moved * change * d->inverse[j];
    return dmax(fabs(u[j]), fabs(u[j] + moved)) > d->l1 ? curvature : 0;
}

/* The s in [0, 1] that maximizes  s gap - (s^2/2) curvature. */
static inline double dual_fraction(double gap, double curvature)
{
    return gap >= curvature ? 1 : gap / curvature;
}

static inline struct chain dual_chain(const struct dual *d, double *room, int64_t i)
{
    return chain_in(room, d->corpus->labels, sequence_length(d->corpus->data, i));
}

static inline const int32_t *dual_labels(const struct dual *d, int64_t i)
{
    return d->corpus->data->labels + d->corpus->data->starts[i];
}

static inline double *dual_gradient(const struct dual *d, int64_t i)
{
    return d->table + corpus_cells(d->corpus, i);
}
