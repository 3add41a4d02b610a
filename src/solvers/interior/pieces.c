#include "solvers/interior/pieces.h"

#define EACH_PAIR(f, pair) for (struct pair *pair = (f).pairs; pair < (f).pairs + (f).count; pair++)

/* How much a slack grows with its multiplier. */
static double compliance(struct pieces f)
{
    return f.kind == SQUARES ? 0.5 : f.smoothing;
}

static double stiffness(struct pieces f, const struct pair *pair)
{
    return pair->multiplier / (pair->slack + compliance(f) * pair->multiplier);
}

static double linear_part(struct pieces f, const struct pair *pair, const double *z)
{
    return pair->piece.slope * z[f.has_many_outputs ? pair - f.pairs : 0];
}

static double value_of(struct pieces f, const struct pair *pair, const double *z)
{
    return pair->piece.offset + linear_part(f, pair, z);
}

static const struct pair *stiffest(struct pieces f)
{
    const struct pair *found = f.pairs;
    EACH_PAIR (f, pair)
        found = stiffness(f, pair) > stiffness(f, found) ? pair : found;
    return found;
}

void pieces_start(struct pieces f, const double *z, double slack, double product)
{
    double top = -HUGE_VAL;
    EACH_PAIR (f, pair)
        top = dmax(top, value_of(f, pair, z));
    EACH_PAIR (f, pair) {
        const double a = value_of(f, pair, z);
        pair->multiplier = f.kind == LARGEST   ? 1 / (double)f.count
                           : f.kind == SQUARES ? 2 * (dmax(0, a) + slack)
                                               : product / slack;
        pair->slack = f.kind == LARGEST ? top - a + product * (double)f.count : dmax(0, -a) + slack;
        pair->multiplier_step = pair->slack_step = 0;
    }
}

void pieces_weights(struct pieces f, double *weights)
{
    double sum = 0, curvature = 0;
    EACH_PAIR (f, pair) {
        const double d = stiffness(f, pair);
        sum += d;
        if (f.has_many_outputs)
            weights[pair - f.pairs] = d;
        else if (f.kind != LARGEST)
            curvature += d * square(pair->piece.slope);
        else /* a variance, as a sum over pairs, which does not cancel */
            for (const struct pair *other = f.pairs; other < pair; other++)
                curvature +=
                    d * stiffness(f, other) * square(pair->piece.slope - other->piece.slope);
    }
    if (!f.has_many_outputs)
        *weights = f.kind == LARGEST ? curvature / sum : curvature;
}

typedef double push_function(struct pieces f, const struct pair *pair, const double *z);

/* Adds to the steps what follows if each piece rises by its push. Under a maximum, t takes up their
 * mean, which is summed relative to the stiffest piece so that it does not cancel there. */
ALWAYS_INLINE void respond(struct pieces f, const double *z, push_function *push)
{
    double base = 0, mean = 0, sum = 0;
    if (f.kind == LARGEST) {
        base = push(f, stiffest(f), z);
        EACH_PAIR (f, pair) {
            mean += stiffness(f, pair) * (push(f, pair, z) - base);
            sum += stiffness(f, pair);
        }
        mean /= sum;
    }
    EACH_PAIR (f, pair) {
        const double rise = push(f, pair, z) - base - mean;
        const double step = stiffness(f, pair) * rise;
        pair->multiplier_step += step;
        pair->slack_step -= step * pair->slack / pair->multiplier;
    }
}

/* By how much the slack's own equation fails, after the step so far. */
static double violation(struct pieces f, const struct pair *pair, const double *z)
{
    return value_of(f, pair, z) + pair->slack + pair->slack_step - compliance(f) * pair->multiplier;
}

void pieces_aim(struct pieces f, const double *z, double product, bool is_corrector)
{
    EACH_PAIR (f, pair) {
        const double second_order = is_corrector ? pair->multiplier_step * pair->slack_step : 0;
        pair->slack_step = (product - second_order) / pair->multiplier - pair->slack;
        pair->multiplier_step = 0;
    }
    respond(f, z, violation);
}

void pieces_follow(struct pieces f, const double *change)
{
    respond(f, change, linear_part);
}

void pieces_gradient(struct pieces f, double length, int64_t own, double *g)
{
    double sum = 0;
    EACH_PAIR (f, pair) {
        const double term = (pair->multiplier + length * pair->multiplier_step) * pair->piece.slope;
        if (f.has_many_outputs)
            g[pair - f.pairs] = term;
        sum += f.has_many_outputs && pair - f.pairs == own ? 0 : term;
    }
    g[f.has_many_outputs ? own : 0] = f.has_many_outputs ? -sum : sum;
}

static double moved(double value, double change, double kept)
{
    return dmax(kept * value, value + change);
}

void pieces_move(struct pieces f, double length, double kept)
{
    double sum = 0;
    EACH_PAIR (f, pair) {
        sum += pair->multiplier = moved(pair->multiplier, length * pair->multiplier_step, kept);
        pair->slack = moved(pair->slack, length * pair->slack_step, kept);
    }
    EACH_PAIR (f, pair) /* back onto the simplex */
        pair->multiplier /= f.kind == LARGEST ? sum : 1;
}

void pieces_add_sums(struct pieces f, double weight, double *sums)
{
    EACH_PAIR (f, pair) {
        sums[PRODUCTS] += weight * pair->multiplier * pair->slack;
        sums[FIRST_ORDER] +=
            weight * (pair->multiplier * pair->slack_step + pair->slack * pair->multiplier_step);
        sums[SECOND_ORDER] += weight * pair->multiplier_step * pair->slack_step;
        sums[MAGNITUDES] += weight * fabs(pair->multiplier_step * pair->slack_step);
        sums[SHORTFALL] = dmax(sums[SHORTFALL], dmax(-pair->multiplier_step / pair->multiplier,
                                                     -pair->slack_step / pair->slack));
    }
}
