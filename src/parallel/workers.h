/* The threads of one library call, each with memory of its own, and loops and reductions on them.
 */
#pragma once

#include <stdalign.h>

#include "base/memory.h"
#include "kernels/kernels.h"
#include "parallel/stop.h"
#include "team.h"

/* Memory on a worker's node, kept from one use to the next. */
struct buffer {
    void *data;
    int64_t bytes;
};

enum { PREFETCH_COLUMNS = 24 }; /* how far ahead a loop over a list prefetches what it points to */
enum { MAX_VECTORS = 3 };       /* that one merge can add to */

/* A worker's private copy of some model-sized vectors. A dense replica has every coordinate. A
 * sparse one has only those that the worker's next rows touch, renumbered. */
struct replica {
    bool is_sparse;
    struct shape shape;
    struct buffer columns; /* sparse: the true column of each local one, increasing */
    struct buffer indices; /* sparse: the rows' renumbered indices, end to end */
    struct buffer bitmap;  /* sparse: all zero between uses */
    struct buffer plain, with_constants;
    struct buffer packed; /* some columns, for the metric's correction */
    uint64_t constants_version;

    /* What the worker has to merge. */
    double *changes[MAX_VECTORS];
    bool is_transposed;
    int32_t *slice_starts; /* sparse: where each worker's slice begins, and the end */
};

enum { TOTALS = 8 };

struct worker {
    alignas(CACHE_LINE) struct pool pool;
    struct replica replica;
    struct buffer scratch, node_sum;
    struct buffer rows, table, visits, visit_slots; /* its shard of an epoch */
    double totals[TOTALS];
};

/* For the report's plan. No choice depends on them. */
struct counts {
    double cycles, critical_cycles, bytes;
    int64_t barriers;
};

struct workers {
    struct team *team;
    int count;
    struct worker *each;
    sumopt_isa isa;
    struct kernels kernels;
    struct stop *stop;
    const struct workers *outer; /* of a part: those that it came from, and its first among them */
    int first;
    struct pool pool;         /* also for the caller's short-lived arrays */
    struct buffer scores;     /* of every row, within a proof */
    struct buffer transposed; /* the model, within a pass or an epoch */
    int32_t *slices;          /* the first column that each worker merges from sparse replicas */
    int64_t sliced_width;     /* of the model that these are for */
    double work;              /* of all workers so far, in the cycles of problem/cost.h */
    struct counts counts;
    uint64_t versions; /* counts the sets of constants that replicas may hold */

    sumopt_cluster *cluster; /* over which passes are summed, or NULL: see ranks.h */
    sumopt_status agreed_stop;
    int64_t exchanges, model_size;
};

/* Of an atomic add, and of a cache line that another core has written. */
enum { ATOMIC_CYCLES = 20, MISS_CYCLES = 100 };

/* What it costs each worker that all exchange something: barriers, and a cache miss for each other.
 */
static inline double barrier_cycles(int workers)
{
    enum { BARRIER_CYCLES = 3000 };
    return BARRIER_CYCLES + MISS_CYCLES * workers;
}

/* The workers that a job of so many cycles keeps busy for several barriers' time: its data
 * must also move to their caches, and often back. */
static inline int workers_for_job(const struct workers *workers, double cycles)
{
    enum { BARRIERS = 6 };
    return (int)clamp(cycles / BARRIERS / barrier_cycles(1), 1, workers->count);
}

/* A step that so many of the workers share evenly. Not within a job. */
static inline void workers_count(struct workers *workers, double cycles, int parts, double bytes)
{
    workers->counts.cycles += cycles;
    workers->counts.critical_cycles += cycles / parts;
    workers->counts.bytes += bytes;
}

/* Those since the last call. */
struct counts workers_take_counts(struct workers *workers);

/* The workers that a pass over `work` values pays for. */
int workers_for_work(double work);
/* Takes the threads, pinning and instruction set from `options`. Unless these name a parallel mode,
 * there are at most `wanted` workers. Close it even if this fails. */
bool workers_open_among(struct workers *workers, struct neighbours neighbours,
                        const sumopt_options *options, struct stop *stop, int wanted);

static inline bool workers_open(struct workers *workers, const sumopt_options *options,
                                struct stop *stop, int wanted)
{
    return workers_open_among(workers, NO_NEIGHBOURS, options, stop, wanted);
}

/* Within a job: makes `count` workers a team of their own, for an independent problem. */
bool workers_open_part(struct workers *part, const struct workers *all, int first, int count);
void workers_close(struct workers *workers);
/* Whether one of these pools has run out of memory. Not within a job. */
bool workers_failed(const struct workers *workers);

/* Around a callback; see team_release_caller. */
void workers_release_caller(const struct workers *workers, bool release);
/* Looks at the clock, and on the calling thread asks the caller. */
void workers_poll(struct workers *workers);

/* Cheap enough to call every few hundred rows. */
static inline bool workers_should_stop(struct workers *workers)
{
    workers_poll(workers);
    return workers->cluster ? workers->agreed_stop : stop_is_raised(workers->stop);
}

static inline int worker_node(const struct workers *workers, int worker)
{
    return team_group((workers->outer ? workers->outer : workers)->team, workers->first + worker)
        .node;
}

/* ---- Memory ---- */

/* On a node, or interleaved over ALL_NODES. A small array stays on the heap, wherever that is. */
void *placed_array(struct workers *workers, struct pool *pool, int64_t bytes, int node);

/* At least `bytes` on the worker's node, zeroed if new; the old contents may be lost. NULL if
 * memory is short. */
void *worker_reserve(struct workers *workers, int worker, struct buffer *buffer, int64_t bytes);
#define WORKER_RESERVE(workers, worker, buffer, type, count)                                       \
    ((type *)worker_reserve(workers, worker, buffer, (count) * (int64_t)sizeof(type)))

/* An array that all workers use, interleaved over their nodes. */
double *shared_doubles(struct workers *workers, struct pool *pool, int64_t count);
/* The same for an array that is read before it is written. Memory that is first touched by a read
 * loses its huge pages at the first write. */
double *shared_zeros(struct workers *workers, struct pool *pool, int64_t count);

/* ---- Loops ---- */

/* What the parts of a loop left in their `totals`, combined in a fixed order. */
struct totals {
    double sum[TOTALS];
    double max[TOTALS]; /* at least 0 */
};

/* `totals` starts as zeros. */
typedef void loop_body(const void *context, struct range range, double *totals);

/* Runs `body` on parts of [0, count), in parallel if that pays for items of `effort` simple
 * operations each. The parts depend only on these two and on the number of workers. */
struct totals parallel_for(struct workers *workers, int64_t count, double effort, loop_body *body,
                           const void *context);
/* Combines worker->totals, after a job of one's own has set them on the first `parts` workers. */
void workers_add_totals(const struct workers *workers, int parts, struct totals *all);

static inline struct totals workers_totals(const struct workers *workers, int parts)
{
    struct totals all = {0};
    workers_add_totals(workers, parts, &all);
    return all;
}

/* `from` may be NULL, for zeros. */
void parallel_copy(struct workers *workers, double *to, const double *from, int64_t count);
