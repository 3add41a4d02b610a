/* Comparisons for qsort, of columns or coordinates. */
#pragma once

#include <stdint.h>
#include <stdlib.h>

/* Of two int32_t that are not negative. */
static inline int by_index(const void *a, const void *b)
{
    return *(const int32_t *)a - *(const int32_t *)b;
}

struct ranked {
    double score;
    int32_t index;
};

static inline int by_falling_score(const void *a, const void *b)
{
    const struct ranked *left = a, *right = b;
    return left->score != right->score ? (left->score < right->score ? 1 : -1)
                                       : left->index - right->index;
}
