/* Rows fall on sides: by the sign of the entry, or with several outputs by the true class. A row's
 * entry is a flow from its side to the others, and the table sums to 0 when as much flows into each
 * side as out of it. The factors that achieve this are the stationary distribution of the flows. */
#include "core/balance.h"

static int64_t side_of(const struct pass_block *b, int64_t i)
{
    return b->terms.problem->outputs > 1 ? (int64_t)b->targets[i] : b->g[i] > 0;
}

void dual_of_rows(const struct dual *dual, const struct pass_block *b)
{
    const struct problem *p = b->terms.problem;
    if (dual->table)
        block_read_table(b, dual->table);
    else
        p->loss->gradients(&b->terms, b->z, b->g);
    if (!dual->factors && dual->shrinkage == 0)
        return;
    EACH_ROW (b, i) {
        const double factor =
            (dual->factors ? dual->factors[side_of(b, i)] : 1) * (1 - dual->shrinkage);
        for (int64_t k = 0; k < p->outputs; k++)
            b->g[i * p->outputs + k] *= factor;
    }
}

struct flows {
    const struct dual *dual;
    double *matrices; /* one for each worker */
    int64_t sides;
};

static void add_flow(const void *context, const struct pass_block *b)
{
    const struct flows *job = context;
    dual_of_rows(job->dual, b);
    if (b->terms.problem->outputs == 1) {
        double negative = 0, positive = 0;
        EACH_ROW (b, i) {
            negative += b->weights[i] * greater(0, -b->g[i]);
            positive += b->weights[i] * greater(0, b->g[i]);
        }
        b->sums[0] += negative;
        b->sums[1] += positive;
        return;
    }
    EACH_ROW (b, i) {
        double *from = job->matrices + (b->worker * job->sides + side_of(b, i)) * job->sides;
        for (int64_t to = 0; to < job->sides; to++)
            from[to] += b->weights[i] * b->g[i * job->sides + to];
    }
}

/* The algorithm of Grassmann, Taksar and Heyman, which never subtracts. It ignores the diagonal.
 * A trickle between all sides keeps it defined when some have no flow. */
static void find_stationary(double *flow, int64_t sides, double *factors)
{
    double largest = 0;
    for (int64_t at = 0; at < sides * sides; at++)
        largest = greater(largest, flow[at]);
    for (int64_t at = 0; at < sides * sides; at++)
        flow[at] = (largest > 0 ? flow[at] / largest : 0) + 1e-100;

    for (int64_t last = sides - 1; last > 0; last--) {
        double leaving = 0;
        for (int64_t to = 0; to < last; to++)
            leaving += flow[last * sides + to];
        for (int64_t from = 0; from < last; from++) {
            flow[from * sides + last] /= leaving;
            for (int64_t to = 0; to < last; to++)
                flow[from * sides + to] += flow[from * sides + last] * flow[last * sides + to];
        }
    }
    largest = factors[0] = 1;
    for (int64_t to = 1; to < sides; to++) {
        for (int64_t from = 0; from < to; from++)
            factors[to] += factors[from] * flow[from * sides + to];
        largest = greater(largest, factors[to]);
    }
    for (int64_t side = 0; side < sides; side++)
        factors[side] /= largest;
}

bool dual_balance(struct dual *dual, const struct geometry *g, const double *w)
{
    const struct problem *p = g->problem;
    const int64_t sides = max64(2, p->outputs), cells = sides * sides;
    struct flows job = {dual, POOL_NEW(g->pool, double, g->crew->size *cells), sides};
    double *factors = POOL_NEW(g->pool, double, sides);
    if (!factors || !job.matrices)
        return false;
    struct pass pass = {.w = dual->table ? NULL : w, .visit = add_flow, .context = &job};
    pass_run(g->crew, p, &pass);
    for (int64_t at = cells; at < g->crew->size * cells; at++)
        job.matrices[at % cells] += job.matrices[at];
    if (p->outputs == 1) {
        job.matrices[1] = pass.sums[0];
        job.matrices[2] = pass.sums[1];
    }
    find_stationary(job.matrices, sides, factors);
    pool_release(g->pool, job.matrices);
    dual->factors = factors;
    return true;
}
