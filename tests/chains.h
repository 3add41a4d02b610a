/* Random labelled sequences, for the tests of conditional random fields. */
#pragma once

#include "base/random.h"
#include "sumopt_crf.h"

enum { CHAIN_ATTRIBUTES = 4 }; /* of an item */

struct chains {
    int count, longest, attributes, labels;
    bool has_values;
    uint64_t seed;
};

/* Attribute 0 is on every item, and the others hint at the label; they may repeat within an item.
 * Labels tend to follow each other in order. Some sequences are empty. */
static inline sumopt_sequences chains_generate(struct chains c, void *(*allocate)(int64_t, size_t))
{
    const int64_t most = (int64_t)c.count * c.longest;
    int64_t *starts = allocate(c.count + 1, sizeof *starts);
    int64_t *offsets = allocate(most + 1, sizeof *offsets);
    int32_t *indices = allocate(most * CHAIN_ATTRIBUTES, sizeof *indices);
    int32_t *labels = allocate(most, sizeof *labels);
    double *values = allocate(most * CHAIN_ATTRIBUTES, sizeof *values);
    int64_t item = 0, k = 0, label = 0;
    starts[0] = offsets[0] = 0;
    for (int i = 0; i < c.count; i++) {
        for (int64_t left = random_below(&c.seed, c.longest + 1); left > 0; left--) {
            label = random_unit(&c.seed) < 0.6 ? (label + 1) % c.labels
                                               : random_below(&c.seed, c.labels);
            for (int slot = 0; slot < CHAIN_ATTRIBUTES; slot++, k++) {
                const int64_t hint = label * c.attributes / c.labels +
                                     random_below(&c.seed, 1 + slot * c.attributes / c.labels);
                indices[k] = slot ? (int32_t)(hint % c.attributes) : 0;
                values[k] = (double)(random_below(&c.seed, 6) - 1) / 2;
            }
            labels[item] = (int32_t)label;
            offsets[++item] = k;
        }
        starts[i + 1] = item;
    }
    return (sumopt_sequences){.size = sizeof(sumopt_sequences),
                              .count = c.count,
                              .starts = starts,
                              .offsets = offsets,
                              .indices = indices,
                              .values = c.has_values ? values : NULL,
                              .labels = labels,
                              .attribute_count = c.attributes,
                              .label_count = c.labels};
}
