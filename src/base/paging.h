/* Rows that stay in a file, and pass through memory: they are asked for ahead of their use, and let
 * go after it. All of this is advice to the system, and a row can be read at any time. */
#pragma once

#include "base/rows.h"

struct paging {
    struct area mapped[ROW_AREAS]; /* those of the rows' arrays that are in a file */
    int64_t window; /* the rows that are in use at a time; as many are on their way */
    int64_t lead;   /* the rows that one reader asks for at a time */
    int64_t run;    /* the fewest rows that are worth a read */
};

/* Whether pages can be let go without losing what they hold. */
bool is_shared_mapping(struct area area);
/* Only for part of such a mapping. The pages stay in the system's cache while it has room. */
void area_release(struct area area);

/* False if no array of the rows is in a shared mapping. */
bool paging_init(struct paging *paging, const struct rows *rows, double window_bytes, int readers);

/* Both need rows->paging. */
void rows_fetch(const struct rows *rows, struct range range);
void rows_release(const struct rows *rows, struct range range);

/* One reader's way through some rows, in increasing order. It does nothing unless they are paged.
 */
struct pager {
    const struct rows *rows;
    int64_t (*row_at)(const void *context, int64_t position); /* NULL: the position itself */
    const void *context;
    struct range unfetched; /* positions */
    struct range held;      /* the rows that have not been let go */
};

struct pager pager_begin(const struct rows *rows, struct range positions,
                         int64_t (*row_at)(const void *context, int64_t position),
                         const void *context);
/* Call before reading the row at `position`, or a block of rows from there. Those before `oldest`
 * are done with. */
void pager_advance(struct pager *pager, int64_t position, int64_t oldest);
void pager_end(const struct pager *pager);

static inline void pager_reach(struct pager *pager, int64_t position)
{
    if (pager->rows->paging)
        pager_advance(pager, position, position);
}

/* A sample of paged rows takes them in runs of neighbours, one run from each stretch of the rows,
 * or it would read the whole file. This is their length in a sample of that size; 1 if not paged.
 */
int64_t sample_run(const struct rows *rows, int64_t size);
/* Which of `count` rows is number `at` in such a sample. */
int64_t sample_position(int64_t at, int64_t size, int64_t count, int64_t run);
