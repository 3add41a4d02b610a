#include "problem/envelope.h"

/* psi'' is a difference quotient over this fraction of the width of the envelope's curved part. */
static const double DIFFERENCE_STEP = 1e-4;

/* With one output, from b->c = the multipliers. */
static void find_curvatures(const struct pass_block *b, double q)
{
    const double difference = DIFFERENCE_STEP * q, *z = b->z, *g = b->g;
    double nearby[MAX_BLOCK] = {0}, nearby_g[MAX_BLOCK], *c = b->c;
    const int count = b->terms.count;
#pragma omp simd
    for (int i = 0; i < count; i++)
        nearby[i] = z[i] + difference;
    b->problem->loss->dual_proxes(&b->terms, nearby, q, c, nearby_g);
#pragma omp simd
    for (int i = 0; i < count; i++)
        c[i] = (nearby_g[i] - g[i]) * (1 / difference);
}

/* With several, psi' is a projection on the simplex, which moves only what is above 0. */
static void find_supports(const struct pass_block *b, double q)
{
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        for (int64_t k = 0; k < outputs; k++)
            b->c[i * outputs + k] =
                probability_of(&term, b->g + i * outputs, k) > DOMAIN_ROUNDING ? 1 / q : 0;
    }
}

/* Returns the envelope's weighted sum, given the loss's. */
static double smooth(const struct envelope *envelope, const struct pass_block *b, double loss)
{
    const struct loss *phi = b->problem->loss;
    const int64_t outputs = b->problem->outputs, count = b->terms.count;
    const double q = envelope->smoothing, *z = b->z, *g = b->g, *old = b->c;
    double conjugates[MAX_BLOCK], products = 0, distance = 0;
    block_read(b, envelope->multipliers, b->c);
    phi->dual_proxes(&b->terms, z, q, old, b->g);
    phi->conjugates(&b->terms, g, conjugates);
    for (int64_t k = 0; k < outputs; k++) {
#pragma omp simd reduction(+ : products, distance)
        for (int64_t i = 0; i < count; i++) {
            products += b->weights[i] * g[i * outputs + k] * z[i * outputs + k];
            distance += b->weights[i] * square(g[i * outputs + k] - old[i * outputs + k]);
        }
    }
    const double tangent = products - block_weighted_sum(b, conjugates);
    b->sums[ENVELOPE_LOSS_GAP] += loss - tangent;
    return tangent - q / 2 * distance;
}

void envelope_curvatures(const struct envelope *envelope, const struct pass_block *b)
{
    const struct loss *phi = b->problem->loss;
    const int64_t outputs = b->problem->outputs;
    if (envelope->multipliers) {
        (outputs == 1 ? find_curvatures : find_supports)(b, envelope->smoothing);
        return;
    }
    if (outputs == 1) {
        phi->curvatures(&b->terms, b->z, b->g, b->c);
        return;
    }
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        for (int64_t k = 0; k < outputs; k++)
            b->c[i * outputs + k] = dmax(0, probability_of(&term, b->g + i * outputs, k));
    }
}

void envelope_evaluate(const struct envelope *envelope, const struct pass_block *b)
{
    const double loss = block_loss(b, b->z);
    b->sums[ENVELOPE_LOSS] += loss;
    if (!envelope->multipliers)
        b->problem->loss->gradients(&b->terms, b->z, b->g);
    b->sums[ENVELOPE_SMOOTHED_LOSS] += envelope->multipliers ? smooth(envelope, b, loss) : loss;
}
