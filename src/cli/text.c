#include "cli/text.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <strings.h>
#include <sys/stat.h>

#include "base/number.h"
#include "base/utf8.h"

void note(const char *text, ...)
{
    char line[2048];
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(line, sizeof line, text, arguments);
    va_end(arguments);
    make_printable(line);
    fprintf(stderr, "%s\n", line);
}

void print_number(FILE *to, double value)
{
    char text[NUMBER_BYTES];
    fputs(format_number(text, value, false), to);
}

void print_json_number(FILE *to, double value)
{
    if (isfinite(value))
        print_number(to, value);
    else
        fputs("null", to);
}

void print_json_string(FILE *to, const char *text)
{
    fputc('"', to);
    while (*text) {
        const int length = utf8_length(text);
        if (!length || (unsigned char)*text < ' ' || *text == '"' || *text == '\\')
            fprintf(to, "\\u%04x", (unsigned char)*text);
        else
            fwrite(text, 1, (size_t)length, to);
        text += length ? length : 1;
    }
    fputc('"', to);
}

void print_csv_number(FILE *to, double value, char separator)
{
    if (!isnan(value))
        print_number(to, value);
    fputc(separator, to);
}

void print_csv_string(FILE *to, const char *text, bool guard)
{
    double number;
    const bool is_formula =
        guard && *text && strchr("=+-@\t\r", *text) && !is_number(text, '.', &number);
    const bool needs_quotes = text[strcspn(text, guard ? ",;\t\"\r\n" : "\r\n")];
    fprintf(to, "%s%s", needs_quotes ? "\"" : "", is_formula ? "'" : "");
    for (; *text; text++) {
        if (*text == '"' && needs_quotes)
            fputc('"', to);
        fputc(*text, to);
    }
    fputs(needs_quotes ? "\"" : "", to);
}

bool is_spreadsheet(const char *path)
{
    const char *suffix = path ? strrchr(path, '.') : NULL;
    return suffix && !strcasecmp(suffix, ".csv");
}

struct name name_label(const sumopt_model *model, int k)
{
    struct name name;
    const double label = sumopt_model_labels(model)[k];
    const char *word = sumopt_schema_label(sumopt_model_schema(model), label);
    if (word)
        snprintf(name.text, sizeof name.text, "%.*s", utf8_prefix(word, sizeof name.text - 1),
                 word);
    else
        snprintf(name.text, sizeof name.text, "%.15g", label);
    return name;
}

struct name name_feature(const sumopt_schema *schema, int64_t feature)
{
    struct name name;
    const char *known = sumopt_schema_feature(schema, feature);
    if (known)
        snprintf(name.text, sizeof name.text, "%.*s", utf8_prefix(known, sizeof name.text - 1),
                 known);
    else
        snprintf(name.text, sizeof name.text, "%" PRId64,
                 feature + sumopt_schema_index_base(schema));
    return name;
}

struct nonzeros list_nonzeros(const sumopt_model *model, struct pool *pool)
{
    const int64_t count = sumopt_model_nonzeros(model, NULL, NULL, NULL);
    const struct nonzeros all = {count, POOL_NEW(pool, int32_t, count),
                                 POOL_NEW(pool, int32_t, count), POOL_NEW(pool, double, count)};
    if (pool->failed)
        return (struct nonzeros){0};
    sumopt_model_nonzeros(model, all.vectors, all.features, all.weights);
    return all;
}

struct data_name name_data(const struct settings *settings)
{
    struct data_name name;
    snprintf(name.text, sizeof name.text, settings->data_count > 1 ? "%s and %d more" : "%s",
             settings->data[0], settings->data_count - 1);
    return name;
}

bool is_same_file(const char *a, const char *b)
{
    struct stat first, second;
    if (!a || !b)
        return false;
    if (stat(a, &first) || stat(b, &second))
        return !strcmp(a, b);
    return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

/* Replacing the file behind /dev/stdout would cut it off from the shell's redirection. */
static bool is_standard_output(const char *path)
{
    return !path || !strcmp(path, "-") || is_same_file(path, "/dev/stdout");
}

static sumopt_code begin(struct replacement *out, const char *path, enum handover handover,
                         sumopt_error *error)
{
    if (is_standard_output(path)) {
        *out = (struct replacement){.file = stdout};
        return SUMOPT_OK;
    }
    return is_same_file(path, "/dev/stderr") ? replace_begin(out, "/dev/stderr", BY_RENAMING, error)
                                             : replace_begin(out, path, handover, error);
}

sumopt_code output_begin(struct replacement *out, const char *path, sumopt_error *error)
{
    return begin(out, path, BY_RENAMING, error);
}

sumopt_code output_begin_in_place(struct replacement *out, const char *path, sumopt_error *error)
{
    return begin(out, path, BY_COPYING, error);
}

sumopt_code output_end(struct replacement *out, sumopt_code code, sumopt_error *error)
{
    if (out->file == stdout)
        return code;
    if (!code)
        return replace_commit(out, error);
    replace_abandon(out);
    return code;
}

sumopt_code check_output(const char *path, const struct settings *settings, sumopt_error *error)
{
    struct stat target;
    if (is_standard_output(path))
        return SUMOPT_OK;
    const bool is_regular = !stat(path, &target) && S_ISREG(target.st_mode);
    const char *others[] = {settings->model,           settings->weights, settings->labels,
                            settings->penalty_factors, settings->offset,  settings->lower,
                            settings->upper,           settings->groups,  settings->exposure};
    for (int i = -COUNT_OF(others); is_regular && i < settings->data_count; i++) {
        const char *input = i < 0 ? others[-i - 1] : settings->data[i];
        if (is_same_file(input && !strcmp(input, "-") ? "/dev/stdin" : input, path))
            return USAGE_ERROR("%s is an input; writing there would destroy it", path);
    }
    return replace_check(path, error);
}

sumopt_code path_in_folder(const struct settings *settings, const char *name, char path[PATH_MAX],
                           sumopt_error *error)
{
    if (!settings->folder || !*settings->folder)
        return USAGE_ERROR("name a folder for the results with -o DIR");
    if (snprintf(path, PATH_MAX, "%s/%s", settings->folder, name) >= PATH_MAX)
        return USAGE_ERROR("the folder's name is too long");
    for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = 0;
        if (mkdir(path, 0777) && errno != EEXIST)
            return fail_errno(error, path, "cannot make the folder");
    }
    return check_output(path, settings, error);
}

sumopt_code check_model_output(const struct settings *settings, sumopt_error *error)
{
    if (settings->output && !strcmp(settings->output, "-"))
        return USAGE_ERROR("a model is binary and needs a file; sumopt export prints one as text");
    return check_output(settings->output, settings, error);
}
