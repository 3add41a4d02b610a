/* How a file's text became numbers. A model keeps it, so that later files are read the same way. */
#pragma once

#include "io/cell.h"
#include "io/wire.h"
#include "io/words.h"

/* These numbers are stored in model files. */
enum role { ROLE_IGNORED, ROLE_LABEL, ROLE_NUMBER, ROLE_TEXT };

/* Columns of numbers that go with the rows, and are no features. Their role is ROLE_IGNORED. */
enum side_column { SIDE_WEIGHT, SIDE_OFFSET, SIDE_COLUMNS };

struct column {
    const char *name; /* empty if the file had no header */
    enum role role;
    double mean; /* of a column of numbers */
    struct style style;
    struct words levels; /* of a column of text, in byte order; none if it is hashed */
    int64_t first_feature;
};

struct sumopt_schema {
    struct pool pool; /* owns the schema too */
    int index_base;
    bool has_decimal_commas;
    sumopt_missing missing;
    struct words labels;  /* in byte order; none if the labels are numbers */
    int64_t column_count; /* 0 unless the file was a table */
    struct column *columns;
    int hash_bits;                      /* 0: text is one-hot encoded */
    int64_t side_columns[SIDE_COLUMNS]; /* -1: none. A model keeps only the offset's. */

    /* Set by schema_finish. The hashed features follow the named ones. */
    int64_t features, named_features;
    const char **feature_names;
};

/* These return NULL or false if memory is short. */
sumopt_schema *schema_new(int64_t columns);
bool schema_name_column(sumopt_schema *schema, int64_t column, const char *name);
bool schema_finish(sumopt_schema *schema);
sumopt_schema *schema_copy(const sumopt_schema *schema);
void schema_free(sumopt_schema *schema);

void schema_write(const sumopt_schema *schema, struct bytes *out);
/* Also NULL, with in->failed set, if the bytes are no schema. */
sumopt_schema *schema_read(struct cursor *in);

/* The feature of a word in a hashed column. Stored models depend on it. */
static inline int64_t schema_hashed_feature(const sumopt_schema *schema, int64_t column,
                                            const char *word)
{
    return schema->named_features +
           (int64_t)(hash_word((uint64_t)column, word) >> (64 - schema->hash_bits));
}

static inline const char *side_title(int side)
{
    return side == SIDE_WEIGHT ? "weight" : "offset";
}

static inline bool is_side_column(const sumopt_schema *schema, int64_t column)
{
    return column == schema->side_columns[SIDE_WEIGHT] ||
           column == schema->side_columns[SIDE_OFFSET];
}

/* Its named features. */
static inline int64_t column_width(const struct column *column)
{
    return column->role == ROLE_TEXT ? column->levels.count : column->role == ROLE_NUMBER;
}
