#include "core/model.h"

#include "core/design.h"
#include "io/schema.h"
#include "losses/loss.h"

int model_vectors(const struct loss *loss, int classes)
{
    return loss->has_output_per_class || classes > 2 ? classes : 1;
}

sumopt_model *model_new(sumopt_loss loss, int classes, int64_t features, const int32_t *listed,
                        int64_t count)
{
    struct pool pool = {0};
    const int vectors = model_vectors(loss_find((int)loss), classes);
    const bool is_sparse = listed && features > 4 * count && features * vectors > 1 << 22;
    const int64_t columns = is_sparse ? count : features;
    sumopt_model *model = POOL_NEW(&pool, sumopt_model, 1);
    const sumopt_model fields = {
        .loss = loss,
        .classes = classes,
        .vectors = vectors,
        .features = features,
        .labels = POOL_NEW(&pool, double, classes),
        .intercepts = POOL_NEW(&pool, double, vectors),
        .columns = columns,
        .indices = is_sparse ? POOL_NEW(&pool, int32_t, count) : NULL,
        .coef = POOL_NEW(&pool, double, vectors *columns),
    };
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *model = fields;
    model->pool = pool;
    if (is_sparse)
        memcpy(model->indices, listed, (size_t)count * sizeof *listed);
    return model;
}

static bool all_finite(const double *values, int64_t count)
{
    for (int64_t i = 0; values && i < count; i++)
        if (!isfinite(values[i]))
            return false;
    return true;
}

sumopt_code sumopt_model_create(sumopt_loss loss, int classes, const double *labels,
                                int64_t features, const double *coef, const double *intercepts,
                                sumopt_model **result, sumopt_error *error)
{
    *result = NULL;
    const struct loss *phi = loss_find((int)loss);
    if (!phi || features < 0 || features > SUMOPT_MAX_FEATURES || (features && !coef))
        return FAIL(error, SUMOPT_ERROR_OPTION, "a model needs a known loss and its coefficients");
    if (phi->classifies ? classes < 2 || classes > SUMOPT_MAX_CLASSES || !labels : classes != 0)
        return FAIL(error, SUMOPT_ERROR_OPTION, "loss %s cannot have %d classes", phi->name,
                    classes);
    for (int k = 1; k < classes; k++)
        if (!(labels[k - 1] < labels[k]))
            return FAIL(error, SUMOPT_ERROR_DATA, "a model's labels must increase");
    const int vectors = model_vectors(phi, classes);
    if (!all_finite(labels, classes) || !all_finite(coef, vectors * features) ||
        !all_finite(intercepts, vectors))
        return FAIL(error, SUMOPT_ERROR_DATA, "a model's numbers must be finite");

    sumopt_model *model = *result = model_new(loss, classes, features, NULL, 0);
    if (!model)
        return out_of_memory(error);
    if (classes)
        copy_doubles(model->labels, labels, classes);
    if (features)
        copy_doubles(model->coef, coef, vectors * features);
    if (intercepts)
        copy_doubles(model->intercepts, intercepts, vectors);
    return SUMOPT_OK;
}

void sumopt_model_free(sumopt_model *model)
{
    if (!model)
        return;
    schema_free(model->schema);
    pool_clear(&model->pool);
}

sumopt_loss sumopt_model_loss(const sumopt_model *model)
{
    return model->loss;
}

int64_t sumopt_model_features(const sumopt_model *model)
{
    return model->features;
}

int sumopt_model_classes(const sumopt_model *model)
{
    return model->classes;
}

int sumopt_model_vectors(const sumopt_model *model)
{
    return model->vectors;
}

const double *sumopt_model_labels(const sumopt_model *model)
{
    return model->labels;
}

const double *sumopt_model_intercepts(const sumopt_model *model)
{
    return model->intercepts;
}

const sumopt_schema *sumopt_model_schema(const sumopt_model *model)
{
    return model->schema;
}

static int64_t first_column_from(const sumopt_model *model, int64_t feature)
{
    return model->indices ? lower_bound(model->indices, model->columns, feature)
                          : max64(0, feature);
}

void sumopt_model_coef(const sumopt_model *model, int vector, int64_t first, int64_t count,
                       double *coef)
{
    zero_doubles(coef, count);
    for (int64_t column = first_column_from(model, first);
         column < model->columns && model_feature(model, column) < first + count; column++)
        coef[model_feature(model, column) - first] = model->coef[vector * model->columns + column];
}

int64_t sumopt_model_next_nonzero(const sumopt_model *model, int64_t from)
{
    for (int64_t column = first_column_from(model, from); column < model->columns; column++)
        if (!model_column_is_zero(model, column))
            return model_feature(model, column);
    return -1;
}

int find_label(const double *labels, int count, double label)
{
    int low = 0;
    for (int span = count; span > 1; span -= span / 2)
        low += labels[low + span / 2] <= label ? span / 2 : 0;
    return count && labels[low] == label ? low : -1;
}

void model_scores(const sumopt_model *model, struct row row, double *scores)
{
    copy_doubles(scores, model->intercepts, model->vectors);
    for (int64_t at = 0; at < row.count; at++) {
        const int64_t feature = row_column(row, at), column = first_column_from(model, feature);
        if (column >= model->columns || model_feature(model, column) != feature)
            continue;
        for (int k = 0; k < model->vectors; k++)
            scores[k] += row_value(row, at) * model->coef[k * model->columns + column];
    }
}

int model_decide(const sumopt_model *model, const double *scores)
{
    return model->vectors == 1 ? scores[0] > 0 : (int)largest(scores, model->vectors);
}

void model_probabilities(const sumopt_model *model, const double *scores, double *probabilities)
{
    const struct loss *loss = loss_find((int)model->loss);
    if (loss->has_output_per_class) {
        loss->probabilities(model->vectors, scores, probabilities);
        return;
    }
    /* One against the rest: each class's own probability, normalized. */
    double total = 0;
    for (int k = 0; k < model->classes; k++) {
        const double score = model->vectors > 1 ? scores[k] : k ? scores[0] : -scores[0];
        loss->probabilities(1, &score, &probabilities[k]);
        total += probabilities[k];
    }
    for (int k = 0; k < model->classes; k++)
        probabilities[k] /= total;
}

static sumopt_code predict_rows(const sumopt_model *model, const sumopt_data *data,
                                sumopt_output output, double *result, struct pool *pool,
                                sumopt_error *error)
{
    struct rows rows;
    TRY(data_rows(data, pool, &rows, error));
    double *scores = POOL_NEW(pool, double, model->vectors);
    if (!scores)
        return out_of_memory(error);
    for (int64_t i = 0; i < rows.count; i++) {
        TRY(data_check_row(&rows, i, error));
        model_scores(model, rows_get(&rows, i), scores);
        if (output == SUMOPT_OUTPUT_SCORES)
            copy_doubles(result + i * model->vectors, scores, model->vectors);
        else if (output == SUMOPT_OUTPUT_PROBABILITIES)
            model_probabilities(model, scores, result + i * model->classes);
        else
            result[i] = model->classes ? model->labels[model_decide(model, scores)] : scores[0];
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_predict(const sumopt_model *model, const sumopt_data *given,
                           sumopt_output output, double *result, sumopt_error *error)
{
    sumopt_data data;
    TRY(data_import(&data, given, error));
    if (!model || (!result && data.rows) || (unsigned)output > SUMOPT_OUTPUT_PROBABILITIES)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "predict needs a model, a known output and a result");
    const struct loss *loss = loss_find((int)model->loss);
    if (output == SUMOPT_OUTPUT_PROBABILITIES && !loss->probabilities)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a %s model has no probabilities: ask for scores, or train with loss logistic",
                    loss->name);
    struct pool pool = {0};
    const sumopt_code code = predict_rows(model, &data, output, result, &pool, error);
    pool_clear(&pool);
    return code;
}
