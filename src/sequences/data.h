/* A caller's sequences, checked. */
#pragma once

#include "base/error.h"
#include "sumopt_crf.h"

/* Copies the struct, and checks all that training or prediction will read. */
sumopt_code sequences_import(sumopt_sequences *data, const sumopt_sequences *given,
                             bool is_training, sumopt_error *error);

static inline int64_t sequences_items(const sumopt_sequences *data)
{
    return data->count ? data->starts[data->count] : 0;
}

static inline int64_t sequences_entries(const sumopt_sequences *data)
{
    return sequences_items(data) ? data->offsets[sequences_items(data)] : 0;
}

static inline int64_t sequence_length(const sumopt_sequences *data, int64_t i)
{
    return data->starts[i + 1] - data->starts[i];
}

static inline int64_t sequences_longest(const sumopt_sequences *data)
{
    int64_t longest = 0;
    for (int64_t i = 0; i < data->count; i++)
        longest = max64(longest, sequence_length(data, i));
    return longest;
}

/* NULL stands for ones. */
ALWAYS_INLINE double value_or_one(const double *values, int64_t k)
{
    return values ? values[k] : 1;
}
