/* LIBLINEAR's objectives, as calls to sumopt_train. */
#include <stdlib.h>

#include "compat/compat.h"

struct training {
    const struct examples *examples;
    const struct parameter *parameter;
    const struct solver_type *type;
    const int *folds;
    int held_out;
    struct model *model;

    struct pool pool;
    int *classes;          /* of each row, in the model's order; -1 if it is held out */
    double *class_weights; /* factors on C */
    double *targets, *weights, *coef;
};

static bool is_held_out(const struct training *t, int64_t row)
{
    return t->folds && t->folds[row] == t->held_out;
}

/* Labels are whole numbers, in order of first appearance, except that +1 precedes -1. */
static sumopt_code find_classes(struct training *t, sumopt_error *error)
{
    const sumopt_data *data = &t->examples->data;
    struct model *model = t->model;
    if (!(model->label = calloc(SUMOPT_MAX_CLASSES + 1, sizeof *model->label)))
        return out_of_memory(error);
    for (int64_t row = 0; row < data->rows; row++) {
        if (!(fabs(data->labels[row]) <= INT32_MAX))
            return FAIL(error, SUMOPT_ERROR_DATA, "the label %g is no int", data->labels[row]);
        if (model->nr_class > SUMOPT_MAX_CLASSES)
            return FAIL(error, SUMOPT_ERROR_DATA, "more than %d classes", SUMOPT_MAX_CLASSES);
        int k = 0;
        for (model->label[model->nr_class] = (int)data->labels[row];
             model->label[k] != (int)data->labels[row];)
            k++;
        t->classes[row] = is_held_out(t, row) ? -1 : k;
        model->nr_class += t->classes[row] == model->nr_class;
    }
    if (model->nr_class == 2 && model->label[0] == -1 && model->label[1] == 1) {
        model->label[0] = 1;
        model->label[1] = -1;
        for (int64_t row = 0; row < data->rows; row++)
            t->classes[row] ^= t->classes[row] >= 0;
    }
    return SUMOPT_OK;
}

static void weigh_classes(const struct training *t)
{
    for (int k = 0; k < t->model->nr_class; k++)
        t->class_weights[k] = 1;
    for (int i = 0; i < t->parameter->nr_weight; i++) {
        int k = 0;
        while (k < t->model->nr_class && t->model->label[k] != t->parameter->weight_label[i])
            k++;
        /* A class of weight 0 still has its place in the model. */
        if (k < t->model->nr_class)
            t->class_weights[k] *= dmax(1e-30, t->parameter->weight[i]);
        else
            fprintf(stderr, "WARNING: no row has the weighted label %d\n",
                    t->parameter->weight_label[i]);
    }
}

/* The error of a smooth objective goes with the square of its gradient. LIBLINEAR tightens eps for
 * a rare class; and on small data its last step often lands far below eps, at no cost to us. */
static double tolerance(const struct training *t, double rarity)
{
    const sumopt_data *data = &t->examples->data;
    const bool is_small = ((const int64_t *)data->offsets)[data->rows] < 500000;
    const double tol = t->type->default_tol * square(t->parameter->eps / t->type->default_eps) *
                       (t->type->is_newton || t->type->is_l1 ? square(rarity) : 1) *
                       (is_small ? 1e-3 : 1);
    return clamp(tol, 1e-12, 1e-2);
}

/* An infinite C asks for a hard margin. The dual variables then sum to 1/margin^2, so under the
 * hinge a finite C does the same for margins down to 1e-4 of the longest row. */
static double finite_c(const struct training *t)
{
    return isinf(t->parameter->C) ? 1e8 / examples_largest_norm(t->examples) : t->parameter->C;
}

/* The rows, with t->targets and t->weights; the spare row counts if it has a weight. */
static sumopt_code solve(const struct training *t, double c, double tol, const sumopt_model *start,
                         sumopt_model **fitted, sumopt_error *error)
{
    sumopt_data data = t->examples->data;
    data.rows += t->weights[data.rows] > 0;
    data.labels = t->targets;
    double total = 0;
    for (int64_t row = 0; row < data.rows; row++) {
        total += t->weights[row];
        data.weights = t->weights[row] != 1 ? t->weights : data.weights;
    }
    sumopt_options options = sumopt_default_options();
    options.loss = t->type->loss;
    options.l1 = t->type->is_l1 ? 1 / (c * total) : 0;
    options.l2 = t->type->is_l1 ? 0 : 1 / (c * total);
    options.epsilon = t->type->is_regression ? t->parameter->p : 0;
    options.intercept = t->type->is_one_class || has_free_bias(t->parameter);
    options.tol = tol;
    options.threads = t->examples->threads;
    options.warm_start = start;
    sumopt_report report = sumopt_default_report();
    TRY(sumopt_train(&data, &options, fitted, &report, error));
    if (!t->type->is_one_class && !t->examples->is_quiet)
        inform("sumopt %s: objective %.10g, within %.2g of the optimum after %d epochs\n",
               sumopt_name(SUMOPT_CHOICE_STATUS, (int)report.status), report.objective * c * total,
               report.gap * c * total, (int)report.epochs);
    return SUMOPT_OK;
}

static void store_vector(const struct training *t, const sumopt_model *fitted, int from, int to)
{
    const int64_t features = t->examples->data.features, vectors = model_weight_vectors(t->model);
    sumopt_model_coef(fitted, from, 0, features, t->coef);
    for (int64_t j = 0; j < features; j++)
        t->model->w[j * vectors + to] = t->coef[j];
    if (t->examples->columns > features)
        t->model->w[features * vectors + to] = sumopt_model_intercepts(fitted)[from];
}

static sumopt_code fit_vector(const struct training *t, int vector, double rarity,
                              sumopt_error *error)
{
    const int64_t features = t->examples->data.features, vectors = model_weight_vectors(t->model);
    const double *init = t->parameter->init_sol, labels[] = {-1, 1};
    sumopt_model *start = NULL, *fitted;
    if (init) {
        for (int64_t j = 0; j < t->examples->columns; j++)
            t->coef[j] = init[j * vectors + vector];
        TRY(sumopt_model_create(
            t->type->loss, t->type->is_regression ? 0 : 2, labels, features, t->coef,
            t->examples->columns > features ? t->coef + features : NULL, &start, error));
    }
    const sumopt_code code = solve(t, finite_c(t), tolerance(t, rarity), start, &fitted, error);
    sumopt_model_free(start);
    TRY(code);
    store_vector(t, fitted, 0, vector);
    sumopt_model_free(fitted);
    return SUMOPT_OK;
}

/* With more than two classes, a class's weight counts only when it is the positive one. */
static sumopt_code fit_against_rest(const struct training *t, int positive, sumopt_error *error)
{
    const int64_t rows = t->examples->data.rows;
    double counts[2] = {0};
    for (int64_t row = 0; row < rows; row++) {
        const int k = t->classes[row];
        t->targets[row] = k == positive ? 1 : -1;
        t->weights[row] = k < 0                                      ? 0
                          : k == positive || t->model->nr_class == 2 ? t->class_weights[k]
                                                                     : 1;
        counts[k == positive] += k >= 0;
    }
    /* LIBLINEAR trains on a single class too. The spare row, being empty, adds only a constant. */
    t->targets[rows] = -1;
    t->weights[rows] = t->model->nr_class == 1 ? 1e-9 : 0;
    return fit_vector(t, positive,
                      2 * dmax(1, dmin(counts[0], counts[1])) / (counts[0] + counts[1]), error);
}

static sumopt_code fit_crammer_singer(const struct training *t, sumopt_error *error)
{
    if (t->model->nr_class == 1)
        return SUMOPT_OK;
    for (int64_t row = 0; row < t->examples->data.rows; row++) {
        t->targets[row] = t->classes[row];
        t->weights[row] = t->classes[row] < 0 ? 0 : t->class_weights[t->classes[row]];
    }
    sumopt_model *fitted;
    TRY(solve(t, finite_c(t), tolerance(t, 1), NULL, &fitted, error));
    for (int k = 0; k < t->model->nr_class; k++)
        store_vector(t, fitted, k, k);
    sumopt_model_free(fitted);
    return SUMOPT_OK;
}

/* |w|^2/2 - nu l rho + sum_i max(0, rho - w.x_i)  is a hinge problem in  u = c w,  b = 1 - c rho:
 * the rows are positive, and the spare one is negative and weighs nu l. Its hinge is the linear
 * term as long as b > -1, which a small enough c ensures. */
static sumopt_code fit_one_class(const struct training *t, sumopt_error *error)
{
    const int64_t rows = t->examples->data.rows;
    double mass = 0, tol = 1e-6;
    for (int64_t row = 0; row < rows; row++) {
        t->targets[row] = 1;
        mass += nu_of(t->parameter) * t->weights[row];
    }
    t->targets[rows] = -1;
    t->weights[rows] = mass;
    const double c = 1 / (mass * examples_largest_norm(t->examples));
    /* That objective has 2 nu l added, so the first solve shows what tolerance the real one needs.
     */
    for (int round = 0; round < 2; round++) {
        sumopt_model *fitted;
        TRY(solve(t, c, tol, NULL, &fitted, error));
        store_vector(t, fitted, 0, 0);
        set_rho(t->model, (1 - sumopt_model_intercepts(fitted)[0]) / c);
        sumopt_model_free(fitted);
        double norm = 0;
        for (int64_t j = 0; j < t->examples->columns; j++)
            norm += square(t->model->w[j] /= c);
        tol = dmax(1e-13, tolerance(t, 1) * c * norm / (4 * mass));
    }
    inform("sumopt: rho = %g\n", rho_of(t->model));
    return SUMOPT_OK;
}

static sumopt_code fit(struct training *t, sumopt_error *error)
{
    const struct examples *examples = t->examples;
    const int64_t rows = examples->data.rows;
    struct model *model = t->model;
    t->classes = POOL_NEW(&t->pool, int, rows);
    t->class_weights = POOL_NEW(&t->pool, double, SUMOPT_MAX_CLASSES + 1);
    t->targets = POOL_NEW(&t->pool, double, rows + 1);
    t->weights = POOL_NEW(&t->pool, double, rows + 1);
    t->coef = POOL_NEW(&t->pool, double, examples->columns);
    if (!model || t->pool.failed)
        return out_of_memory(error);
    model->param = *t->parameter;
    model->bias = examples->bias;
    model->nr_feature = examples->columns - (examples->bias >= 0);
    const bool classifies = !t->type->is_regression && !t->type->is_one_class;
    if (classifies)
        TRY(find_classes(t, error));
    else
        model->nr_class = 2;
    if (!(model->w = calloc((size_t)examples->columns * (size_t)model_weight_vectors(model) + 1,
                            sizeof(double))))
        return out_of_memory(error);

    if (!classifies) {
        for (int64_t row = 0; row < rows; row++) {
            t->targets[row] = examples->data.labels[row];
            t->weights[row] = !is_held_out(t, row);
        }
        return t->type->is_one_class ? fit_one_class(t, error) : fit_vector(t, 0, 1, error);
    }
    weigh_classes(t);
    if (t->type->loss == SUMOPT_LOSS_CRAMMER_SINGER)
        return fit_crammer_singer(t, error);
    for (int k = 0; k < model_weight_vectors(model); k++)
        TRY(fit_against_rest(t, k, error));
    return SUMOPT_OK;
}

sumopt_code examples_train(const struct examples *examples, const struct parameter *parameter,
                           const int *folds, int held_out, struct model **model,
                           sumopt_error *error)
{
    struct training t = {examples, parameter, solver_type_find(parameter->solver_type),
                         folds,    held_out,  .model = calloc(1, sizeof(struct model))};
    const sumopt_code code = fit(&t, error);
    if (code)
        free_and_destroy_model(&t.model);
    pool_clear(&t.pool);
    *model = t.model;
    return code;
}

struct model *train(const struct problem *problem, const struct parameter *given)
{
    const struct parameter effective = effective_parameter(problem, *given),
                           *parameter = &effective;
    struct examples examples;
    struct model *model = NULL;
    sumopt_error error;
    if (examples_from_nodes(&examples, problem, parameter, &error) ||
        examples_train(&examples, parameter, NULL, 0, &model, &error))
        fprintf(stderr, "ERROR: %s\n", error.message);
    examples_free(&examples);
    return model;
}
