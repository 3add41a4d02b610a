#pragma once

#include "base/error.h"
#include "base/memory.h"
#include "base/rows.h"

struct loss;

struct sumopt_model {
    struct pool pool; /* owns the model too */
    sumopt_loss loss;
    double constant; /* see sumopt_model_loss_parameter */
    int classes, vectors;
    bool is_multilabel, needs_offsets;
    int64_t features;
    double *labels, *intercepts;
    /* Vector k's weight of feature indices[c] is coef[k * columns + c]. */
    int64_t columns;
    int32_t *indices; /* increasing; NULL: every feature is a column */
    double *coef;
    /* In a sparse model, column c's weights are instead those from starts[c] to starts[c + 1]. None
     * is 0, and the vectors that they belong to increase. */
    int64_t *starts;
    int32_t *vector_of;
    sumopt_schema *schema;
    /* The file that it came from, if that has parts of a later release. It is saved as it came. */
    struct bytes file;
};

/* The option that sumopt_model_loss_parameter reports for a loss. */
static inline double loss_parameter(const sumopt_options *options, sumopt_loss loss)
{
    return loss == SUMOPT_LOSS_TWEEDIE             ? options->power
           : loss == SUMOPT_LOSS_HUBER             ? options->delta
           : loss == SUMOPT_LOSS_QUANTILE          ? options->quantile
           : loss == SUMOPT_LOSS_NEGATIVE_BINOMIAL ? options->theta
                                                   : 0;
}

/* The weight vectors that a loss has for `classes` classes or labels. */
int model_vectors(const struct loss *loss, int classes, bool is_multilabel);
int model_max_classes(const struct loss *loss);

/* A model of zeros that has room for the listed features, or for all if `listed` is NULL. It keeps
 * a column for every feature unless that would waste much memory. NULL if memory is short. */
sumopt_model *model_new(sumopt_loss loss, int classes, int64_t features, const int32_t *listed,
                        int64_t count);

/* A sparse model of zeros. NULL if memory is short. */
sumopt_model *model_new_sparse(sumopt_loss loss, int classes, bool is_multilabel, int64_t features);
/* Gives it room for `columns` columns and `weights` weights, which the caller then fills. */
bool model_reserve_sparse(sumopt_model *model, int64_t columns, int64_t weights);

static inline int64_t model_feature(const sumopt_model *model, int64_t column)
{
    return listed_row(model->indices, column);
}

/* The first column whose feature is at least this one. */
static inline int64_t model_first_column(const sumopt_model *model, int64_t feature)
{
    return model->indices ? search_sorted(model->indices, model->columns, feature)
                          : max64(0, feature);
}

/* Where a model from model_new keeps the weights of listed[position]. */
static inline int64_t model_column(const sumopt_model *model, const int32_t *listed,
                                   int64_t position)
{
    return model->indices ? position : listed_row(listed, position);
}

/* -0 is not zero here, so that files keep every bit. */
static inline bool model_column_is_zero(const sumopt_model *model, int64_t column)
{
    if (model->starts)
        return model->starts[column] == model->starts[column + 1];
    for (int k = 0; k < model->vectors; k++)
        if (model->coef[k * model->columns + column] != 0 ||
            signbit(model->coef[k * model->columns + column]))
            return false;
    return true;
}

/* Refuses data without the offsets that the model was trained with. */
sumopt_code model_check_offsets(const sumopt_model *model, const sumopt_data *data,
                                sumopt_error *error);
void model_scores(const sumopt_model *model, struct row row, double offset, double *scores);
/* What a regression predicts at a score. */
double model_mean(const sumopt_model *model, double score);
/* The class with the best score. */
int model_decide(const sumopt_model *model, const double *scores);
/* The k best classes, best first; of equal ones, the earlier. */
void model_rank(const sumopt_model *model, const double *scores, int k, int32_t *best);
/* One per class; the loss must have `probabilities`. */
void model_probabilities(const sumopt_model *model, const double *scores, double *probabilities);

static inline struct range labels_of_row(const sumopt_data *data, int64_t row)
{
    return data->label_offsets
               ? (struct range){data->label_offsets[row], data->label_offsets[row + 1]}
               : (struct range){row, row + 1};
}

/* Refuses label_offsets that make no sense. */
sumopt_code check_label_offsets(const sumopt_data *data, sumopt_error *error);
/* The position of a label among increasing ones, or -1. */
int find_label(const double *labels, int count, double label);
