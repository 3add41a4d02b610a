/* A parallel pass over the active rows: scores in, a sum of multiples of the rows out. The result
 * is the same for the same number of workers. */
#pragma once

#include "problem/problem.h"

/* Some rows, as a visitor sees them. Arrays hold one number per row, or one per row and output. */
struct pass_block {
    const struct problem *problem;
    struct terms terms;
    int worker;
    bool is_contiguous; /* its rows are neighbours */
    int64_t rows[MAX_BLOCK];
    double targets[MAX_BLOCK];
    double weights[MAX_BLOCK]; /* each over the number of rows in the pass */
    const double *z;           /* the scores */
    double *c;                 /* out, if the pass has a `sum`: the multiple of each row */
    double *g;                 /* scratch */
    double *sums;              /* to add to; pass_run returns their totals */
};

#define EACH_ROW(block, i) for (int64_t i = 0; i < (block)->terms.count; i++)

static inline struct term block_term(const struct pass_block *b, int64_t i)
{
    return (struct term){b->terms.parameters, b->terms.scratch, b->targets[i]};
}

static inline double block_weighted_sum(const struct pass_block *b, const double *values)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < b->terms.count; i++)
        sum += b->weights[i] * values[i];
    return sum;
}

/* The weighted sum of the rows' losses at the scores z. */
static inline double block_loss(const struct pass_block *b, const double *z)
{
    double losses[MAX_BLOCK];
    b->problem->loss->values(&b->terms, z, losses);
    return block_weighted_sum(b, losses);
}

/* c = g, weighted. */
void block_weigh(const struct pass_block *b, const double *g);
/* Copy the block's numbers from and to their places in an array over all rows. */
void block_read(const struct pass_block *b, const double *from, double *to);
void block_write(const struct pass_block *b, const double *from, double *to);
/* Copies between g and the rows' entries in a table. */
void block_read_table(const struct pass_block *b, const double *table);
void block_write_table(const struct pass_block *b, double *table);

struct pass {
    const double *w;      /* NULL: zeros */
    const double *scores; /* per row and output, in place of those of w */
    double *new_scores;   /* optional: receives them */
    double *sum;          /* overwritten, unless the pass `adds` */
    bool adds;
    enum entry_form w_form, sum_form;
    bool is_scalar;  /* one output, whatever the loss has; not with `new_scores` */
    bool may_stop;   /* a stop cuts it short, and leaves its results meaningless */
    int64_t spacing; /* reads one row in `spacing`; 0: every row */
    int workers;     /* at most so many take part; 0: any number */
    /* Optional, per row. Half of such a sample goes by their squares, and is weighted to make up.
     */
    const float *sizes;
    /* Optional. Without it, sparse terms sum their weighted values and gradients. */
    void (*visit)(const void *context, const struct pass_block *block);
    const void *context;
};

struct totals pass_run(struct workers *workers, const struct problem *problem,
                       const struct pass *pass);

/* sum_k = sum_i c[i][k] a_i,  over the active rows and without their weights. */
void sum_multiples(struct workers *workers, const struct problem *p, const double *c, double *sum);

/* The first active position of a worker's part of a pass: the parts have equal numbers of values.
 */
int64_t pass_boundary(const struct problem *problem, int worker, int workers);
