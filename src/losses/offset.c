/* phi(z + o), for a loss with one output and an offset o for each row. Its conjugate is
 * phi*(g) - o g.  A term's target is the number of its row. */
#include "losses/loss.h"

static double offset_of(const struct term *t)
{
    return t->parameters->offsets.values[(int64_t)t->target];
}

static struct term plain_term(const struct term *t)
{
    return (struct term){t->parameters, t->scratch,
                         t->parameters->offsets.targets[(int64_t)t->target]};
}

#define PLAIN(t) ((t)->parameters->offsets.loss)

static double value(const struct term *t, const double *z)
{
    const struct term plain = plain_term(t);
    return PLAIN(t)->value(&plain, &(double){*z + offset_of(t)});
}

static void gradient(const struct term *t, const double *z, double *g)
{
    const struct term plain = plain_term(t);
    PLAIN(t)->gradient(&plain, &(double){*z + offset_of(t)}, g);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const struct term plain = plain_term(t);
    PLAIN(t)->dual_prox(&plain, &(double){*z + offset_of(t)}, q, old, g);
}

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    const struct term plain = plain_term(t);
    PLAIN(t)->hessian(&plain, g, v, out);
}

static void pieces(const struct term *t, struct piece *out)
{
    const struct term plain = plain_term(t);
    PLAIN(t)->pieces(&plain, out);
    for (int k = 0; k < PLAIN(t)->piece_count; k++)
        out[k].offset += out[k].slope * offset_of(t);
}

struct shifted {
    struct terms terms;
    double targets[MAX_BLOCK], z[MAX_BLOCK];
};

/* `z` may be NULL, for zeros. */
static void shift(const struct terms *block, const double *z, struct shifted *out)
{
    const struct offsets *offsets = &block->parameters->offsets;
    out->terms = (struct terms){block->parameters, block->scratch, out->targets, block->count};
    for (int i = 0; i < block->count; i++) {
        const int64_t row = (int64_t)block->targets[i];
        out->targets[i] = offsets->targets[row];
        out->z[i] = offsets->values[row] + (z ? z[i] : 0);
    }
}

static void values(const struct terms *block, const double *z, double *out)
{
    struct shifted s;
    shift(block, z, &s);
    PLAIN(block)->values(&s.terms, s.z, out);
}

static void gradients(const struct terms *block, const double *z, double *g)
{
    struct shifted s;
    shift(block, z, &s);
    PLAIN(block)->gradients(&s.terms, s.z, g);
}

static void dual_proxes(const struct terms *block, const double *z, double q, const double *old,
                        double *g)
{
    struct shifted s;
    shift(block, z, &s);
    PLAIN(block)->dual_proxes(&s.terms, s.z, q, old, g);
}

static void curvatures(const struct terms *block, const double *z, const double *g, double *out)
{
    struct shifted s;
    shift(block, z, &s);
    PLAIN(block)->curvatures(&s.terms, s.z, g, out);
}

static void conjugates(const struct terms *block, const double *g, double *out)
{
    struct shifted s;
    shift(block, NULL, &s);
    PLAIN(block)->conjugates(&s.terms, g, out);
    for (int i = 0; i < s.terms.count; i++)
        out[i] -= s.z[i] * g[i];
}

static void clip_to_domain(const struct terms *block, double *g)
{
    struct shifted s;
    shift(block, NULL, &s);
    PLAIN(block)->clip_to_domain(&s.terms, g);
}

struct loss loss_with_offsets(const struct loss *plain)
{
    struct loss loss = *plain;
    loss.value = value;
    loss.gradient = gradient;
    loss.dual_prox = dual_prox;
    loss.hessian = plain->hessian ? hessian : NULL;
    loss.values = values;
    loss.gradients = gradients;
    loss.dual_proxes = plain->dual_proxes ? dual_proxes : NULL;
    loss.curvatures = plain->curvatures ? curvatures : NULL;
    loss.conjugates = conjugates;
    loss.clip_to_domain = clip_to_domain;
    loss.pieces = plain->pieces ? pieces : NULL;
    return loss;
}
