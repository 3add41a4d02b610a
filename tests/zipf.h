/* Positive rows of about unit length whose columns follow Zipf's law, as in text and click logs. */
#pragma once

#include "base/random.h"
#include "sumopt.h"

struct zipf {
    int rows, fields, levels; /* a row has one level of each field */
    /* From level `first_copied` on, each column comes `copies` times, though estimates take columns
     * to be independent. */
    int copies, first_copied;
};

typedef void *allocator(int64_t count, size_t size);
typedef double noise_function(uint64_t *random);

static inline sumopt_data zipf_generate(struct zipf z, allocator *zeros, noise_function *noise)
{
    const int64_t longest = (int64_t)z.fields * z.copies;
    const double value = 1 / sqrt((double)(z.first_copied ? z.fields : longest));
    double *values = zeros(z.rows * longest, sizeof *values);
    double *labels = zeros(z.rows, sizeof *labels);
    int32_t *indices = zeros(z.rows * longest, sizeof *indices);
    int64_t *offsets = zeros(z.rows + 1, sizeof *offsets);
    uint64_t random = 1;
    for (int64_t row = 0, at = 0; row < z.rows; offsets[++row] = at) {
        double score = noise(&random);
        for (int field = 0; field < z.fields; field++) {
            const int level = (int)(pow(z.levels + 3, random_unit(&random)) - 1) % z.levels;
            const int column = field * z.levels + level;
            score += 3 * noise(&(uint64_t){(uint64_t)column}) / sqrt(z.fields);
            for (int copy = 0; copy < (level < z.first_copied ? 1 : z.copies); copy++, at++) {
                indices[at] = column * z.copies + copy;
                values[at] = value;
            }
        }
        labels[row] = score > 0;
    }
    return (sumopt_data){sizeof(sumopt_data), z.rows, longest * z.levels, values, indices, offsets,
                         .labels = labels};
}

/* Relabels the rows with classes that follow Zipf's law too. Half are the level of the first field.
 */
static inline sumopt_data zipf_classes(sumopt_data data, int classes)
{
    uint64_t random = 2;
    for (int64_t row = 0; row < data.rows; row++) {
        const int level = data.indices[((const int64_t *)data.offsets)[row]];
        const int drawn = (int)pow(classes + 1, random_unit(&random)) - 1;
        ((double *)data.labels)[row] = row % 2 && level < classes ? level : drawn;
    }
    return data;
}
