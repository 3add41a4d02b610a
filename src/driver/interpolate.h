/* From the knots of a path to a certified solution at another l2. */
#pragma once

#include "driver/knots.h"
#include "solvers/solver.h"

/* interpolate.c: finds the coefficients with the least gap. False if memory is short. */
bool interpolant_fit(struct interpolant *ip, struct workers *workers, const struct problem *p);
/* interpolant_proof.c: fills the iterate's arrays, and returns their proof. */
struct proof interpolant_prove(const struct interpolant *ip, struct workers *workers,
                               const struct problem *p, const struct iterate *iterate);
