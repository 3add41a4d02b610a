/* Scores, labels and probabilities. */
#include "losses/loss.h"
#include "matrix/check.h"
#include "model/model.h"

void model_scores(const sumopt_model *model, struct row row, double *scores)
{
    copy_doubles(scores, model->intercepts, model->vectors);
    for (int64_t at = 0; at < row.count; at++) {
        const int64_t feature = row_column(row, at), column = model_first_column(model, feature);
        if (column >= model->columns || model_feature(model, column) != feature)
            continue;
        for (int k = 0; k < model->vectors; k++)
            scores[k] += row_value(row, at) * model->coef[k * model->columns + column];
    }
}

int model_decide(const sumopt_model *model, const double *scores)
{
    return model->vectors == 1 ? scores[0] > 0 : (int)argmax(scores, model->vectors);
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
