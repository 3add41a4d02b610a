/* The coordinates that the terms of a user's sum declare. */
#pragma once

#include "parallel/workers.h"

/* Checks them, and finds the most that one term has. */
sumopt_code support_check(struct workers *workers, const sumopt_sum *sum, int64_t *longest,
                          sumopt_error *error);

/* The same sum, with every term a function of all coordinates, for the reference path. It is for
 * one thread, and borrows `sparse`. NULL if memory is short. */
const sumopt_sum *support_spread(const sumopt_sum *sparse, struct pool *pool);
