/* NumPy's .npy files. */
#pragma once

#include "base/spill.h"
#include "cli/stream.h"

struct npy {
    /* The caller may set these. A consumer takes the rows in blocks, and then none are kept. */
    bool may_have_words;
    sumopt_consumer *consume;
    void *context;

    sumopt_data data; /* dense; a vector is one column */
    void *mapping;
    size_t mapped;
    struct bytes content, converted;
    struct spill spill; /* for those two */
    bool wants_single;  /* precision, whatever the files have */
    bool has_words;     /* `converted` is then a CSV text, with a word on each line */
};

bool is_npy(struct stream *stream);
/* The struct starts from zeros, and must stay where it is. C-ordered floats of the wanted
 * precision in one plain file are mapped, not read. The rest are converted, within the source's
 * memory. The rows of several files follow one another. */
sumopt_code npy_load(struct npy *npy, struct files *files, sumopt_error *error);
/* The same for a file's bytes, which must be aligned to 8 and outlive `npy`. */
sumopt_code npy_parse(struct npy *npy, const char *name, const char *bytes, size_t size,
                      sumopt_error *error);
/* Leaves out the rows whose label is NaN. */
sumopt_code npy_drop_unlabelled(struct npy *npy, const double *labels, sumopt_error *error);
void npy_free(struct npy *npy);
