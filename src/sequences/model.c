#include "sequences/model.h"

#include "base/error.h"

sumopt_crf *crf_new(int64_t attributes, int labels)
{
    struct pool pool = {0};
    sumopt_crf *model = POOL_NEW(&pool, sumopt_crf, 1);
    int64_t *offsets = POOL_NEW(&pool, int64_t, attributes + 1);
    double *transitions = POOL_NEW(&pool, double, (int64_t)labels *labels);
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *model = (sumopt_crf){pool, attributes, labels, .offsets = offsets, .transitions = transitions};
    return model;
}

bool crf_reserve_pairs(sumopt_crf *model, int64_t pairs)
{
    model->pair_labels = POOL_NEW(&model->pool, int32_t, pairs);
    model->states = POOL_NEW(&model->pool, double, pairs);
    return !model->pool.failed;
}

static const char **copy_names(struct pool *pool, const char *const *names, int64_t count)
{
    if (!names)
        return NULL;
    size_t size = 0;
    for (int64_t k = 0; k < count; k++)
        size += strlen(names[k]) + 1;
    const char **copies = POOL_NEW(pool, const char *, count);
    char *text = POOL_NEW(pool, char, (int64_t)size);
    for (int64_t k = 0; k < count && !pool->failed; k++) {
        copies[k] = text;
        text = stpcpy(text, names[k]) + 1;
    }
    return copies;
}

bool crf_set_names(sumopt_crf *model, const char *const *attributes, const char *const *labels)
{
    model->attribute_names = copy_names(&model->pool, attributes, model->attributes);
    model->label_names = copy_names(&model->pool, labels, model->labels);
    return !model->pool.failed;
}

void sumopt_crf_free(sumopt_crf *model)
{
    if (model) {
        struct pool pool = model->pool; /* which holds the model itself */
        pool_clear(&pool);
    }
}

void sumopt_crf_get(const sumopt_crf *model, sumopt_crf_weights *weights)
{
    const sumopt_crf_weights view = {
        .size = sizeof view,
        .attribute_count = model->attributes,
        .label_count = model->labels,
        .attribute_names = model->attribute_names,
        .label_names = model->label_names,
        .offsets = model->offsets,
        .labels = model->pair_labels,
        .states = model->states,
        .transitions = model->transitions,
    };
    export_struct(weights, weights->size, &view);
}
