/* sumopt export */
#include <inttypes.h>

#include "cli/export_sql.h"
#include "cli/inputs.h"
#include "cli/liblinear_model.h"
#include "cli/text.h"
#include "io/cell.h"

static void print_label(const sumopt_model *model, int k, bool is_json, FILE *to)
{
    const double label = sumopt_model_labels(model)[k];
    const char *word = sumopt_schema_label(sumopt_model_schema(model), label);
    if (!word)
        print_number(to, label);
    else if (is_json)
        print_json_string(to, word);
    else
        print_csv_string(to, word, true);
}

static void print_column_name(const char *key, const char *name, FILE *to)
{
    if (!name)
        return;
    fprintf(to, ",\n \"%s\": ", key);
    print_json_string(to, name);
}

static void print_rules(const sumopt_schema *schema, const sumopt_column *column, FILE *to)
{
    if (column->hash_bits)
        fprintf(to, ", \"hash_bits\": %d", column->hash_bits);
    else if (column->features)
        fprintf(to, ", \"feature\": %" PRId64, column->first_feature);
    for (int64_t k = 0; column->role == SUMOPT_ROLE_TEXT && k < column->features; k++) {
        fputs(k ? ", " : ", \"levels\": [", to);
        print_json_string(to, sumopt_schema_level(schema, column->first_feature + k));
        fputs(k + 1 < column->features ? "" : "]", to);
    }
    if (column->role == SUMOPT_ROLE_NUMBER) {
        fputs(", \"mean\": ", to);
        print_json_number(to, column->mean);
        fputs(", \"fill\": ", to);
        print_json_number(to, column->fill);
    }
    if (column->role == SUMOPT_ROLE_NUMBER || column->is_offset) {
        fprintf(to, ", \"decimal\": \"%c\", \"unit\": ", column->decimal);
        print_json_string(to, column->unit);
    }
}

/* How a row of a table becomes features. */
static void print_columns(const sumopt_schema *schema, FILE *to)
{
    static const char *const roles[] = {"ignored", "label", "number", "text"};
    static const char *const gaps[] = {"", GAP_WORDS};
    sumopt_column column = {.size = sizeof column};
    int64_t c = 0;
    for (; sumopt_schema_describe(schema, c, &column); c++) {
        fputs(c ? ",\n  {\"name\": " : ",\n \"columns\": [\n  {\"name\": ", to);
        print_json_string(to, column.name);
        fprintf(to, ", \"role\": \"%s\"",
                !column.is_offset              ? roles[column.role]
                : sumopt_schema_offset(schema) ? "offset"
                                               : "exposure");
        print_rules(schema, &column, to);
        fputc('}', to);
    }
    for (int k = 0; c && k < COUNT_OF(gaps); k++) {
        fputs(k ? ", " : "],\n \"gaps\": [", to);
        print_json_string(to, gaps[k]);
    }
    fputs(c ? "]" : "", to);
}

static void export_json(const sumopt_model *model, FILE *to)
{
    const sumopt_schema *schema = sumopt_model_schema(model);
    const int classes = sumopt_model_classes(model), vectors = sumopt_model_vectors(model);
    fprintf(to, "{\"loss\": \"%s\",\n \"classes\": %s",
            sumopt_name(SUMOPT_CHOICE_LOSS, (int)sumopt_model_loss(model)), classes ? "[" : "null");
    for (int k = 0; k < classes; k++) {
        print_label(model, k, true, to);
        fputs(k + 1 < classes ? ", " : "]", to);
    }
    for (int64_t j = 0; sumopt_schema_feature(schema, j); j++) {
        fputs(j ? ", " : ",\n \"feature_names\": [", to);
        print_json_string(to, sumopt_schema_feature(schema, j));
        fputs(sumopt_schema_feature(schema, j + 1) ? "" : "]", to);
    }
    print_columns(schema, to);
    if (has_log_link(sumopt_model_loss(model)))
        fputs(",\n \"link\": \"log\"", to);
    if (sumopt_model_loss_parameter(model) > 0) {
        fprintf(to, ",\n \"%s\": ", parameter_name(sumopt_model_loss(model)));
        print_number(to, sumopt_model_loss_parameter(model));
    }
    if (sumopt_model_needs_offsets(model))
        fputs(",\n \"needs_offset\": true", to);
    print_column_name("offset_column", sumopt_schema_offset(schema), to);
    print_column_name("exposure_column", sumopt_schema_exposure(schema), to);
    if (sumopt_model_is_multilabel(model))
        fputs(",\n \"multilabel\": true", to);
    if (schema && !sumopt_schema_feature(schema, 0))
        fprintf(to, ",\n \"index_base\": %d", sumopt_schema_index_base(schema));
    else
        fputs(",\n \"index_base\": null", to);
    fputs(",\n \"intercept\": [", to);
    for (int k = 0; k < vectors; k++) {
        print_number(to, sumopt_model_intercepts(model)[k]);
        fputs(k + 1 < vectors ? ", " : "],\n \"coef\": [", to);
    }
    for (int k = 0; k < vectors; k++) {
        fputc('[', to);
        for (int64_t j = 0; j < sumopt_model_features(model); j++) {
            const double weight = weight_of(model, k, j);
            fputs(j ? ", " : "", to);
            if (weight == 0 && !signbit(weight))
                fputc('0', to);
            else
                print_number(to, weight);
        }
        fputs(k + 1 < vectors ? "],\n  " : "]]}\n", to);
    }
}

static void export_csv(const sumopt_model *model, FILE *to)
{
    const sumopt_schema *schema = sumopt_model_schema(model);
    const int vectors = sumopt_model_vectors(model);
    fputs(vectors > 1 ? "feature" : "feature,weight", to);
    for (int k = 0; vectors > 1 && k < vectors; k++) {
        fputc(',', to);
        print_label(model, k, false, to);
    }
    fputs("\n(intercept),", to);
    for (int k = 0; k < vectors; k++)
        print_csv_number(to, sumopt_model_intercepts(model)[k], k + 1 < vectors ? ',' : '\n');
    for (int64_t j = 0;; j++) {
        const char *name = sumopt_schema_feature(schema, j);
        if (name)
            print_csv_string(to, name, true);
        else if ((j = sumopt_model_next_nonzero(model, j)) >= 0)
            fprintf(to, "%" PRId64, j + sumopt_schema_index_base(schema));
        else
            return;
        fputc(',', to);
        for (int k = 0; k < vectors; k++)
            print_csv_number(to, weight_of(model, k, j), k + 1 < vectors ? ',' : '\n');
    }
}

/* A line for each intercept and each nonzero weight. */
static sumopt_code export_sparse_csv(const sumopt_model *model, FILE *to, sumopt_error *error)
{
    const sumopt_schema *schema = sumopt_model_schema(model);
    struct pool pool = {0};
    const struct nonzeros all = list_nonzeros(model, &pool);
    const bool has_memory = !pool.failed;
    fputs("feature,label,weight\n", to);
    for (int k = 0; has_memory && k < sumopt_model_vectors(model); k++) {
        fputs("(intercept),", to);
        print_label(model, k, false, to);
        fputc(',', to);
        print_csv_number(to, sumopt_model_intercepts(model)[k], '\n');
    }
    for (int64_t at = 0; has_memory && at < all.count; at++) {
        const char *name = sumopt_schema_feature(schema, all.features[at]);
        print_csv_string(to, name ? name : name_feature(schema, all.features[at]).text, true);
        fputc(',', to);
        print_label(model, all.vectors[at], false, to);
        fputc(',', to);
        print_csv_number(to, all.weights[at], '\n');
    }
    pool_clear(&pool);
    return has_memory ? SUMOPT_OK : out_of_memory(error);
}

static sumopt_code export_as(const sumopt_model *model, const char *format, FILE *to,
                             sumopt_error *error)
{
    if (!strcmp(format, "csv")) {
        if (sumopt_model_is_sparse(model))
            return export_sparse_csv(model, to, error);
        export_csv(model, to);
        return SUMOPT_OK;
    }
    if (!strcmp(format, "sql"))
        return export_sql(model, to, error);
    if (sumopt_model_features(model) * sumopt_model_vectors(model) > 1 << 28)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the %s form lists every one of the model's %" PRId64
                    " features; --format csv lists the nonzero ones",
                    format, sumopt_model_features(model));
    if (!strcmp(format, "liblinear"))
        return export_liblinear_model(model, to, error);
    export_json(model, to);
    return SUMOPT_OK;
}

sumopt_code run_export(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    const char *format = settings->export_format ? settings->export_format : "json";
    if (strcmp(format, "json") != 0 && strcmp(format, "csv") != 0 && strcmp(format, "sql") != 0 &&
        strcmp(format, "liblinear") != 0)
        return USAGE_ERROR("unknown format '%.60s': choose from json, csv, sql, liblinear", format);
    sumopt_model *model;
    struct replacement out;
    TRY(check_output(settings->output, settings, error));
    TRY(load_any_model(settings->model, &model, NULL, error));
    sumopt_code code = output_begin(&out, settings->output, error);
    if (!code)
        code = output_end(&out, export_as(model, format, out.file, error), error);
    sumopt_model_free(model);
    return code;
}
