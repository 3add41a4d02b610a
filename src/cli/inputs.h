/* Everything that a solving command reads: the data, and the files that go with it. */
#pragma once

#include "cli/npy.h"

/* A file of text or a NumPy array, in memory. */
struct loaded {
    sumopt_data data;
    sumopt_dataset *dataset;
    struct npy npy;
    struct bytes doubles;
};

struct inputs {
    sumopt_data data;
    double load_seconds;
    struct loaded matrix, labels, weights, factors;
    sumopt_model *warm_start;
    struct bytes class_labels, class_weights;
};

/* Start from a zeroed struct, and free it even if this fails. It completes settings->options. */
sumopt_code inputs_load(struct inputs *inputs, struct settings *settings, sumopt_error *error);
void inputs_free(struct inputs *inputs);

/* One number per line, or a NumPy vector, as column->data.labels. Words are allowed if `schema`
 * has them, or if it is NULL and `may_be_words`. */
sumopt_code load_column(struct loaded *column, const char *path, bool may_be_words,
                        const sumopt_schema *schema, int64_t count, const char *counted,
                        sumopt_error *error);
void loaded_free(struct loaded *loaded);

/* A sumopt model, or a LIBLINEAR one. */
sumopt_code load_any_model(const char *path, sumopt_model **model, sumopt_error *error);
