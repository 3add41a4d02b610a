/* sumopt_least_norm: the projection of the weights onto the span of the rows of Z, as in moments.h.
 */
#include "api/moments.h"
#include "api/solution.h"
#include "kernels/dense.h"
#include "problem/pass.h"

/* A direction that no row sees changes the scores by less than this part of their size. */
static const double UNSEEN = 1e-9;
/* A column can depend on those before it if its pivot is under this part of its size. It does if
 * the noise that was added to the diagonal explains this part of that pivot. */
static const double SMALL_PIVOT = 1e-6, NOISE_SHARE = 0.1;
/* A second projection removes what rounding and that noise left after the first. */
enum { ROUNDS = 2 };

struct projection {
    struct task *task;
    struct moments moments;
    double *w, *unseen, *step; /* of the problem's width */
    double *scores;            /* of all rows */
    double *null_space;        /* with Z'Z: an orthonormal basis */
    int64_t nullity;
};

/* Takes from x its part in the null space that is known so far. */
static void leave_null_space(const struct projection *job, double *x)
{
    const struct kernels *kernels = &job->task->workers.kernels;
    const int64_t order = job->moments.matrix.count;
    for (int64_t at = 0; at < ROUNDS * job->nullity; at++) {
        const double *v = job->null_space + at % job->nullity * order;
        dense_axpy(kernels, -dense_dot(kernels, v, x, order), v, x, order);
    }
}

/* v = L'^-1 e_j is column j less its regression on those before it, and v' L L' v = 1. */
static void try_column(struct projection *job, int64_t j)
{
    const struct kernels *kernels = &job->task->workers.kernels;
    const struct cholesky l = job->moments.matrix;
    double *v = job->null_space + job->nullity * l.count, noise = 0;
    zero_doubles(v, l.count);
    v[j] = 1;
    cholesky_solve_upper(kernels, l, v);
    for (int64_t k = 0; k <= j; k++) {
        const double weighed = moments_noise(job->task, &job->moments, k) * v[k];
        noise += weighed * v[k];
        v[k] = weighed;
    }
    if (noise < NOISE_SHARE)
        return;
    cholesky_solve(kernels, l, v); /* a step of inverse iteration */
    leave_null_space(job, v);
    const double norm = sqrt(dense_dot(kernels, v, v, l.count));
    for (int64_t k = 0; k < l.count; k++)
        v[k] /= norm;
    job->nullity += norm > 0;
}

static bool find_null_space(struct projection *job)
{
    const struct moments *m = &job->moments;
    const struct cholesky l = m->matrix;
    job->null_space = POOL_NEW(&job->task->pool, double, l.count *l.count);
    for (int64_t j = 0; job->null_space && j < l.count && !workers_should_stop(&job->task->workers);
         j++)
        if (m->sizes[j] <= TINY ||
            SMALL_PIVOT * m->sizes[j] * square(l.factor[j * (l.stride + 1)]) > 1)
            try_column(job, j);
    return job->null_space;
}

/* Sets the first scores to Z w, and returns the sum of their squares. */
static double score_rows(const struct projection *job, const double *w)
{
    const struct problem *p = &job->task->problem;
    pass_run(&job->task->workers, p, &(struct pass){.w = w, .new_scores = job->scores});
    const double *roots = job->moments.roots;
    double mean = 0, squares = 0;
    for (int64_t i = 0; i < p->n; i++) {
        job->scores[i] = job->scores[listed_row(p->active, i)];
        mean += p->has_intercept ? square(roots[i]) * job->scores[i] : 0;
    }
    for (int64_t i = 0; i < p->n; i++)
        squares += square(job->scores[i] = roots[i] * (job->scores[i] - mean));
    return squares;
}

/* The part of u that the rows see is Z' (Z Z')^-1 Z u. So is (Z'Z)^-1 Z'Z u, but for a part in the
 * null space, and so that only corrects the errors of the null space's basis. */
static bool find_unseen(const struct projection *job)
{
    const struct kernels *kernels = &job->task->workers.kernels;
    const struct moments *m = &job->moments;
    const int64_t columns = job->task->problem.rows->columns;
    copy_doubles(job->unseen, job->w, columns);
    if (!m->is_of_rows) {
        copy_doubles(job->step, job->w, columns);
        leave_null_space(job, job->step);
        dense_axpy(kernels, -1, job->step, job->unseen, columns);
    }
    for (int round = 0; round < (m->is_of_rows ? ROUNDS : 1); round++) {
        score_rows(job, job->unseen);
        if (m->is_of_rows)
            cholesky_solve(kernels, m->matrix, job->scores);
        if (!moments_combine_rows(job->task, m, job->scores, 1, job->step))
            return false;
        if (!m->is_of_rows)
            cholesky_solve(kernels, m->matrix, job->step);
        dense_axpy(kernels, -1, job->step, job->unseen, columns);
    }
    return true;
}

static bool shorten(const struct projection *job, sumopt_model *model)
{
    struct task *task = job->task;
    const struct kernels *kernels = &task->workers.kernels;
    const struct problem *p = &task->problem;
    load_solution(task, model, 0, job->w);
    if (!find_unseen(job))
        return false;
    /* Columns that are only nearly collinear must keep their weights. */
    const double change = score_rows(job, job->unseen);
    const bool is_unseen = change <= square(UNSEEN) * score_rows(job, job->w);
    if (workers_failed(&task->workers))
        return false;
    if (!is_unseen)
        return true;
    dense_axpy(kernels, -1, job->unseen, job->w, p->rows->columns);
    if (p->has_intercept)
        job->w[p->width - 1] +=
            dense_dot(kernels, job->moments.means, job->unseen, p->rows->columns);
    store_solution(task, job->w, 0, model);
    return true;
}

static bool shorten_all(struct task *task, int count, sumopt_model *const *models)
{
    const int64_t width = task->problem.width;
    struct projection job = {task, .w = POOL_NEW(&task->pool, double, width),
                             .unseen = POOL_NEW(&task->pool, double, width),
                             .step = POOL_NEW(&task->pool, double, width),
                             .scores = POOL_NEW(&task->pool, double, task->data.rows)};
    if (task->pool.failed || !moments_find(task, &job.moments, &task->pool))
        return false;
    moments_factor(task, &job.moments);
    if (!job.moments.is_of_rows && !find_null_space(&job))
        return false;
    for (int k = 0; k < count && (job.moments.is_of_rows || job.nullity); k++)
        if (workers_should_stop(&task->workers) || !shorten(&job, models[k]))
            return false;
    return true;
}

/* Whether store_solution has a place for each of the task's columns. */
static bool suits(const struct task *task, const sumopt_model *model)
{
    const struct matrix *matrix = &task->matrix;
    if (!model || model->loss != SUMOPT_LOSS_SQUARED || model->features != task->data.features ||
        model->starts || model->file.size)
        return false;
    bool is_same = !model->indices || model->columns == matrix->rows.columns;
    for (int64_t column = 0; is_same && model->indices && column < model->columns; column++)
        is_same = model->indices[column] == listed_row(matrix->features, column);
    return is_same;
}

sumopt_code sumopt_least_norm(const sumopt_data *data, const sumopt_options *options, int count,
                              sumopt_model *const *models, sumopt_error *error)
{
    if (count < 1 || !models)
        return FAIL(error, SUMOPT_ERROR_OPTION, "there must be at least one model");
    struct task task = {0};
    sumopt_code code = task_open_ridge(&task, data, options, __func__, error);
    for (int k = 0; !code && k < count; k++)
        if (!suits(&task, models[k]))
            code = FAIL(error, SUMOPT_ERROR_OPTION,
                        "model %d (from 0) is not one of loss squared for these features", k);
    if (!code && !shorten_all(&task, count, models) && !stop_is_raised(&task.stop))
        code = out_of_memory(error);
    task_close(&task);
    return code;
}
