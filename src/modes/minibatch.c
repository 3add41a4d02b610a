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

/* Replicas that are laid out like the shared vectors and have one sigma are merged as they are. */
static bool merges_values(const struct mode *m)
{
    return m->prototype.common_sigma > 0 && !m->is_sparse;
}

static void publish(struct round *r)
{
    const struct merged merged = round_merged(r);
    for (int v = 0; v < merged.count; v++)
        r->replica->changes[v] = merged.local[v];
    r->replica->log_stride = r->state.log_stride;
    r->replica->is_transposed = false;
    if (!merges_values(r->mode))
        offer_changes(r, &merged);
}

/* ---- The coarse space corrects the merged change of each iterate and output ---- */

struct correction {
    const struct mode *mode;
    struct merged merged;
    double *packed; /* for each: its values at the start of the round, and two vectors of scratch */
};

static double *shared_part(const struct correction *c, int64_t part)
{
    const struct problem *p = c->mode->problem;
    return c->merged.shared[part / p->outputs] + part % p->outputs * p->width;
}

static void remember(const void *context, struct range parts, double *totals)
{
    const struct correction *c = context;
    const struct coarse_space *z = c->mode->coarse_space;
    for (int64_t part = parts.first; part < parts.end; part++)
        for (int64_t j = 0; j < z->width; j++)
            c->packed[3 * part * z->width + j] = shared_part(c, part)[z->columns[j]];
}

static void correct(const void *context, struct range parts, double *totals)
{
    const struct correction *c = context;
    const struct coarse_space *z = c->mode->coarse_space;
    for (int64_t part = parts.first; part < parts.end; part++) {
        double *shared = shared_part(c, part), *before = c->packed + 3 * part * z->width;
        double *x = before + z->width,
               *withheld = z->withheld ? z->withheld + part * z->width : NULL;
        for (int64_t j = 0; j < z->width; j++)
            x[j] = shared[z->columns[j]] - before[j];
        for (int64_t j = 0; withheld && j < z->width; j++) {
            const double released = z->release * withheld[j];
            withheld[j] += x[j];
            x[j] += released;
        }
        coarse_space_correct(z, &c->mode->workers->kernels, x, x + z->width);
        for (int64_t j = 0; j < z->width; j++)
            shared[z->columns[j]] = before[j] + x[j];
        for (int64_t j = 0; withheld && j < z->width; j++)
            withheld[j] -= x[j];
    }
}

static void merge(const struct mode *m)
{
    struct workers *workers = m->workers;
    const struct coarse_space *z = m->coarse_space;
    struct correction c = {m, round_merged(&(struct round){m})};
    const int64_t parts = c.merged.iterates * m->problem->outputs;
    if (z)
        c.packed = WORKER_RESERVE(workers, 0, &workers->each->replica.packed, double,
                                  3 * parts * z->width);
    if (c.packed)
        parallel_for(workers, parts, (double)z->width, remember, &c);
    merge_replicas((struct merge){workers,
                                  mode_shards(m),
                                  problem_shape(m->problem),
                                  m->is_sparse,
                                  {c.merged.shared[0], c.merged.shared[1], c.merged.shared[2]},
                                  merges_values(m) ? 1 / m->prototype.common_sigma : 0});
    if (c.packed)
        parallel_for(workers, parts, (double)(z->width + coarse_size(z) * coarse_size(z)), correct,
                     &c);
}

const struct exchange exchange_minibatch = {rounds, round_copy_vectors, publish, merge};
