/* Everything that a solving command reads: the data, and the files that go with it. */
#pragma once

#include "cli/npy.h"

/* A file of text or a NumPy array, in memory. */
struct loaded {
    sumopt_data data;
    sumopt_dataset *dataset;
    struct npy npy;
    struct bytes doubles;       /* of a single column */
    sumopt_row_numbers numbers; /* the same, from load_column; zeros if there was no file */
};

typedef sumopt_code job_function(struct settings *settings, const sumopt_data *data,
                                 double load_seconds, enum exit_status *status,
                                 sumopt_error *error);
/* Loads the inputs, completes settings->options, and runs a job on them. */
sumopt_code with_inputs(struct settings *settings, job_function *job, enum exit_status *status,
                        sumopt_error *error);

enum { ANY_COUNT = -1 };

/* --weights, --offset and --exposure each name a file if one exists, and else a column. Moves the
 * latter from the settings to their source. */
sumopt_code find_side_columns(struct settings *settings, sumopt_error *error);
/* For a failure to read the data: says so if the column that it lacks was no file either. */
sumopt_code explain_side_columns(const sumopt_source *source, sumopt_code code,
                                 sumopt_error *error);

/* Refuses the options that only text can meet. */
sumopt_code check_npy_options(const sumopt_source *source, sumopt_error *error);

sumopt_code read_files(struct loaded *loaded, struct files *files, sumopt_error *error);
void loaded_free(struct loaded *loaded);
/* For sumopt_source.warn. */
void print_warning(void *context, const char *line);

/* Whether a regular file has a conditional random field. */
bool is_crf_model(const char *path);
/* A sumopt model, or a LIBLINEAR one, which also fills `precedence` as import_liblinear_model does.
 */
sumopt_code load_any_model(const char *path, sumopt_model **model, struct bytes *precedence,
                           sumopt_error *error);

/* ---- columns.c ---- */

/* One number per line, or a NumPy vector, as column->data.labels; a gap is NaN. Words are allowed
 * if `schema` has them, or if it is NULL and `may_be_words`. */
sumopt_code load_column(struct loaded *column, const char *path, bool may_be_words,
                        const sumopt_schema *schema, int64_t count, const char *counted,
                        sumopt_error *error);
/* The same from a file that is open. */
sumopt_code read_column(struct loaded *column, struct files *file, bool may_be_words, int64_t count,
                        const char *counted, sumopt_error *error);

enum quantity { WEIGHTS, OFFSETS, EXPOSURES, PENALTY_FACTORS };

/* The same for numbers in the quantity's range. Exposures become their logarithms. Does nothing
 * without a path. */
sumopt_code load_numbers(struct loaded *column, const char *path, enum quantity quantity,
                         int64_t count, const char *counted, sumopt_error *error);
/* The files of --weights, and of --offset or --exposure, whatever their lengths. */
sumopt_code load_row_numbers(const struct settings *settings, struct loaded *weights,
                             struct loaded *offsets, sumopt_error *error);
/* check_count for one of those, if there was a file. */
sumopt_code check_row_count(const struct loaded *column, int64_t rows, sumopt_error *error);
/* Refuses a file that has `found` values, unless that is `count`. */
sumopt_code check_count(const char *path, int64_t found, int64_t count, const char *counted,
                        sumopt_error *error);
