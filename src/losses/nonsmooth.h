/* A nonsmooth loss includes this in place of blocks.h, also defines `dual_prox`, and adds
 * NONSMOOTH_LOSS_FUNCTIONS to its descriptor. */
#pragma once

#include "losses/blocks.h"

static void dual_prox(const struct term *t, const double *z, double q, const double *old,
                      double *g);

static FLATTEN void dual_proxes(const struct terms *block, const double *restrict z, double q,
                                const double *restrict old, double *restrict g)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        dual_prox(TERM(block, i), z + i * outputs, q, old + i * outputs, g + i * outputs);
}

#define NONSMOOTH_LOSS_FUNCTIONS .dual_prox = dual_prox, .dual_proxes = dual_proxes
