/* A parallel pass over the active rows: scores in, a sum of multiples of the rows out. The result
 * is the same for the same number of workers. */
#pragma once

#include "modes/crew.h"

struct pass_row {
    struct term term;
    int worker;
    int64_t row;
    double weight;   /* the row's weight over the number of rows in the pass */
    const double *z; /* its scores */
    double *c;       /* out, if the pass has a `sum`: the multiple of the row for each output */
    double *g;       /* scratch, one per output */
    double *sums;    /* to add to; they end up in the pass's totals */
    double *peak;    /* to raise */
};

enum { PASS_SUMS = TOTALS - 1 };

struct pass {
    const double *w; /* NULL: zeros */
    double *sum;     /* overwritten */
    enum entry_form w_form, sum_form;
    bool is_scalar; /* one output, whatever the loss has */
    int64_t every;  /* looks at one row in so many; 0: at all */
    void (*visit)(const void *context, const struct pass_row *r);
    const void *context;

    double sums[PASS_SUMS], peak;
};

void pass_run(struct crew *crew, const struct problem *problem, struct pass *pass);

/* The first active position of a worker's share of a pass: shares have equal numbers of values. */
int64_t pass_boundary(const struct problem *problem, int worker, int workers);
