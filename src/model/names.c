/* A schema for a model whose data did not come from a file. */
#include "io/schema.h"
#include "model/model.h"

static sumopt_code add_distinct(struct words *words, const char *const *list, int64_t count,
                                const char *what, sumopt_error *error)
{
    for (int64_t i = 0; i < count; i++) {
        if (!list[i])
            return FAIL(error, SUMOPT_ERROR_OPTION, "one of the %s has no name", what);
        const int32_t number = words_add(words, list[i]);
        if (number < 0)
            return out_of_memory(error);
        if (number != i)
            return FAIL(error, SUMOPT_ERROR_DATA, "two %s have the name '%.60s'", what, list[i]);
    }
    return SUMOPT_OK;
}

/* The label comes first, as in a table without a header. */
static sumopt_code name_columns(sumopt_schema *schema, const char *const *features, int64_t count,
                                sumopt_error *error)
{
    struct words seen = {0};
    const sumopt_code code = add_distinct(&seen, features, count, "features", error);
    words_free(&seen);
    if (code)
        return code;
    for (int64_t j = 0; j < count; j++) {
        schema->columns[j + 1].role = ROLE_NUMBER;
        if (!schema_name_column(schema, j + 1, features[j]))
            return out_of_memory(error);
    }
    schema->columns[0].role = ROLE_LABEL;
    return schema_name_column(schema, 0, schema_label_name(schema)) ? SUMOPT_OK
                                                                    : out_of_memory(error);
}

sumopt_code sumopt_model_set_schema(sumopt_model *model, const sumopt_schema *schema,
                                    const char *const *labels, sumopt_error *error)
{
    if (!model || !schema || (schema->column_count && schema->features != model->features))
        return FAIL(error, SUMOPT_ERROR_OPTION, "the schema must have the model's features");
    if (labels && !model->classes)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a regression has no classes to name");
    /* The words keep the order of the classes, since each stands for its position. */
    struct words words = {0};
    const sumopt_code code =
        add_distinct(&words, labels, labels ? model->classes : 0, "classes", error);
    sumopt_schema *copy = code ? NULL : schema_relabel(schema, &words);
    words_free(&words);
    if (!copy)
        return code ? code : out_of_memory(error);
    schema_free(model->schema);
    model->schema = copy;
    bytes_free(&model->file);
    for (int k = 0; labels && k < model->classes; k++)
        model->labels[k] = k;
    return SUMOPT_OK;
}

sumopt_code sumopt_model_set_names(sumopt_model *model, const char *const *features, int index_base,
                                   const char *const *labels, sumopt_error *error)
{
    if (!model || (index_base != 0 && index_base != 1))
        return FAIL(error, SUMOPT_ERROR_OPTION, "names need a model and an index base of 0 or 1");
    sumopt_schema *schema = schema_new(features ? model->features + 1 : 0);
    if (!schema)
        return out_of_memory(error);
    schema->index_base = index_base;
    schema->features = model->features;
    sumopt_code code =
        features ? name_columns(schema, features, model->features, error) : SUMOPT_OK;
    if (!code)
        code = sumopt_model_set_schema(model, schema, labels, error);
    schema_free(schema);
    return code;
}
