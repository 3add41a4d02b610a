#pragma once

#include "matrix/matrix.h"

/* Sets the limit, and pages the rows if they are mapped and do not fit. */
void budget_open(struct matrix *matrix, const struct workers *workers, struct rewrites allowed);
/* Once the columns are known. Refuses a given budget that no solver could keep to. */
sumopt_code budget_reserve_state(struct matrix *matrix, struct rewrites allowed,
                                 sumopt_error *error);

/* A parallel loop that reads every row. `body` may run several times on the same `totals`. */
struct totals over_stored_rows(struct workers *workers, const struct rows *rows, loop_body *body,
                               const void *context);
