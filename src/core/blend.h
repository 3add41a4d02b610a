/* From landmarks to a solution at another l2. */
#pragma once

#include "core/landmarks.h"
#include "core/solver.h"

/* blend_fit.c: finds the shares with the least gap. False if memory is short. */
bool blend_fit(struct blend *blend, const struct geometry *g);
/* blend_proof.c: sets s->w, s->table and s->mean, and returns their certificate. */
struct standing blend_prove(const struct blend *blend, struct solver *s);
