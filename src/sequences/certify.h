/* The duality gap, in the two parts of certificate/gap.h, for the sum of the losses. */
#pragma once

#include "sequences/dual.h"

struct verdict {
    double objective, gap;
    bool is_proved;
    double rounding; /* the part of a proved gap that allows for rounding errors */
};

/* Fills w with the model that d->u stands for, and `sum` with that of the table, and recomputes the
 * objective by a pass over the sequences. Without a penalty the gap is infinite. */
struct verdict crf_certify(const struct dual *d, double *w, double *sum);

/* Whether it proves the tolerance, or meets it by an estimate. Otherwise `otherwise`. */
sumopt_status crf_status(struct verdict verdict, double tol, sumopt_status otherwise);
