#include "api/solution.h"

#include "api/options.h"
#include "api/sparse.h"
#include "io/schema.h"

sumopt_model *new_model(const struct task *task)
{
    const struct matrix *matrix = task->problem.matrix;
    const sumopt_loss loss = task->options.loss;
    sumopt_model *model =
        task_is_sparse(task)
            ? model_new_sparse(loss, task->classes, task->positives, task->data.features)
            : model_new(loss, task->classes, task->data.features, matrix->features,
                        matrix->rows.columns);
    if (!model)
        return NULL;
    model->constant = loss_parameter(&task->options, model->loss);
    model->needs_offsets = task->data.score_offsets;
    copy_doubles(model->labels, task->labels, task->classes);
    if (task->data.schema && !(model->schema = schema_copy(task->data.schema))) {
        sumopt_model_free(model);
        return NULL;
    }
    return model;
}

/* What centring takes from the intercept, less the score of the dropped columns, which it gains. */
static double centre_score(const struct task *task, const double *w)
{
    const double *centre = task->problem.matrix->centre;
    double score = 0;
    for (int64_t column = 0; (centre || task->means) && column < task->problem.rows->columns;
         column++)
        if (task_drops_column(task, column))
            score -= task->means[column] * w[column];
        else if (centre)
            score += centre[column] * w[column];
    return score;
}

struct storing {
    const struct task *task;
    const sumopt_model *model;
    const double *w;
    double *coef;
};

static void store_columns(const void *context, struct range columns, double *totals)
{
    const struct storing *job = context;
    const int32_t *features = job->task->problem.matrix->features;
    for (int64_t column = columns.first; column < columns.end; column++) /* -0 is 0 */
        job->coef[model_column(job->model, features, column)] =
            job->w[column] == 0 || task_drops_column(job->task, column) ? 0 : job->w[column];
}

void store_solution(struct task *task, const double *w, int which, sumopt_model *model)
{
    const struct problem *p = &task->problem;
    for (int64_t k = which; k < which + p->outputs; k++, w += p->width) {
        if (!model->starts)
            parallel_for(&task->workers, p->rows->columns, 1, store_columns,
                         &(struct storing){task, model, w, model->coef + k * model->columns});
        model->intercepts[k] =
            p->has_intercept ? w[p->width - 1] - centre_score(task, w) + target_shift(task) : 0;
    }
}

void load_solution(const struct task *task, const sumopt_model *model, int which, double *w)
{
    const struct problem *p = &task->problem;
    for (int k = which; k < which + p->outputs; k++, w += p->width) {
        for (int64_t column = 0; column < p->rows->columns; column++) {
            sumopt_model_coef(model, k, listed_row(p->matrix->features, column), 1, &w[column]);
            w[column] =
                task_drops_column(task, column) ? 0 : penalty_clamp(&p->penalty, column, w[column]);
        }
        if (p->has_intercept)
            w[p->width - 1] = model->intercepts[k] - target_shift(task) + centre_score(task, w);
    }
}

sumopt_code check_warm_start(const struct task *task, sumopt_error *error)
{
    const sumopt_model *model = task->options.warm_start;
    const int vectors = model_vectors(task->problem.loss, task->classes, task->positives);
    if (model && (model->classes != task->classes || model->vectors != vectors))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "the warm start has %d classes and %d weight vectors, but this problem has %d "
                    "and %d",
                    model->classes, model->vectors, task->classes, vectors);
    return SUMOPT_OK;
}
