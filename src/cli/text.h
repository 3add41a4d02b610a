/* Output: numbers that read back exactly, and users' text that stays text. */
#pragma once

#include "cli/cli.h"

/* A line on standard error. */
PRINTF_LIKE(1, 2) void note(const char *text, ...);

void print_number(FILE *to, double value);
/* null for NaN and infinity. */
void print_json_number(FILE *to, double value);
void print_json_string(FILE *to, const char *text);
/* A number, or nothing for NaN; then the separator. */
void print_csv_number(FILE *to, double value, char separator);
/* Quoted if need be. With `guard`, what a spreadsheet would run as a formula gets a leading '. */
void print_csv_string(FILE *to, const char *text, bool guard);

/* Whether what goes to this path, which may be NULL, needs that guard. */
bool is_spreadsheet(const char *path);

/* For people: a long one is cut short. */
struct name {
    char text[256];
};

/* Of a model's class k. */
struct name name_label(const sumopt_model *model, int k);
/* Its name in a table, or else its index in a LIBSVM file. */
struct name name_feature(const sumopt_schema *schema, int64_t feature);

static inline double weight_of(const sumopt_model *model, int vector, int64_t feature)
{
    double weight;
    sumopt_model_coef(model, vector, feature, 1, &weight);
    return weight;
}

/* Of a model, feature by feature. */
struct nonzeros {
    int64_t count;
    int32_t *vectors, *features;
    double *weights;
};

/* None if the pool fails. */
struct nonzeros list_nonzeros(const sumopt_model *model, struct pool *pool);

struct data_name {
    char text[PATH_MAX];
};

/* "a.csv", or "a.csv and 2 more" */
struct data_name name_data(const struct settings *settings);

/* False if either is NULL. */
bool is_same_file(const char *a, const char *b);
/* Where a command writes: a file that is replaced at the end, or standard output if path is NULL.
 */
sumopt_code output_begin(struct replacement *out, const char *path, sumopt_error *error);
/* The same, but the old file is overwritten, as LIBLINEAR does it: callers may hold it open. */
sumopt_code output_begin_in_place(struct replacement *out, const char *path, sumopt_error *error);
/* Commits if `code` is SUMOPT_OK, and abandons otherwise. Returns the first error. */
sumopt_code output_end(struct replacement *out, sumopt_code code, sumopt_error *error);
/* Finds out now, rather than after the work, whether `path` can be written and is no input. */
sumopt_code check_output(const char *path, const struct settings *settings, sumopt_error *error);
/* Makes the folder if need be, and checks as above. */
sumopt_code path_in_folder(const struct settings *settings, const char *name, char path[PATH_MAX],
                           sumopt_error *error);
/* check_output for -o MODEL. */
sumopt_code check_model_output(const struct settings *settings, sumopt_error *error);
