/* The .sumdata format; docs/large-data.md describes it. A header and a directory of sections, the
 * sections, and a checksum for each block of all that. Arrays are stored as the solvers read them.
 */
#pragma once

#include "base/mapping.h"
#include "io/schema.h"

enum { SUMDATA_VERSION = 1, SECTION_ALIGNMENT = 64 };

struct sumdata_header {
    char magic[8];
    uint32_t version, sections;
    int64_t rows, features;
    int64_t size; /* up to the checksums */
};

struct sumdata_entry {
    char tag[4];
    uint32_t item_size;
    int64_t start, items;
};

enum section {
    SECTION_SCHEMA,
    SECTION_OFFSETS,
    SECTION_LABEL_OFFSETS,
    SECTION_LABELS,
    SECTION_WEIGHTS,
    SECTION_SCORE_OFFSETS,
    SECTION_INDICES,
    SECTION_VALUES,
    SECTION_COLUMN_MEANS,
    SECTIONS
};

/* A reader passes over an unknown section if its tag starts in lower case. Values may also be
 * floats. */
extern const struct sumdata_entry sumdata_sections[SECTIONS];

/* An open file. Its data is all of it, and only the directory and the schema are verified. */
struct sumdata {
    struct pool pool; /* owns this too */
    void *address;
    size_t length;
    sumopt_mapping mapping;
    sumopt_data data;
    int64_t values, labels; /* their numbers */
    sumopt_schema *schema;
    struct bytes joined[SECTIONS]; /* a copy, with the files that follow it in a data set */
};

sumopt_code sumdata_check_machine(sumopt_error *error);
/* Close it even if this fails. Messages do not name the file. */
sumopt_code sumdata_open(const char *path, struct sumdata **file, sumopt_error *error);
/* Some rows, with all but their values and indices verified. */
sumopt_code sumdata_slice(const struct sumdata *file, struct range rows, sumopt_data *slice,
                          sumopt_error *error);
void sumdata_close(struct sumdata *file);

/* ---- sumdata_translate.c: a file's rows, as they would be under another schema ---- */

struct reader;

struct translation {
    struct pool pool;
    struct reader *reader; /* takes the warnings */
    const sumopt_schema *to;
    bool moves_features, moves_labels;
    bool loses_words; /* levels or labels that `to` lacks */
    int64_t features, named_count;
    int32_t *named; /* the new number of each named feature, or -1 */
    int64_t shift;  /* of the other features */
    int32_t word_count;
    double *words; /* the new number of each label that is a word, or -1 */
    struct bytes entries, values, indices, offsets, labels, label_offsets; /* of the last block */
};

/* Free it even if this fails. */
sumopt_code translation_init(struct translation *t, struct reader *reader, const sumopt_data *from,
                             const sumopt_schema *to, sumopt_error *error);
/* Points the block at new arrays, where they differ. */
sumopt_code translate(struct translation *t, sumopt_data *block, sumopt_error *error);
void translation_free(struct translation *t);
