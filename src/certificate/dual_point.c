/* Rows are grouped by the sign of their entry, or with several outputs by their true class. Let
 * Q[c][k] be the sum of output k's entries over group c. A multiclass entry sums to 0 and is
 * positive off the true class, so Q is the generator of a Markov chain. Factors f on the groups
 * make every output sum to 0 when f Q = 0: they are the chain's stationary distribution. One output
 * is the case of two states.
 *
 * No factor may exceed 1, so one class that is out of balance shrinks all others, and what a row
 * loses goes to its true class: among many, a large change of a small probability. So multinomial
 * rows are first tilted as by a shift of the intercepts, which is Sinkhorn's scaling. */
#include "certificate/dual_point.h"

#include "base/cluster.h"

static bool has_softmax(const struct problem *p)
{
    return p->outputs > 1 && p->loss->probabilities;
}

static void tilt_row(const double *tilts, int64_t classes, int64_t own, double *g)
{
    const double kept = tilts[own] * dmax(0, 1 + g[own]);
    double others = g[own] = 0;
#pragma omp simd reduction(+ : others)
    for (int64_t k = 0; k < classes; k++)
        others += g[k] *= tilts[k];
    g[own] = -others;
    const double inverse = 1 / (kept + others + TINY);
    for (int64_t k = 0; k < classes; k++)
        g[k] *= inverse;
}

void dual_point_read(const struct dual_point *dual, const struct pass_block *b)
{
    const struct problem *p = b->problem;
    if (dual->table)
        block_read_table(b, dual->table);
    else
        p->loss->gradients(&b->terms, b->z, b->g);
    for (int64_t i = 0; dual->tilts && i < b->terms.count; i++)
        tilt_row(dual->tilts, p->outputs, (int64_t)b->targets[i], b->g + i * p->outputs);
    if (!dual->factors && dual->scale == 1)
        return;
    if (p->outputs == 1) {
        const double low = dual->scale * (dual->factors ? dual->factors[0] : 1);
        const double high = dual->scale * (dual->factors ? dual->factors[1] : 1);
        double *g = b->g;
#pragma omp simd
        for (int i = 0; i < b->terms.count; i++)
            g[i] *= g[i] > 0 ? high : low;
        return;
    }
    EACH_ROW (b, i) {
        const double factor =
            (dual->factors ? dual->factors[(int64_t)b->targets[i]] : 1) * dual->scale;
        for (int64_t k = 0; k < p->outputs; k++)
            b->g[i * p->outputs + k] *= factor;
    }
}

/* Each worker's rates take ROWS_PER_STATE rows or more, so all are a small part of a table. */
enum { ROWS_PER_STATE = 16 };

struct chain {
    const struct dual_point *dual;
    double *rates;        /* a matrix for each worker */
    int64_t states, last; /* the one that is being eliminated */
    double leaving;       /* its rate */
    int workers;
};

/* The entries of one output flow from the group of their sign to the other. Under a softmax the
 * diagonal gets the curvature of a class's own rows. */
static void add_rates(const void *context, const struct pass_block *b)
{
    const struct chain *chain = context;
    const int64_t states = chain->states, outputs = b->problem->outputs;
    dual_point_read(chain->dual, b);
    double *rates = chain->rates + b->worker * padded(states * states), up = 0, down = 0;
    if (outputs == 1) {
#pragma omp simd reduction(+ : up, down)
        for (int i = 0; i < b->terms.count; i++) {
            up += b->weights[i] * dmax(0, -b->g[i]);
            down += b->weights[i] * dmax(0, b->g[i]);
        }
        rates[1] += up;
        rates[states] += down;
        return;
    }
    EACH_ROW (b, i) {
        const int64_t own = (int64_t)b->targets[i];
        double *g = b->g + i * states;
        if (has_softmax(b->problem))
            g[own] *= -1 - g[own];
        for (int64_t to = 0; to < states; to++)
            rates[own * states + to] += b->weights[i] * g[to];
    }
}

static void add_up_rates(const void *context, struct range cells, double *totals)
{
    const struct chain *chain = context;
    for (int64_t worker = 1; worker < chain->workers; worker++)
        for (int64_t at = cells.first; at < cells.end; at++)
            chain->rates[at] += chain->rates[worker * padded(chain->states * chain->states) + at];
}

static void bypass_last(const void *context, struct range states, double *totals)
{
    const struct chain *chain = context;
    const double *restrict onward = chain->rates + chain->last * chain->states;
    for (int64_t from = states.first; from < states.end; from++) {
        double *restrict rates = chain->rates + from * chain->states;
        const double share = rates[chain->last] /= chain->leaving;
        for (int64_t to = 0; to < chain->last; to++)
            rates[to] += share * onward[to];
    }
}

/* The algorithm of Grassmann, Taksar and Heyman (1985), which never subtracts. It ignores the
 * diagonal. The largest factor is 1. */
static void find_stationary(struct workers *workers, struct chain chain, double *factors)
{
    double *rates = chain.rates;
    const int64_t states = chain.states;
    double largest = 0;
    for (int64_t at = 0; at < states * states; at++)
        largest = dmax(largest, rates[at]);
    for (int64_t at = 0; at < states * states; at++) /* a tiny rate keeps the chain irreducible */
        rates[at] = (largest > 0 ? rates[at] / largest : 0) + sqrt(TINY);

    for (chain.last = states - 1; chain.last > 0; chain.last--) {
        chain.leaving = 0;
        for (int64_t to = 0; to < chain.last; to++)
            chain.leaving += rates[chain.last * states + to];
        parallel_for(workers, chain.last, (double)chain.last / 2, bypass_last, &chain);
    }
    largest = factors[0] = 1;
    for (int64_t to = 1; to < states; to++) {
        for (int64_t from = 0; from < to; from++)
            factors[to] += factors[from] * rates[from * states + to];
        largest = dmax(largest, factors[to]);
    }
    for (int64_t state = 0; state < states; state++)
        factors[state] /= largest;
}

/* A Newton step takes each tilt times its class's outflow over its inflow. Returns about twice the
 * gap that balancing them must add. */
static double find_steps(const struct chain *chain, double *steps)
{
    double imbalance = 0;
    for (int64_t k = 0; k < chain->states; k++) {
        double in = sqrt(TINY), out = in;
        for (int64_t other = 0; other < chain->states; other++) {
            in += chain->rates[other * chain->states + k];
            out += chain->rates[k * chain->states + other];
        }
        steps[k] = out / in;
        imbalance += square(in - out) / dmax(in, out);
    }
    return imbalance;
}

bool dual_point_zero_sums(struct dual_point *dual, struct workers *workers, const struct problem *p,
                          const double *scores, double enough)
{
    const int64_t states = max64(2, p->outputs), cells = states * states;
    const int parts = (int)clamp((double)p->n / ROWS_PER_STATE / (double)states, 1, workers->count);
    double *rates = POOL_NEW(&workers->pool, double, padded(cells) * parts);
    double *factors = POOL_NEW(&workers->pool, double, 2 * states);
    if (!rates || !factors)
        return false;
    const struct chain chain = {dual, rates, states, .workers = parts};
    /* The factors add up to `cells` times the imbalance, so it should fall by as much,
     * unless that is still far below what is enough. */
    for (double first = 0, last = HUGE_VAL, *tilts = factors + states;; dual->tilts = tilts) {
        pass_run(workers, p,
                 &(struct pass){.scores = dual->table ? NULL : scores,
                                .workers = parts,
                                .visit = add_rates,
                                .context = &chain});
        parallel_for(workers, cells, parts - 1, add_up_rates, &chain);
        cluster_sum(workers->cluster, rates, cells);
        const double left = has_softmax(p) ? find_steps(&chain, factors) : 0;
        first = dmax(first, left);
        dual->magnitude = 0;
        for (int64_t at = 0; at < cells; at++)
            dual->magnitude += fabs(rates[at]);
        const double harmless = dmax(first, enough * dual->magnitude / (double)states);
        if (!(left * (double)cells > harmless && 2 * left < last))
            break;
        last = left;
        for (int64_t k = 0; k < states; k++)
            tilts[k] = factors[k] * (dual->tilts ? tilts[k] : 1);
        zero_doubles(rates, padded(cells) * parts);
    }
    zero_doubles(factors, states);
    find_stationary(workers, chain, factors);
    pool_release(&workers->pool, rates);
    dual->factors = factors;
    return true;
}
