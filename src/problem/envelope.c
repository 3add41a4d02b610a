#include "problem/envelope.h"

/* psi'' is a difference quotient over this fraction of the width of the envelope's curved part. */
static const double DIFFERENCE_STEP = 1e-4;

/* Turns `losses` into the envelope's. */
static void smooth(const struct envelope *envelope, const struct pass_block *b, double *losses)
{
    const struct loss *phi = b->problem->loss;
    const int64_t outputs = b->problem->outputs;
    const double q = envelope->smoothing, difference = DIFFERENCE_STEP * q;
    double conjugates[MAX_BLOCK];
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double *old = envelope->multipliers + b->rows[i] * outputs;
        double *g = b->g + i * outputs, *curvatures = b->c + i * outputs;
        phi->dual_prox(&term, b->z + i * outputs, q, old, g);
        if (outputs == 1) {
            phi->dual_prox(&term, &(double){b->z[i] + difference}, q, old, curvatures);
            *curvatures = (*curvatures - *g) / difference;
        }
        /* There psi' is a projection on the simplex, which moves only what is above 0. */
        for (int64_t k = 0; outputs > 1 && k < outputs; k++)
            curvatures[k] = probability_of(&term, g, k) > DOMAIN_ROUNDING ? 1 / q : 0;
    }
    phi->conjugates(&b->terms, b->g, conjugates);
    EACH_ROW (b, i) {
        const double *g = b->g + i * outputs, *old = envelope->multipliers + b->rows[i] * outputs;
        double tangent = -conjugates[i], distance = 0;
        for (int64_t k = 0; k < outputs; k++) {
            tangent += g[k] * b->z[i * outputs + k];
            distance += square(g[k] - old[k]);
        }
        b->sums[ENVELOPE_LOSS_GAP] += b->weights[i] * (losses[i] - tangent);
        losses[i] = tangent - q / 2 * distance;
    }
}

static void differentiate(const struct pass_block *b)
{
    const struct loss *phi = b->problem->loss;
    const int64_t outputs = b->problem->outputs;
    phi->gradients(&b->terms, b->z, b->g);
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
    double losses[MAX_BLOCK];
    b->problem->loss->values(&b->terms, b->z, losses);
    b->sums[ENVELOPE_LOSS] += block_weighted_sum(b, losses);
    if (envelope->multipliers)
        smooth(envelope, b, losses);
    else
        differentiate(b);
    b->sums[ENVELOPE_SMOOTHED_LOSS] += block_weighted_sum(b, losses);
}
