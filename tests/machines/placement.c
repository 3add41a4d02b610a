/* Trains for one epoch, and asks the kernel where the workers run and where their pages lie.
 *
 *     placement DATA THREADS PIN [FACT=EXPECTED]...
 *
 * A fact lists one word for each worker or array. Pages give the nodes that hold them: "1", or
 * "0+1" if both have a fair share. */
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/random.h"
#include "modes/round.h"

enum { MAX_WORKERS = 8, MAX_NODES = 8, PAGE = 4096, SHARD_ROWS = 70000 };

enum fact {
    MASKS,    /* the workers' affinities in hexadecimal, sorted */
    NODES,    /* of the CPU on which each worker runs */
    SHARDS,   /* each worker's part of the gradient table */
    REPLICAS, /* its copy of the model */
    ROWS,     /* the values that it reads */
    INDICES,  /* their columns */
    SHARED,   /* the model, and the mean of the table */
    SOURCE,   /* the caller's values */
    FACTS
};
static const char *const NAMES[FACTS] = {"masks", "nodes",   "shards", "replicas",
                                         "rows",  "indices", "shared", "source"};

static char facts[FACTS][256];
static struct seen {
    const struct rows *rows;
    unsigned mask, node;
} seen[MAX_WORKERS];

static void append(enum fact fact, const char *separator, unsigned number)
{
    const size_t length = strlen(facts[fact]);
    snprintf(facts[fact] + length, sizeof facts[fact] - length, "%s%x", length ? separator : "",
             number);
}

/* Pages that were never written are on no node. A node with under half of its share gets a "?". */
static void note_pages(enum fact fact, const void *array, int64_t bytes)
{
    int64_t counts[MAX_NODES] = {0}, total = 0, nodes = 0;
    for (int64_t at = (int64_t)(-(uintptr_t)array % PAGE); at + PAGE <= bytes; at += PAGE) {
        const void *page = (const char *)array + at;
        int node;
        if (!syscall(SYS_move_pages, 0, 1, &page, NULL, &node, 0) && node >= 0) {
            nodes += !counts[node]++;
            total++;
        }
    }
    const char *separator = ",";
    for (unsigned node = 0; node < MAX_NODES; node++)
        if (counts[node]) {
            append(fact, separator, node);
            separator = "+";
            if (2 * nodes * counts[node] < total)
                strncat(facts[fact], "?", 2);
        }
}

/* No piece ends before all have started, so each is on its worker's own thread. */
static void find_thread(void *missing, int worker)
{
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus) || getcpu(NULL, &seen[worker].node))
        abort();
    for (unsigned cpu = 0; cpu < 32; cpu++)
        seen[worker].mask |= CPU_ISSET(cpu, &cpus) ? 1U << cpu : 0;
    for (atomic_fetch_sub((atomic_int *)missing, 1); atomic_load((atomic_int *)missing);)
        usleep(1000);
}

static int by_mask(const void *left, const void *right)
{
    return (int)((const struct seen *)left)->mask - (int)((const struct seen *)right)->mask;
}

static void survey(const struct mode *m)
{
    const int count = m->workers->count;
    atomic_int missing = count;
    team_run(m->workers->team, find_thread, &missing);
    for (int worker = 0; worker < mode_shards(m); worker++) {
        const struct shard *shard = &m->partition.shards[worker];
        const struct buffer *replica = &m->workers->each[worker].replica.with_constants;
        const struct rows *rows = seen[worker].rows;
        const int64_t values = rows_offset(rows, rows->count);
        append(NODES, ",", seen[worker].node);
        note_pages(SHARDS, shard->table, 8 * shard->slots);
        note_pages(REPLICAS, replica->data, replica->bytes);
        note_pages(ROWS, rows->values, values * value_size(rows->layout));
        if (!is_dense(rows->layout))
            note_pages(INDICES, rows->indices, 4 * values);
    }
    note_pages(SHARED, m->vectors[VECTOR_W], 8 * problem_size(m->problem));
    note_pages(SHARED, m->vectors[VECTOR_MEAN], 8 * problem_size(m->problem));
    /* The caller keeps its CPU, so the order within the first node varies. */
    qsort(seen, (size_t)count, sizeof *seen, by_mask);
    for (int worker = 0; worker < count; worker++)
        append(MASKS, ",", seen[worker].mask);
}

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker's names */
__typeof__(round_sweep) __real_round_sweep, __wrap_round_sweep;
__typeof__(mode_run_epoch) __real_mode_run_epoch, __wrap_mode_run_epoch;

bool __wrap_round_sweep(struct round *r)
{
    seen[r->worker].rows = r->rows;
    return __real_round_sweep(r);
}

void __wrap_mode_run_epoch(struct mode *m, double portion)
{
    __real_mode_run_epoch(m, portion);
    if (!*facts[MASKS])
        survey(m);
}
/* NOLINTEND(bugprone-reserved-identifier) */

/* Shards must be too large for the heap, and shared vectors must have several huge pages. The
 * caller writes all of it, so it starts on one node. */
static sumopt_data generate(struct pool *pool, const char *kind, int threads)
{
    const bool is_sparse = strcmp(kind, "dense") != 0;
    const int64_t rows = SHARD_ROWS * threads, columns = 1 << 20;
    const int64_t length = !is_sparse ? 16 : strcmp(kind, "large") ? 16 / threads + 1 : 32;
    double *values = POOL_NEW(pool, double, rows *length), *labels = POOL_NEW(pool, double, rows);
    int32_t *indices = POOL_NEW(pool, int32_t, rows * length);
    int64_t *offsets = POOL_NEW(pool, int64_t, rows + 1);
    if (pool->failed)
        abort();
    for (int64_t i = 0, stretch = columns / length; i < rows; i++) {
        labels[i] = (double)(scramble((uint64_t)i) % 2);
        offsets[i + 1] = (i + 1) * length;
        for (int64_t k = 0, at = offsets[i]; k < length; k++, at++) {
            values[at] = (double)(scramble((uint64_t)at) % 1000) / 2000 - 0.2499;
            indices[at] = (int32_t)(k * stretch + i % stretch);
        }
    }
    sumopt_data data = sumopt_default_data();
    data.rows = rows;
    data.features = is_sparse ? columns : length;
    data.values = values;
    data.labels = labels;
    data.indices = is_sparse ? indices : NULL;
    data.offsets = is_sparse ? offsets : NULL;
    return data;
}

static bool holds(const char *claim)
{
    for (int fact = 0; fact < FACTS; fact++) {
        const size_t length = strlen(NAMES[fact]);
        if (strncmp(claim, NAMES[fact], length) != 0 || claim[length] != '=')
            continue;
        if (!strcmp(claim + length + 1, facts[fact]))
            return true;
        printf("expected %s, but found %s\n", claim, facts[fact]);
        return false;
    }
    printf("%s is not a fact\n", claim);
    return false;
}

int main(int count, char **words)
{
    sumopt_options options = sumopt_default_options();
    if (count < 5 || (options.threads = atoi(words[2])) < 2 || options.threads > MAX_WORKERS)
        return 2;
    options.pin = !strcmp(words[3], "cores")   ? SUMOPT_PIN_CORES
                  : !strcmp(words[3], "nodes") ? SUMOPT_PIN_NODES
                                               : SUMOPT_PIN_AUTO;
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.batch = SHARD_ROWS; /* so that replicas too are large */
    options.max_epochs = 1;
    struct pool pool = {0};
    const sumopt_data data = generate(&pool, words[1], options.threads);
    sumopt_model *model;
    sumopt_error error;
    if (sumopt_train(&data, &options, &model, NULL, &error)) {
        puts(error.message);
        return 1;
    }
    const int64_t *offsets = data.offsets;
    note_pages(SOURCE, data.values, 8 * (offsets ? offsets[data.rows] : data.rows * data.features));
    int failures = 0;
    for (int i = 4; i < count; i++)
        failures += !holds(words[i]);
    sumopt_model_free(model);
    pool_clear(&pool);
    return failures > 0;
}
