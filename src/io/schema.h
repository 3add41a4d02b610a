/* How a file's text became numbers. A model keeps it, so that later files are read the same way. */
#pragma once

#include "io/cell.h"
#include "io/spelling.h"
#include "io/wire.h"

/* These numbers are stored in model files, and are those of sumopt_role. */
enum role { ROLE_IGNORED, ROLE_LABEL, ROLE_NUMBER, ROLE_TEXT };

/* Columns of numbers that go with the rows, and are no features. Their role is ROLE_IGNORED. */
enum side_column { SIDE_WEIGHT, SIDE_OFFSET, SIDE_COLUMNS };

struct column {
    const char *name; /* empty if the file had no header */
    enum role role;
    double mean; /* of a column of numbers */
    struct style style;
    struct words levels; /* of a column of text, in byte order; none if it is hashed */

    /* Set by schema_finish. */
    int64_t first_feature;
    struct aliases aliases; /* of the levels */
};

struct sumopt_schema {
    struct pool pool; /* owns the schema too */
    int index_base;
    bool has_decimal_commas;
    sumopt_missing missing;
    struct words labels;  /* each stands for its position; none if the labels are numbers */
    int64_t column_count; /* 0 unless the file was a table */
    struct column *columns;
    int hash_bits;                      /* 0: text is one-hot encoded */
    bool hashes_plain_forms;            /* of words, so that 1 and 1.0 share a feature */
    int64_t side_columns[SIDE_COLUMNS]; /* -1: none. A model keeps only the offset's. */
    bool has_exposure;                  /* the offset is the logarithm of its column */

    /* Set by schema_finish. The hashed features follow the named ones. */
    int64_t features, named_features;
    const char **feature_names;
    struct aliases label_aliases;
};

/* These return NULL or false if memory is short. */
sumopt_schema *schema_new(int64_t columns);
bool schema_name_column(sumopt_schema *schema, int64_t column, const char *name);
bool schema_finish(sumopt_schema *schema);
sumopt_schema *schema_copy(const sumopt_schema *schema);
/* A copy with a column for labels, at its end if it had none, and with these words for them. */
sumopt_schema *schema_relabel(const sumopt_schema *schema, const struct words *labels);
/* "y", unless a column has that name. */
const char *schema_label_name(const sumopt_schema *schema);
void schema_free(sumopt_schema *schema);

void schema_write(const sumopt_schema *schema, struct bytes *out);
/* Also NULL, with in->failed set, if the bytes are no schema. */
sumopt_schema *schema_read(struct cursor *in);

/* Of a normalized word in a hashed column. Stored models depend on it, and on its feature. */
static inline uint64_t schema_hash(const sumopt_schema *schema, int64_t column, const char *word)
{
    char buffer[PLAIN_FORM_BYTES];
    return hash_word((uint64_t)column,
                     schema->hashes_plain_forms ? plain_form(word, buffer) : word);
}

static inline int64_t schema_hashed_feature(const sumopt_schema *schema, uint64_t hash)
{
    return schema->named_features + (int64_t)(hash >> (64 - schema->hash_bits));
}

static inline bool is_side_column(const sumopt_schema *schema, int64_t column)
{
    return column == schema->side_columns[SIDE_WEIGHT] ||
           column == schema->side_columns[SIDE_OFFSET];
}

/* -1: none. */
static inline int64_t schema_label_column(const sumopt_schema *schema)
{
    for (int64_t c = 0; c < schema->column_count; c++)
        if (schema->columns[c].role == ROLE_LABEL)
            return c;
    return -1;
}

/* Its named features. */
static inline int64_t column_width(const struct column *column)
{
    return column->role == ROLE_TEXT ? column->levels.count : column->role == ROLE_NUMBER;
}
