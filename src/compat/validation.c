/* LIBLINEAR's cross-validation, and its search for C and p. */
#include <stdlib.h>

#include "compat/compat.h"

struct validation {
    const struct examples *examples;
    struct pool pool;
    int folds, *fold_of_row;
    double *predictions, *scores;
    struct model **models; /* the last of each fold, to start the next from */
    double least_final_c;  /* of a search */
};

/* The folds come from rand(), drawn as LIBLINEAR draws them: programs seed it to choose them. */
static sumopt_code begin(struct validation *v, int folds, sumopt_error *error)
{
    const int64_t rows = v->examples->data.rows;
    if (folds < 2 || rows < 2)
        return FAIL(error, SUMOPT_ERROR_OPTION, "cross-validation needs two folds and two rows");
    int *order = POOL_NEW(&v->pool, int, rows);
    v->fold_of_row = POOL_NEW(&v->pool, int, rows);
    v->predictions = POOL_NEW(&v->pool, double, rows);
    v->scores = POOL_NEW(&v->pool, double, SUMOPT_MAX_CLASSES + 1);
    v->models = pool_array(&v->pool, min64(folds, rows), sizeof(void *));
    if (v->pool.failed)
        return out_of_memory(error);
    v->folds = (int)min64(folds, rows);
    for (int i = 0; i < rows; i++)
        order[i] = i;
    for (int64_t i = 0, fold = 0; i < rows; i++) {
        int *drawn = &order[i + rand() % (rows - i)]; /* NOLINT(cert-msc30-c, cert-msc50-cpp) */
        fold += i == range_part(rows, fold, v->folds).end;
        v->fold_of_row[*drawn] = (int)fold;
        *drawn = order[i];
    }
    return SUMOPT_OK;
}

static void forget_models(const struct validation *v)
{
    for (int fold = 0; fold < v->folds; fold++)
        free_and_destroy_model(&v->models[fold]);
}

static double predict_row(const struct validation *v, const struct model *model, int64_t row)
{
    const sumopt_data *data = &v->examples->data;
    const int64_t *offsets = data->offsets, vectors = model_weight_vectors(model);
    for (int64_t k = 0; k < vectors; k++) {
        v->scores[k] =
            v->examples->columns > data->features ? model->w[data->features * vectors + k] : 0;
        for (int64_t at = offsets[row]; at < offsets[row + 1]; at++)
            v->scores[k] +=
                ((const double *)data->values)[at] * model->w[data->indices[at] * vectors + k];
    }
    return decide(model, v->scores);
}

/* Predicts every row from the other folds. With `moved`, each fold starts from its last model, and
 * *moved says whether any model changed. */
static sumopt_code predict_held_out(const struct validation *v, struct parameter parameter,
                                    bool *moved, sumopt_error *error)
{
    for (int fold = 0; fold < v->folds; fold++) {
        struct model *model, *last = v->models[fold];
        parameter.init_sol = last ? last->w : NULL;
        TRY(examples_train(v->examples, &parameter, v->fold_of_row, fold, &model, error));
        for (int64_t row = 0; row < v->examples->data.rows; row++)
            if (v->fold_of_row[row] == fold)
                v->predictions[row] = predict_row(v, model, row);
        if (!moved) {
            free_and_destroy_model(&model);
            continue;
        }
        double change = 0, size = 0;
        for (int64_t j = 0; j < model_weight_rows(model) * model_weight_vectors(model); j++) {
            change += square(model->w[j] - (last ? last->w[j] : 0));
            size += square(model->w[j]);
        }
        *moved |= change > square(parameter.eps) * size;
        free_and_destroy_model(&v->models[fold]);
        v->models[fold] = model;
    }
    return SUMOPT_OK;
}

sumopt_code examples_cross_validate(const struct examples *examples,
                                    const struct parameter *parameter, int folds,
                                    double *predictions, sumopt_error *error)
{
    struct validation v = {.examples = examples};
    sumopt_code code = begin(&v, folds, error);
    if (!code)
        code = predict_held_out(&v, *parameter, NULL, error);
    if (!code)
        copy_doubles(predictions, v.predictions, examples->data.rows);
    pool_clear(&v.pool);
    return code;
}

/* The power of two below which the model is as good as zero. */
static double least_useful_c(const struct examples *examples, const struct parameter *parameter)
{
    const struct solver_type *type = solver_type_find(parameter->solver_type);
    double c = (type->loss == SUMOPT_LOSS_LOGISTIC ? 1 : 0.5) / (double)examples->data.rows;
    if (type->is_regression) {
        double sizes = 0, loss = 0;
        for (int64_t row = 0; row < examples->data.rows; row++) {
            sizes += fabs(examples->data.labels[row]);
            loss += square(soft_threshold(examples->data.labels[row], parameter->p));
        }
        c = loss > 0 ? loss / (800 * square(sizes)) : HUGE_VAL;
    }
    return exp2(floor(log2(dmax(1e-300, c / examples_largest_norm(examples)))));
}

/* The C below which the penalty still holds the smallest column's weight near zero. Beside a much
 * larger column, the models can stand still over many doublings before it. */
static double c_of_smallest_column(const struct examples *examples, double *squares)
{
    const sumopt_data *data = &examples->data;
    for (int64_t at = 0; at < ((const int64_t *)data->offsets)[data->rows]; at++)
        squares[data->indices[at]] += square(((const double *)data->values)[at]);
    double c = 0;
    for (int64_t j = 0; j < data->features; j++)
        c = squares[j] > 0 ? dmax(c, 1 / squares[j]) : c;
    return c;
}

/* Doubles C until the models stop changing. The score is the accuracy, or the mean squared error.
 */
static sumopt_code search_c(const struct validation *v, struct parameter parameter, double start_c,
                            struct best_parameters *best, sumopt_error *error)
{
    enum { PATIENCE = 5 };
    const sumopt_data *data = &v->examples->data;
    const bool is_regression = solver_type_find(parameter.solver_type)->is_regression;
    const double max_c = is_regression ? 1 << 20 : 1 << 10;
    parameter.C = dmin(max_c, start_c > 0 ? start_c : least_useful_c(v->examples, &parameter));
    forget_models(v);
    for (int idle = 0; parameter.C <= max_c && idle < PATIENCE; parameter.C *= 2) {
        bool moved = false;
        TRY(predict_held_out(v, parameter, &moved, error));
        idle = moved || parameter.C < v->least_final_c ? 0 : idle + 1;
        double score = 0;
        for (int64_t row = 0; row < data->rows; row++)
            score += is_regression ? square(v->predictions[row] - data->labels[row])
                                   : v->predictions[row] == data->labels[row];
        score /= (double)data->rows;
        if (is_regression)
            inform("log2c=%7.2f\tp=%7.2f\tMean squared error=%g\n", log2(parameter.C), parameter.p,
                   score);
        else
            inform("log2c=%7.2f\trate=%g\n", log2(parameter.C), 100 * score);
        if (isnan(best->score) || (is_regression ? score < best->score : score > best->score))
            *best = (struct best_parameters){parameter.C, is_regression ? parameter.p : -1, score};
    }
    return SUMOPT_OK;
}

static sumopt_code search(const struct validation *v, struct parameter parameter, double start_c,
                          double start_p, struct best_parameters *best, sumopt_error *error)
{
    enum { P_STEPS = 20 };
    const struct solver_type *type = solver_type_find(parameter.solver_type);
    if (!type->is_newton)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the parameter search needs solver 0, 2 or 11");
    if (!type->is_regression)
        return search_c(v, parameter, start_c, best, error);
    double largest = 0;
    for (int64_t row = 0; row < v->examples->data.rows; row++)
        largest = dmax(largest, fabs(v->examples->data.labels[row]));
    for (int step = P_STEPS - 1; step >= 0; step--) {
        parameter.p = step * largest / P_STEPS;
        if (start_p <= 0 || parameter.p <= start_p)
            TRY(search_c(v, parameter, start_c, best, error));
    }
    return SUMOPT_OK;
}

sumopt_code examples_search(const struct examples *examples, const struct parameter *parameter,
                            int folds, double start_c, double start_p, struct best_parameters *best,
                            sumopt_error *error)
{
    struct examples quiet = *examples;
    struct validation v = {.examples = &quiet};
    quiet.is_quiet = true;
    *best = (struct best_parameters){start_c, -1, (double)NAN};
    double *squares = POOL_NEW(&v.pool, double, examples->data.features);
    sumopt_code code = begin(&v, folds, error);
    if (!code) {
        v.least_final_c = c_of_smallest_column(examples, squares);
        code = search(&v, *parameter, start_c, start_p, best, error);
    }
    forget_models(&v);
    pool_clear(&v.pool);
    return code;
}

void cross_validation(const struct problem *problem, const struct parameter *given, int folds,
                      double *predictions)
{
    const struct parameter effective = effective_parameter(problem, *given),
                           *parameter = &effective;
    struct examples examples;
    sumopt_error error;
    if (examples_from_nodes(&examples, problem, parameter, &error) ||
        examples_cross_validate(&examples, parameter, folds, predictions, &error)) {
        fprintf(stderr, "ERROR: %s\n", error.message);
        for (int row = 0; row < problem->l; row++)
            predictions[row] = (double)NAN;
    }
    examples_free(&examples);
}

void find_parameters(const struct problem *problem, const struct parameter *given, int folds,
                     double start_c, double start_p, double *best_c, double *best_p,
                     double *best_score)
{
    const struct parameter effective = effective_parameter(problem, *given),
                           *parameter = &effective;
    struct examples examples;
    struct best_parameters best = {start_c, -1, (double)NAN};
    sumopt_error error;
    if (examples_from_nodes(&examples, problem, parameter, &error) ||
        examples_search(&examples, parameter, folds, start_c, start_p, &best, &error))
        fprintf(stderr, "ERROR: %s\n", error.message);
    examples_free(&examples);
    *best_c = best.c;
    *best_p = best.p;
    *best_score = best.score;
}
