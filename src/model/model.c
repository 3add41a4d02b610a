#include "model/model.h"

#include "io/schema.h"
#include "losses/loss.h"

int model_vectors(const struct loss *loss, int classes)
{
    return loss->has_output_per_class || classes > 2 ? classes : 1;
}

sumopt_model *model_new(sumopt_loss loss, int classes, int64_t features, const int32_t *listed,
                        int64_t count)
{
    const sumopt_options defaults = sumopt_default_options();
    struct pool pool = {0};
    const int vectors = model_vectors(loss_find((int)loss), classes);
    const bool is_sparse = listed && features > 4 * count && features * vectors > 1 << 22;
    const int64_t columns = is_sparse ? count : features;
    sumopt_model *model = POOL_NEW(&pool, sumopt_model, 1);
    const sumopt_model fields = {
        .loss = loss,
        .constant = loss_parameter(&defaults, loss),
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

double sumopt_model_loss_parameter(const sumopt_model *model)
{
    return model->constant;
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

void sumopt_model_coef(const sumopt_model *model, int vector, int64_t first, int64_t count,
                       double *coef)
{
    if (!model->indices && first >= 0 && first + count <= model->columns) {
        copy_doubles(coef, model->coef + vector * model->columns + first, count);
        return;
    }
    zero_doubles(coef, count);
    for (int64_t column = model_first_column(model, first);
         column < model->columns && model_feature(model, column) < first + count; column++)
        coef[model_feature(model, column) - first] = model->coef[vector * model->columns + column];
}

int64_t sumopt_model_next_nonzero(const sumopt_model *model, int64_t from)
{
    for (int64_t column = model_first_column(model, from); column < model->columns; column++)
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
