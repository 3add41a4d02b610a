#include "problem/envelope.h"

/* psi'' is a difference quotient over DIFFERENCE_STEP of the width of the envelope's curved part.
 */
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

void block_probabilities(const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        for (int64_t k = 0; k < outputs; k++)
            b->c[i * outputs + k] = dmax(0, probability_of(&term, b->g + i * outputs, k));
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

/* With several outputs, an envelope's psi' is a projection on the simplex, which moves only what is
 * above 0. */
void envelope_curvatures(const struct envelope *envelope, const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    if (outputs > 1) {
        block_probabilities(b);
        for (int64_t at = 0; envelope->multipliers && at < b->terms.count * outputs; at++)
            b->c[at] = b->c[at] > DOMAIN_ROUNDING ? 1 / envelope->smoothing : 0;
    } else if (envelope->multipliers) {
        find_curvatures(b, envelope->smoothing);
    } else {
        b->problem->loss->curvatures(&b->terms, b->z, b->g, b->c);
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
