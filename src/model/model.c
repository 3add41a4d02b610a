#include "model/model.h"

#include <inttypes.h>

#include "io/schema.h"
#include "losses/loss.h"

int model_vectors(const struct loss *loss, int classes, bool is_multilabel)
{
    return loss->has_output_per_class || classes > 2 || is_multilabel ? classes : 1;
}

int model_max_classes(const struct loss *loss)
{
    return loss->has_output_per_class ? SUMOPT_MAX_CLASSES : SUMOPT_MAX_LABELS;
}

static sumopt_model *new_without_weights(sumopt_loss loss, int classes, bool is_multilabel,
                                         int64_t features)
{
    const sumopt_options defaults = sumopt_default_options();
    struct pool pool = {0};
    const int vectors = model_vectors(loss_find((int)loss), classes, is_multilabel);
    sumopt_model *model = POOL_NEW(&pool, sumopt_model, 1);
    const sumopt_model fields = {
        .loss = loss,
        .constant = loss_parameter(&defaults, loss),
        .classes = classes,
        .vectors = vectors,
        .is_multilabel = is_multilabel,
        .features = features,
        .labels = POOL_NEW(&pool, double, classes),
        .intercepts = POOL_NEW(&pool, double, vectors),
    };
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *model = fields;
    model->pool = pool;
    return model;
}

static sumopt_model *if_whole(sumopt_model *model)
{
    if (!model->pool.failed)
        return model;
    sumopt_model_free(model);
    return NULL;
}

sumopt_model *model_new(sumopt_loss loss, int classes, int64_t features, const int32_t *listed,
                        int64_t count)
{
    sumopt_model *model = new_without_weights(loss, classes, false, features);
    if (!model)
        return NULL;
    const bool is_listed = listed && features > 4 * count && features * model->vectors > 1 << 22;
    model->columns = is_listed ? count : features;
    model->coef = POOL_NEW(&model->pool, double, model->vectors * model->columns);
    if (is_listed && (model->indices = POOL_NEW(&model->pool, int32_t, count)))
        memcpy(model->indices, listed, (size_t)count * sizeof *listed);
    return if_whole(model);
}

sumopt_model *model_new_sparse(sumopt_loss loss, int classes, bool is_multilabel, int64_t features)
{
    sumopt_model *model = new_without_weights(loss, classes, is_multilabel, features);
    if (!model)
        return NULL;
    model_reserve_sparse(model, 0, 0);
    return if_whole(model);
}

bool model_reserve_sparse(sumopt_model *model, int64_t columns, int64_t weights)
{
    model->columns = columns;
    model->indices = POOL_NEW(&model->pool, int32_t, columns);
    model->starts = POOL_NEW(&model->pool, int64_t, columns + 1);
    model->vector_of = POOL_NEW(&model->pool, int32_t, weights);
    model->coef = POOL_NEW(&model->pool, double, weights);
    return !model->pool.failed;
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
    if (phi->classifies ? classes < 2 || classes > model_max_classes(phi) || !labels : classes != 0)
        return FAIL(error, SUMOPT_ERROR_OPTION, "loss %s cannot have %d classes", phi->name,
                    classes);
    for (int k = 1; k < classes; k++)
        if (!(labels[k - 1] < labels[k]))
            return FAIL(error, SUMOPT_ERROR_DATA, "a model's labels must increase");
    const int vectors = model_vectors(phi, classes, false);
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
    bytes_free(&model->file);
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

int sumopt_model_is_sparse(const sumopt_model *model)
{
    return model->starts != NULL;
}

int sumopt_model_is_multilabel(const sumopt_model *model)
{
    return model->is_multilabel;
}

int sumopt_model_needs_offsets(const sumopt_model *model)
{
    return model->needs_offsets;
}

static double weight_at(const sumopt_model *model, int vector, int64_t column)
{
    if (!model->starts)
        return model->coef[vector * model->columns + column];
    const int64_t first = model->starts[column], end = model->starts[column + 1];
    const int64_t at = first + search_sorted(model->vector_of + first, end - first, vector);
    return at < end && model->vector_of[at] == vector ? model->coef[at] : 0;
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
        coef[model_feature(model, column) - first] = weight_at(model, vector, column);
}

int64_t sumopt_model_next_nonzero(const sumopt_model *model, int64_t from)
{
    for (int64_t column = model_first_column(model, from); column < model->columns; column++)
        if (!model_column_is_zero(model, column))
            return model_feature(model, column);
    return -1;
}

int64_t sumopt_model_nonzeros(const sumopt_model *model, int32_t *vectors, int32_t *features,
                              double *weights)
{
    const int64_t *starts = model->starts;
    int64_t count = 0;
    for (int64_t column = 0; column < model->columns; column++)
        for (int64_t k = 0; k < (starts ? starts[column + 1] - starts[column] : model->vectors);
             k++) {
            const int64_t at = starts ? starts[column] + k : k * model->columns + column;
            if (model->coef[at] == 0)
                continue;
            if (vectors)
                vectors[count] = starts ? model->vector_of[at] : (int32_t)k;
            if (features)
                features[count] = (int32_t)model_feature(model, column);
            if (weights)
                weights[count] = model->coef[at];
            count++;
        }
    return count;
}

sumopt_code check_label_offsets(const sumopt_data *data, sumopt_error *error)
{
    for (int64_t row = 0; data->label_offsets && row < data->rows; row++) {
        const struct range own = labels_of_row(data, row);
        if (own.first < 0 || own.end < own.first)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 " (from 0): label_offsets must not be negative or decrease",
                        row);
        if (own.end > own.first && !data->labels)
            return FAIL(error, SUMOPT_ERROR_DATA, "the data has label_offsets but no labels");
    }
    return SUMOPT_OK;
}

int find_label(const double *labels, int count, double label)
{
    int low = 0;
    for (int span = count; span > 1; span -= span / 2)
        low += labels[low + span / 2] <= label ? span / 2 : 0;
    return count && labels[low] == label ? low : -1;
}
