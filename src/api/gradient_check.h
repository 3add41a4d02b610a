/* A proof for a user's sum takes its gradients on trust, so they are compared with its values. */
#pragma once

#include "problem/problem.h"

/* At w, on a sample of the terms. The error names the term whose gradient is furthest off. */
sumopt_code check_gradients(struct workers *workers, const struct problem *p, const double *w,
                            sumopt_error *error);
