#pragma once

#include "matrix/matrix.h"

/* Less stays in the processor's cache, and is solved before the system could be asked what it has
 * left. */
enum { SMALL_BYTES = 1 << 22 };
enum { SAMPLE = 128 }; /* rows; they find a mean to a tenth of the spread */

/* Sets the limit, and pages the rows if they are mapped and do not fit. */
void budget_open(struct matrix *matrix, const struct workers *workers, struct rewrites allowed);
/* Once the columns are known. Refuses a given budget that no solver could keep to. */
sumopt_code budget_reserve_state(struct matrix *matrix, struct rewrites allowed,
                                 sumopt_error *error);

/* Whether a copy of that size has no room in memory, but has on the disk. */
bool goes_to_file(const struct matrix *matrix, double bytes);
void *copy_array(struct pool *pool, int64_t bytes, bool in_file);
/* Only for a copy that is in a file: lets the pages of some rows go. */
void copy_release(const struct rows *copy, struct range rows);

/* The largest copy that has room, in either place. */
static inline double copy_room(const struct matrix *matrix)
{
    return dmax(matrix_room(matrix), matrix->budget.disk);
}

/* A parallel loop that reads every row. `body` may run several times on the same `totals`. */
struct totals over_stored_rows(struct workers *workers, const struct rows *rows, loop_body *body,
                               const void *context);
