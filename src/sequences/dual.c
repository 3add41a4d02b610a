#include "sequences/dual.h"

/* Of the weights' size: u, two of the proximal term, three of the proof, and the norms. A worker
 * has two more. */
enum { SHARED_VECTORS = 7, LANE_VECTORS = 2 };

double dual_bytes(const struct corpus *corpus, int workers)
{
    const double size = (double)corpus->size, count = (double)corpus->data->count;
    const double lane = LANE_VECTORS * size + (double)chain_room(corpus->labels, corpus->longest);
    const double cells = (double)corpus_cells(corpus, corpus->data->count);
    const size_t link = sizeof(struct link) + corpus->features.has_values * sizeof(double);
    return sizeof(double) * (cells + SHARED_VECTORS * size + workers * lane) +
           (double)link * (double)corpus_link_count(corpus) + sizeof(struct bound) * count;
}

static void mark_vacancies(const void *context, struct range weights, double *totals)
{
    const struct dual *d = context;
    for (int64_t j = weights.first; j < weights.end; j++)
        d->u[j] = d->corpus->norms[j] > 0 ? 0 : (double)NAN;
}

static double *own_doubles(const struct dual *d, int worker, int64_t count, struct pool *pool)
{
    return placed_array(d->workers, pool, count * (int64_t)sizeof(double),
                        worker_node(d->workers, worker));
}

bool dual_open(struct dual *d, const struct corpus *corpus, struct workers *workers,
               const sumopt_report *plan, struct pool *pool)
{
    static const struct dual_kernels *const levels[ISA_COUNT] = PER_ISA(dual_kernels);
    const bool is_reference = plan->mode == SUMOPT_MODE_REFERENCE;
    const int64_t count = corpus->data->count, size = corpus->size;
    *d = (struct dual){.corpus = corpus,
                       .workers = workers,
                       .kernels = is_reference ? &dual_kernels_reference : levels[workers->isa],
                       .l1 = plan->l1 * (double)count,
                       .l2 = plan->l2 * (double)count,
                       .sigma = workers->count};
    d->table = shared_zeros(workers, pool, corpus_cells(corpus, count));
    d->bounds = POOL_NEW(pool, struct bound, count);
    d->u = shared_doubles(workers, pool, size);
    d->lanes = POOL_NEW(pool, struct lane, workers->count);
    for (int worker = 0; worker < workers->count && !pool->failed; worker++) {
        struct lane *lane = d->lanes + worker;
        lane->u = own_doubles(d, worker, size, pool);
        if (plan->mode == SUMOPT_MODE_LOCKFREE)
            lane->start = own_doubles(d, worker, size, pool);
        lane->room = own_doubles(d, worker, chain_room(corpus->labels, corpus->longest), pool);
        lane->direction = own_doubles(d, worker, is_reference ? size : 2 * corpus->width, pool);
    }
    if (pool->failed)
        return false;
    parallel_for(workers, size, 1, mark_vacancies, d);
    return true;
}
