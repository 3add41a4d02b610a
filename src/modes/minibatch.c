/* Local steps: each worker sweeps its part of a batch on a private copy, and then the changes are
 * merged in a fixed order. The result does not depend on timing. */
#include "modes/exchange.h"

static int64_t rounds(const struct mode *m, int64_t visits)
{
    return mode_rounds(m);
}

/* Replaces each local value by the change that the worker publishes. */
static void offer_changes(const struct round *r, const struct merged *merged)
{
    const struct local_state s = r->state;
    const int32_t *columns = replica_columns(r->replica);
    const int64_t width = r->replica->shape.width;
    for (int64_t k = 0; k < s.shape.outputs; k++)
        for (int64_t local = 0; local < width; local++) {
            const int64_t j = (k * width + local) << s.log_stride;
            const int64_t at = k * r->mode->problem->width + listed_row(columns, local);
            const double fraction = published_fraction(&s, j);
            for (int v = 0; v < merged->count; v++)
                merged->local[v][j] = (merged->local[v][j] - merged->shared[v][at]) * fraction;
        }
}

/* Returns whether any worker was stopped. */
static bool merge(const struct round *r, const struct merged *merged, bool is_stopped)
{
    const struct mode *m = r->mode;
    for (int v = 0; v < merged->count; v++)
        r->replica->changes[v] = merged->local[v];
    r->replica->log_stride = r->state.log_stride;
    r->replica->is_transposed = false;
    offer_changes(r, merged);
    return merge_replicas(m->workers, r->worker, problem_shape(m->problem), m->is_sparse,
                          merged->shared, is_stopped);
}

/* The workers share the outputs of the iterates, and correct each one's merged change. */
struct part {
    double *shared, *withheld;
    double *before, *x; /* packed: the values at the start of the round, and scratch */
};

typedef void part_function(const struct mode *m, struct part part);

static void each_own_part(const struct round *r, const struct merged *merged, part_function *apply)
{
    const struct mode *m = r->mode;
    const struct coarse_space *z = m->coarse_space;
    const int64_t outputs = m->problem->outputs;
    const struct range mine = range_part(merged->iterates * outputs, r->worker, m->workers->count);
    for (int64_t at = mine.first; r->packed && at < mine.end; at++)
        apply(m, (struct part){merged->shared[at / outputs] + at % outputs * m->problem->width,
                               z->withheld ? z->withheld + at * z->width : NULL,
                               r->packed + (at - mine.first + 2) * z->width, r->packed});
}

static void remember(const struct mode *m, struct part part)
{
    const struct coarse_space *z = m->coarse_space;
    for (int64_t j = 0; j < z->width; j++)
        part.before[j] = part.shared[z->columns[j]];
}

static void correct(const struct mode *m, struct part part)
{
    const struct coarse_space *z = m->coarse_space;
    for (int64_t j = 0; j < z->width; j++)
        part.x[j] = part.shared[z->columns[j]] - part.before[j];
    for (int64_t j = 0; part.withheld && j < z->width; j++) {
        const double released = z->release * part.withheld[j];
        part.withheld[j] += part.x[j];
        part.x[j] += released;
    }
    coarse_space_correct(z, &m->workers->kernels, part.x, part.x + z->width);
    for (int64_t j = 0; j < z->width; j++)
        part.shared[z->columns[j]] = part.before[j] + part.x[j];
    for (int64_t j = 0; part.withheld && j < z->width; j++)
        part.withheld[j] -= part.x[j];
}

static bool publish(struct round *r, bool goes_on)
{
    const struct merged merged = round_merged(r);
    if (!r->mode->coarse_space)
        return !merge(r, &merged, !goes_on);
    each_own_part(r, &merged, remember);
    const bool is_stopped = merge(r, &merged, !goes_on);
    each_own_part(r, &merged, correct);
    return !team_barrier(r->mode->workers->team, is_stopped);
}

const struct exchange exchange_minibatch = {rounds, round_copy_vectors, publish};
