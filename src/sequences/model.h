/* A trained field: the weights of some pairs of attribute and label, and of all transitions. */
#pragma once

#include "base/memory.h"
#include "sumopt_crf.h"

struct sumopt_crf {
    struct pool pool;
    int64_t attributes;
    int labels;
    const char **attribute_names, **label_names; /* or NULL */
    int64_t *offsets;                            /* attributes + 1, into the pairs */
    int32_t *pair_labels;                        /* increasing within an attribute */
    double *states, *transitions;
};

/* Without pairs, and with transitions of 0. NULL if memory is short. */
sumopt_crf *crf_new(int64_t attributes, int labels);
bool crf_reserve_pairs(sumopt_crf *model, int64_t pairs);
/* Copies them; either list may be NULL. */
bool crf_set_names(sumopt_crf *model, const char *const *attributes, const char *const *labels);

static inline struct range crf_pairs(const sumopt_crf *model, int64_t attribute)
{
    return (struct range){model->offsets[attribute], model->offsets[attribute + 1]};
}
