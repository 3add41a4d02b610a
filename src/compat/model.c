/* Using a LIBLINEAR model. */
#include <stdlib.h>

#include "compat/compat.h"

static bool has_loss(const struct model *model, sumopt_loss loss)
{
    const struct solver_type *type = solver_type_find(model->param.solver_type);
    return type && type->loss == loss;
}

int check_probability_model(const struct model *model)
{
    return has_loss(model, SUMOPT_LOSS_LOGISTIC);
}

int check_regression_model(const struct model *model)
{
    const struct solver_type *type = solver_type_find(model->param.solver_type);
    return type && type->is_regression;
}

int model_weight_vectors(const struct model *model)
{
    return model->nr_class == 2 && !has_loss(model, SUMOPT_LOSS_CRAMMER_SINGER) ? 1
                                                                                : model->nr_class;
}

int64_t model_weight_rows(const struct model *model)
{
    return (int64_t)model->nr_feature + (model->bias >= 0);
}

double decide(const struct model *model, double *scores)
{
    scores[0] -= rho_of(model);
    if (check_regression_model(model))
        return scores[0];
    if (model->nr_class == 2)
        return model->label ? model->label[!(scores[0] > 0)] : scores[0] > 0 ? 1 : -1;
    int best = 0;
    for (int k = 1; k < model->nr_class; k++)
        best = scores[k] > scores[best] ? k : best;
    return model->label[best];
}

double predict_values(const struct model *model, const struct feature_node *x, double *scores)
{
    const int vectors = model_weight_vectors(model);
    scores[0] = 0;
    zero_doubles(scores, vectors);
    for (; x->index != -1; x++)
        for (int k = 0; x->index >= 1 && x->index <= model_weight_rows(model) && k < vectors; k++)
            scores[k] += model->w[(int64_t)(x->index - 1) * vectors + k] * x->value;
    return decide(model, scores);
}

double predict(const struct model *model, const struct feature_node *x)
{
    double few[64];
    double *scores =
        model->nr_class <= COUNT_OF(few) ? few : malloc((size_t)model->nr_class * sizeof *scores);
    const double prediction = scores ? predict_values(model, x, scores) : (double)NAN;
    if (scores != few)
        free(scores);
    return prediction;
}

double predict_probability(const struct model *model, const struct feature_node *x,
                           double *probabilities)
{
    if (!check_probability_model(model))
        return 0;
    const double label = predict_values(model, x, probabilities);
    double total = 0;
    for (int k = 0; k < model_weight_vectors(model); k++)
        total += probabilities[k] = 1 / (1 + exp(-probabilities[k]));
    if (model->nr_class == 2)
        probabilities[1] = 1 - total;
    for (int k = 0; model->nr_class != 2 && k < model->nr_class; k++)
        probabilities[k] /= total;
    return label;
}

int get_nr_feature(const struct model *model)
{
    return model->nr_feature;
}

int get_nr_class(const struct model *model)
{
    return model->nr_class;
}

void get_labels(const struct model *model, int *labels)
{
    if (model->label)
        memcpy(labels, model->label, (size_t)model->nr_class * sizeof *labels);
}

static double weight_for_class(const struct model *model, int64_t row, int class_index)
{
    const int vectors = model_weight_vectors(model);
    if (!model->label)
        return model->w[row];
    if (class_index < 0 || class_index >= model->nr_class)
        return 0;
    return class_index < vectors ? model->w[row * vectors + class_index] : -model->w[row];
}

double get_decfun_coef(const struct model *model, int feature, int class_index)
{
    return feature >= 1 && feature <= model->nr_feature
               ? weight_for_class(model, feature - 1, class_index)
               : 0;
}

double get_decfun_bias(const struct model *model, int class_index)
{
    return model->bias > 0 ? model->bias * weight_for_class(model, model->nr_feature, class_index)
                           : 0;
}

void free_model_content(struct model *model)
{
    free(model->w);
    free(model->label);
    model->w = NULL;
    model->label = NULL;
}

void free_and_destroy_model(struct model **model)
{
    if (*model)
        free_model_content(*model);
    free(*model);
    *model = NULL;
}
