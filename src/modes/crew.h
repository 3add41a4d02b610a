/* The workers of one library call, each with memory of its own, and the watch that stops them. */
#pragma once

#include <stdalign.h>
#include <stdatomic.h>

#include "base/memory.h"
#include "kernels/kernels.h"
#include "methods/method.h"
#include "team.h"

/* Memory on a worker's node, kept from one use to the next. */
struct buffer {
    void *data;
    int64_t bytes;
};

/* The coordinates that a worker holds privately: all of them, or only those that its next rows
 * touch, renumbered. */
struct window {
    bool is_compact;
    struct shape shape;
    struct buffer columns; /* compact: the true column of each local one, increasing */
    struct buffer indices; /* compact: the rows' renumbered indices, end to end */
    struct buffer census;  /* compact: bitmaps, all zero between uses */
    struct buffer plain, records;
    uint64_t records_version; /* of the constants that `records` holds */

    /* What the worker has to merge, laid out as in a view. */
    double *change[FIELD_COUNT];
    int shift;
};

enum { TOTALS = 6 };

struct worker {
    alignas(CACHE_LINE) struct pool pool;
    struct window window;
    struct buffer scratch, node_sum;
    struct buffer slots, table, visits, visit_slots; /* its hand; see deal.h */
    double totals[TOTALS];
};

struct crew {
    struct team *team;
    int size;
    sumopt_isa isa;
    struct kernels kernels;
    struct worker *workers;
    struct pool pool;
    uint64_t versions;

    double start, deadline, next_poll;
    int (*interrupt)(void *context);
    void *context;
    atomic_int halt; /* 0, or the status to end with */
};

/* Takes the threads, pinning, instruction set, limits and callbacks from `options`. Unless these
 * name a parallel mode, there is one worker for each piece of `work` that pays for one. */
bool crew_open(struct crew *crew, const sumopt_options *options, double work);
void crew_close(struct crew *crew);
/* Whether any worker has run out of memory. Not within a job. */
bool crew_failed(const struct crew *crew);

/* Cheap enough to call every few hundred rows. Worker 0 looks at the clock for all. */
bool crew_should_halt(struct crew *crew, int worker);

/* At least `bytes`, zeroed if new; the old contents may be lost. NULL if memory is short. */
void *worker_reserve(struct crew *crew, int worker, struct buffer *buffer, int64_t bytes);
#define WORKER_RESERVE(crew, worker, buffer, type, count)                                          \
    ((type *)worker_reserve(crew, worker, buffer, (count) * (int64_t)sizeof(type)))

/* An array that all workers use, interleaved over their nodes. */
double *crew_doubles(struct crew *crew, struct pool *pool, int64_t count);

/* The same for an array that is read before it is written. Memory that is first touched by a read
 * loses its huge pages at the first write. */
double *crew_zeros(struct crew *crew, struct pool *pool, int64_t count);

/* Runs `body` on parts of [0, count), in parallel if that pays. The parts depend only on `count`
 * and the crew's size. Afterwards crew_total and crew_peak combine what `body` left in `totals`. */
typedef void crew_body(const void *context, struct range range, double *totals);
void crew_for(struct crew *crew, int64_t count, crew_body *body, const void *context);
/* The same for items that cost `effort` simple operations each. */
void crew_for_heavy(struct crew *crew, int64_t count, double effort, crew_body *body,
                    const void *context);
double crew_total(const struct crew *crew, int which);
double crew_peak(const struct crew *crew, int which);

/* `from` may be NULL, for zeros. */
void crew_copy(struct crew *crew, double *to, const double *from, int64_t count);
