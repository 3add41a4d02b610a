/* When a solver may read the rows in less than double precision. */
#pragma once

#include "problem/statistics.h"

/* Whether rounding the rows to floats moves the optimum by far less than the tolerance. */
bool is_float32_harmless(const struct problem *p, double tol);
/* The same for quantizing them, in all likelihood. */
bool is_quantization_harmless(const struct problem *p, double tol);
/* Whether the values are far from a float's limits. */
bool fits_float32(const struct problem *p);
/* The same, from the mean squared norm of the rows. */
bool norm_fits_float32(double norm);
/* The rows that are fastest to read; if `may_round`, perhaps in floats. NULL if memory is short. */
const struct rows *problem_fast_rows(struct workers *workers, const struct problem *p,
                                     bool may_round);
