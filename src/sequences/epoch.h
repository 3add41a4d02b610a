/* One epoch of steps, in each mode. Several workers take their steps in rounds, each on its own
 * copy of u, and add their changes to the shared one after each round. */
#pragma once

#include "sequences/sampling.h"

/* After a stop, u is still that of the table. */
void epoch_run(const struct dual *d, const struct itinerary *itinerary, sumopt_mode mode,
               int64_t rounds);
