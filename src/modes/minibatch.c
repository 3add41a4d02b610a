/* Local steps: each worker sweeps its part of a batch on a private copy, and then the changes are
 * merged in a fixed order. The result does not depend on timing. */
#include "modes/exchange.h"
#include "problem/cost.h"

static int64_t rounds(const struct mode *m, int64_t visits)
{
    return mode_rounds(m);
}

/* Finds the change that the worker publishes for each local value. */
static void offer_changes(const struct round *r, const struct merged *merged)
{
    const struct local_state s = r->state;
    const int32_t *columns = replica_columns(r->replica);
    const struct range all = {0, r->replica->shape.width};
    double *const *changes = r->replica->changes;
    EACH_STRETCH (s.shape, all, k, locals)
        for (int64_t local = locals.first; local < locals.end; local++) {
            const int64_t j = local_index(&s, k, local), own = j >> s.log_stride;
            const int64_t at = k * r->mode->problem->width + listed_row(columns, local);
            const double fraction = published_fraction(&s, j);
            for (int v = 0; v < merged->count; v++)
                changes[v][own] = (merged->local[v][j] - merged->shared[v][at]) * fraction;
        }
}

/* Dense replicas that have one sigma are merged as they are. */
static bool merges_values(const struct mode *m)
{
    return m->prototype.common_sigma > 0 && !m->is_sparse;
}

/* The changes of interleaved vectors get arrays of their own, or the merge would fetch a cache line
 * for each. */
static void publish(struct round *r)
{
    const struct merged merged = round_merged(r);
    struct replica *replica = r->replica;
    const int64_t size = shape_size(replica->shape);
    double *own = r->state.log_stride ? WORKER_RESERVE(r->mode->workers, r->worker, &replica->plain,
                                                       double, merged.count *size)
                                      : NULL;
    if (r->state.log_stride && !own)
        replica->shape.width = 0;
    for (int v = 0; v < merged.count; v++)
        replica->changes[v] = own ? own + v * size : merged.local[v];
    r->replica->is_transposed = r->mode->is_transposed;
    if (!merges_values(r->mode))
        offer_changes(r, &merged);
}

/* ---- The coarse space corrects the merged change of each iterate and output ---- */

struct correction {
    const struct mode *mode;
    struct merged merged;
    int64_t slices, pitch; /* of each, and the doubles of its arrays */
    double *memory;
};

/* One slice of one of them. The arrays are those of the whole. */
struct slice {
    int64_t number;
    struct range places;
    double *shared, *withheld;
    double *before, *x, *scratch; /* packed; the first has the values at the start of the round */
    double *correction, *products;
};

static struct slice slice_at(const struct correction *c, int64_t at)
{
    const struct problem *p = c->mode->problem;
    const struct coarse_space *z = c->mode->coarse_space;
    const int64_t part = at / c->slices;
    double *own = c->memory + part * c->pitch;
    return (struct slice){.number = at % c->slices,
                          .places = range_part(z->width, at % c->slices, c->slices),
                          .shared =
                              c->merged.shared[part / p->outputs] + part % p->outputs * p->width,
                          .withheld = z->withheld ? z->withheld + part * z->width : NULL,
                          .before = own,
                          .x = own + z->width,
                          .scratch = own + 2 * z->width,
                          .correction = own + 3 * z->width,
                          .products = own + 3 * z->width + MAX_COARSE};
}

typedef void stage(const struct correction *c, const struct coarse_space *z, struct slice s);

static void remember(const struct correction *c, const struct coarse_space *z, struct slice s)
{
    for (int64_t j = s.places.first; j < s.places.end; j++)
        s.before[j] = s.shared[z->columns[j]];
}

static void take_change(const struct correction *c, const struct coarse_space *z, struct slice s)
{
    for (int64_t j = s.places.first; j < s.places.end; j++)
        s.x[j] = s.shared[z->columns[j]] - s.before[j];
    for (int64_t j = s.places.first; s.withheld && j < s.places.end; j++) {
        const double released = z->release * s.withheld[j];
        s.withheld[j] += s.x[j];
        s.x[j] += released;
    }
    coarse_space_restrict(z, &c->mode->workers->kernels, s.x, s.places, s.scratch,
                          s.products + s.number * MAX_DIRECTIONS);
}

static void solve(const struct correction *c, const struct coarse_space *z, struct slice s)
{
    coarse_space_solve(z, &c->mode->workers->kernels, s.scratch, s.products, c->slices,
                       range_part(coarse_size(z), s.number, c->slices), s.correction);
}

static void correct(const struct correction *c, const struct coarse_space *z, struct slice s)
{
    coarse_space_prolong(z, &c->mode->workers->kernels, s.correction, s.places, s.scratch, s.x);
    for (int64_t j = s.places.first; j < s.places.end; j++)
        s.shared[z->columns[j]] = s.before[j] + s.x[j];
    for (int64_t j = s.places.first; s.withheld && j < s.places.end; j++)
        s.withheld[j] -= s.x[j];
}

struct staged {
    const struct correction *correction;
    stage *run;
};

static void run_stage(const void *context, struct range slices, double *totals)
{
    const struct staged *job = context;
    for (int64_t at = slices.first; at < slices.end; at++)
        job->run(job->correction, job->correction->mode->coarse_space,
                 slice_at(job->correction, at));
}

static void merge(const struct mode *m)
{
    static stage *const STAGES[] = {remember, take_change, solve, correct};
    struct workers *workers = m->workers;
    const struct coarse_space *z = m->coarse_space;
    struct correction c = {m, round_merged(&(struct round){m})};
    const int64_t parts = c.merged.iterates * m->problem->outputs;
    const double cycles = z ? CORRECTED_COLUMN_CYCLES * (double)z->width : 0;
    if (z) {
        c.slices = divide_up(workers_for_job(workers, cycles * (double)parts), parts);
        c.pitch = padded(3 * z->width + MAX_COARSE + c.slices * MAX_DIRECTIONS);
        c.memory =
            WORKER_RESERVE(workers, 0, &workers->each->replica.packed, double, parts *c.pitch);
    }
    for (int k = 0; k < COUNT_OF(STAGES); k++) {
        if (c.memory)
            parallel_for(workers, parts * c.slices, cycles / (double)c.slices, run_stage,
                         &(struct staged){&c, STAGES[k]});
        if (STAGES[k] == remember)
            merge_replicas(
                (struct merge){workers,
                               mode_shards(m),
                               problem_shape(m->problem),
                               m->is_sparse,
                               {c.merged.shared[0], c.merged.shared[1], c.merged.shared[2]},
                               merges_values(m) ? 1 / m->prototype.common_sigma : 0});
    }
}

const struct exchange exchange_minibatch = {rounds, round_copy_vectors, publish, merge};
