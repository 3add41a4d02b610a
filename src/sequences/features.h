/* Which pairs get a weight: as in CRFsuite, those that occur, or all, if they are frequent enough.
 */
#pragma once

#include "sequences/data.h"
#include "sequences/model.h"

struct features {
    sumopt_crf *model;    /* has the pairs of attribute and label */
    bool *has_transition; /* from a to b at a * labels + b */
    double *squares;      /* of each attribute's values; then the transitions from each label */
    bool has_values;      /* other than 0 and 1 */
};

/* False if memory is short. The caller frees the model in any case. */
bool features_find(struct features *features, const sumopt_sequences *data, struct pool *pool);
