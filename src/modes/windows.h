/* The order of an epoch on rows that do not fit in memory.
 *
 * The rows are cut into strata, and each stratum into as many chunks as there are windows. A window
 * takes one chunk from every stratum, drawn anew each epoch. So it resembles the whole data even if
 * that is sorted. All workers go through the windows in turn, and visit their own rows of each in
 * the order that they drew them in. */
#pragma once

#include "problem/problem.h"

struct shard;

/* NULL if memory is short. */
struct windows *windows_create(const struct rows *rows, int workers, struct pool *pool);
/* In order, or shuffled by the key. */
void windows_draw(struct windows *windows, bool is_cyclic, uint64_t key);
/* Puts a shard's visits in the order of the windows. */
void windows_sort(struct windows *windows, struct workers *workers, int worker,
                  struct shard *shard);
/* Call before a visit: asks for the worker's share of the next window, and lets the last one go. */
void windows_reach(struct windows *windows, int worker, int64_t visit);
