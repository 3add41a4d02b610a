/* NumPy's .npy files. */
#pragma once

#include "cli/stream.h"

struct npy {
    sumopt_data data; /* dense; a vector is one column */
    void *mapping;
    size_t mapped;
    struct bytes content, converted;
};

bool is_npy(struct stream *stream);
/* Start from a zeroed struct. C-ordered float32 and float64 in one plain file are mapped, not read.
 * The rows of several files follow one another. */
sumopt_code npy_load(struct npy *npy, struct files *files, sumopt_error *error);
/* The same for a file's bytes, which must be aligned to 8 and outlive `npy`. */
sumopt_code npy_parse(struct npy *npy, const char *name, const char *bytes, size_t size,
                      sumopt_error *error);
void npy_free(struct npy *npy);
