/* The columns in levels of like size, from a sample of the rows. A column's size is E a^2, times
 * its step over that of the first column. */
#pragma once

#include "modes/mode.h"

/* Levels are a factor of sqrt(2) apart, and the last has the largest column. */
enum { LEVELS = 64 };

struct levels {
    uint8_t *of_column;     /* NULL until measured */
    double size[LEVELS];    /* the largest that a column of the level can have */
    double count[LEVELS];   /* of the columns */
    double mass[LEVELS];    /* the sum of their sizes */
    double overlap[LEVELS]; /* the same with (E |a|)^2 for E a^2 */
    double norm;            /* the mass of all levels: a row's mean squared norm */
};

/* False if memory is short. */
bool levels_measure(struct levels *l, const struct mode *m, struct pool *pool);

/* The lowest level from which on there are at most `most` columns. It is at least 1, since level 0
 * has the columns that the sample lacks. */
int levels_holding(const struct levels *l, double most);

static inline double relative_step(const struct mode *m, int64_t column)
{
    return mode_column_step(m, column) / mode_column_step(m, 0);
}
