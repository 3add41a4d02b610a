/* Runs one epoch of an incremental method on the workers.
 *
 * Both parallel modes work in rounds. A worker copies the coordinates that it needs, sweeps some
 * rows, and publishes its change times a metric: see exchange.h, and docs/parallel-epoch.md. */
#pragma once

#include "methods/structure.h"
#include "modes/coarse_space.h"
#include "modes/inner.h"
#include "modes/partition.h"

struct reference_step;
typedef void reference_rule(const struct reference_step *step);

/* The solver fills this in; an epoch changes only the arrays and the members after `partition`. */
struct mode {
    sumopt_mode kind;
    bool is_synchronous; /* minibatch: every row of a batch is evaluated at one point */
    bool is_simulated;   /* lockfree: the workers take turns on one thread */
    struct workers *workers;
    const struct problem *problem;
    const struct rows *rows; /* those of the problem, or a copy that is faster to read */
    const struct method *method;
    reference_rule *rule;
    struct inner_problem inner;
    double round_rows; /* of one worker; in a synchronous mini-batch, of all */

    double *vectors[VECTORS];
    double *packed_table;                    /* of sparse terms, whose long entries stay in place */
    double *row_aux;                         /* per row and output, if the method has any */
    double *batch_sum;                       /* synchronous: scratch, all zero between batches */
    float *curvatures;                       /* per row, if the method searches for them */
    struct constants *constants;             /* per column; NULL if the method needs none */
    struct padded_row *padded;               /* per worker, under groups */
    const struct coarse_space *coarse_space; /* NULL unless the metric is of low rank */
    uint64_t constants_version;
    struct configuration configuration;
    struct local_state prototype; /* all but the arrays */
    struct partition partition;
    bool is_sparse;     /* replicas have only the columns that a round touches */
    bool is_transposed; /* they have each column's outputs side by side */

    int64_t round;    /* minibatch: the one that is running */
    int64_t visits;   /* in the last epoch */
    double steps;     /* of one worker, in all epochs */
    double loop_time; /* the epochs since the solver last set it to 0 */
};

/* Of the parallel modes only minibatch repeats bit for bit, so that is the automatic one. */
static inline sumopt_mode resolved_mode(const sumopt_options *options, int workers)
{
    if (options->mode != SUMOPT_MODE_AUTO)
        return options->mode;
    return workers > 1 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
}

/* The workers that take steps. The others join only in passes and merges. */
static inline int mode_shards(const struct mode *m)
{
    return m->partition.count;
}

static inline bool has_groups(const struct problem *p)
{
    return p->penalty.groups && p->penalty.l1 > 0;
}

/* Whether sweeps need structure.h. */
static inline bool is_structured(const struct problem *p)
{
    return p->penalty.bounds || has_groups(p);
}

/* On sparse rows, a coordinate that has several numbers should cost one cache miss. */
static inline bool mode_interleaves(const struct mode *m)
{
    return !m->method->is_dual && !is_dense(m->rows->layout);
}

static inline int mode_log_stride(const struct mode *m)
{
    return mode_interleaves(m)
               ? INTERLEAVED_LOG_STRIDE + (m->method->vectors[VECTOR_AUX2] != UNUSED)
               : 0;
}

/* Whether a worker steps on its own for a while, unaware of the others. */
static inline bool mode_takes_local_steps(const struct mode *m)
{
    return mode_shards(m) > 1 && !m->is_synchronous &&
           !(m->kind == SUMOPT_MODE_LOCKFREE && m->round_rows == 1);
}

/* Whether the workers step on the shared vectors themselves. Other rounds of one row take a copy.
 */
static inline bool mode_is_hogwild(const struct mode *m)
{
    return m->kind == SUMOPT_MODE_LOCKFREE && m->round_rows == 1 && m->method->sweep_shared &&
           !m->is_simulated && !m->coarse_space && !is_structured(m->problem) &&
           !is_user_sum(m->problem) && m->rows->layout != DENSE_I16;
}

/* A worker publishes 1/sigma of its change to a column. */
static inline double mode_sigma(const struct mode *m, int64_t column)
{
    return m->method->is_dual ? m->prototype.common_sigma : m->constants[column].sigma;
}

/* How far a step moves a column's weight, for each unit of a row's entry and change of gradient. */
static inline double mode_column_step(const struct mode *m, int64_t column)
{
    return m->method->is_dual ? 1 / ((double)m->problem->n * inner_l2(&m->inner, column))
                              : m->inner.response * m->inner.step / inner_scale(&m->inner, column);
}

/* ---- The price of rounds, in which each worker visits `rows` ---- */

/* Of one row's step. */
double mode_step_cycles(const struct mode *m);
/* The cost of loading and publishing, over that of the sweep. */
double mode_overhead(const struct mode *m, double rows);
/* The fewest rows whose overhead is small, for up to MAX_ROUNDS an epoch. More save no epochs. */
double mode_cheap_round(const struct mode *m);
enum { MAX_ROUNDS = 48 };

/* ---- Epochs ---- */

/* Lock-free workers that run in step begin a round before the others' last one is flushed, and
 * correct the same error again. So the error swings: to -1/2 of itself after two rounds, -1/5 after
 * three, and no lower than -1/15 after SETTLING_ROUNDS. Catalyst amplifies what is left, and
 * diverges from -1/7 on. */
enum { SETTLING_ROUNDS = 4 };

/* Up to that many, the rounds of `rows` that an epoch has however few rows are selected. */
int64_t mode_assured_rounds(const struct mode *m, double rows);
/* Of the epoch that is running, if all workers take as many. */
int64_t mode_rounds(const struct mode *m);

/* The part of an epoch between a worker's load and its publishing, if all keep pace. 0 if an
 * epoch is one round. */
double mode_delay(const struct mode *m);

/* Visits about portion * n rows, or fewer under adaptive frequencies. */
void mode_run_epoch(struct mode *m, double portion);

/* Adds a multiple of what the coarse space withholds from the mode's mean, if there is one. */
void mode_add_withheld(const struct mode *m, double factor, double *mean);

static inline bool mode_goes_on(const struct mode *m)
{
    return !stop_is_raised(m->workers->stop) && !workers_failed(m->workers);
}

/* The rounds of an epoch of the synchronous mini-batch. */
void synchronous_epoch(struct mode *m);

/* ---- reference.c ---- */

/* Takes some of a worker's steps by the method's plain rule, on the given vectors. */
void reference_round(const struct mode *m, int worker, struct range visits,
                     double *const vectors[VECTORS]);
/* NULL if the method has none. */
reference_rule *reference_find(sumopt_method method);
/* Makes full passes plain too. */
void reference_replace_kernels(struct kernels *kernels);
