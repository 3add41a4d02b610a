/* A smooth loss with one output includes this in place of blocks.h, also defines `curvature`, and
 * adds SMOOTH_LOSS_FUNCTIONS to its descriptor. */
#pragma once

#include "losses/blocks.h"

/* phi'' where phi' is g. */
static inline double curvature(const struct term *t, double g);

/* A loss whose phi'' is quicker to find from the score defines this first. */
#ifndef CURVATURE_AT
#define CURVATURE_AT(t, z, g) curvature(t, g)
#endif

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    *out = curvature(t, *g) * *v;
}

static FLATTEN void curvatures(const struct terms *block, const double *restrict z,
                               const double *restrict g, double *restrict out)
{
    const struct loss_parameters parameters = *block->parameters;
    EACH_TERM (block, i)
        out[i * outputs] = CURVATURE_AT(TERM(block, i), z[i], g[i]);
}

#define SMOOTH_LOSS_FUNCTIONS .hessian = hessian, .curvatures = curvatures
