/* A copy of a sparse matrix in two parts, each stored for its own use. The frequent columns stay
 * rows, and are numbered from 0 so that their model fits a core's cache. The rare ones become
 * compressed sparse blocks (Buluc et al. 2009), so that the products with them and with their
 * transpose both divide among workers that share no word. */
#pragma once

#include "parallel/workers.h"

/* The same columns, as a set and as a list in any order. */
struct column_set {
    const struct set_word *set;
    const int32_t *list;
    int64_t count;
};

/* What may make a split smaller. */
struct narrowing {
    bool indices; /* to 16 bits, if so few columns are frequent. Only split_row can read those. */
    bool values;  /* to floats */
};

struct split {
    struct rows frequent;
    int index_size; /* its bytes for each: 2 or 4 */

    int64_t row_blocks, column_blocks;
    int log_width;       /* of a block of columns */
    int64_t *first_rows; /* of each block of rows, and the end */
    int64_t *starts;     /* the first entry of each block, row by row, and the end */
    int64_t *owned;      /* the first block of columns of each worker, and the end */
    uint16_t *rows;      /* of each entry, within its block */
    uint16_t *columns;   /* its low bits; the block has the others */
    const void *values;  /* in the layout of `frequent` */
};

/* The frequent part of row i. Only split_column can read its indices. */
static inline struct row split_row(const struct split *s, int64_t i)
{
    const struct rows *rows = &s->frequent;
    const int64_t first = rows->offsets[i];
    return (struct row){(const char *)rows->values + first * value_size(rows->layout),
                        (const void *)((const char *)rows->indices + first * s->index_size),
                        (int32_t)(rows->offsets[i + 1] - first), rows->layout};
}

/* About the most bytes that a split takes. */
double split_bytes(const struct rows *from);

/* Takes the listed rows (NULL: all), which must increase; the others become empty. The
 * `frequent` columns are numbered in the order of their list. False if memory is short. */
bool split_create(struct split *s, struct workers *workers, const struct rows *from,
                  const int32_t *list, int64_t listed, struct column_set frequent,
                  struct narrowing allowed, struct pool *pool);
void split_release(struct split *s, struct pool *pool);

/* ---- The rare columns R. All workers call these, and the results do not depend on their number.
 */

/* The rows of a worker. */
struct range split_rows(const struct split *s, int worker, int workers);
/* scores = factor R x,  in those rows. */
void split_multiply(const struct split *s, int worker, int workers, double factor, const double *x,
                    double *scores);
/* sum += R'c,  in the worker's own columns. */
void split_accumulate(const struct split *s, int worker, const double *c, double *sum);
