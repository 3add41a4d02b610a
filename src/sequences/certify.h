/* The duality gap, in the two parts of certificate/gap.h, for the sum of the losses. */
#pragma once

#include "sequences/dual.h"

struct verdict {
    double objective, gap;
    bool is_proved;
};

/* The penalty's side of a gap, at a model and a sum of the table's gradients. */
struct penalty_side {
    double value, gap;
    double scale;   /* on the table, to make the conjugate finite; the gap is for that */
    double product; /* scale sum . w */
};

/* Needs a penalty. */
struct penalty_side crf_penalty_side(const struct dual *d, const double *w, const double *sum);

/* Recomputes the objective at w, the model that d->u stands for, and the table's `sum`, by a pass
 * over the sequences. Without a penalty it proves nothing, and leaves the gap infinite. */
struct verdict crf_certify(const struct dual *d, const double *w, double *sum);

/* Whether it proves the tolerance, or meets it by an estimate. Otherwise `otherwise`. */
sumopt_status crf_status(struct verdict verdict, double tol, sumopt_status otherwise);
