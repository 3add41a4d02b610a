/* sumopt_leave_one_out. With M = Z'Z + l2 I as in moments.h, a row's residual without it is that of
 * the whole fit over 1 - h, for its leverage h = z' M^-1 z. With M = Z Z' + l2 I, it is the row's
 * entry in M^-1 y over its entry on the diagonal of M^-1. One tridiagonal form serves every l2. */
#include "api/moments.h"
#include "api/solution.h"
#include "api/tridiagonal.h"
#include "kernels/dense.h"
#include "problem/pass.h"

struct ridge {
    struct task *task;
    int count;
    const double *l2;
    int64_t fits; /* targets times penalties */
    double *residuals;

    struct moments moments;
    struct tridiagonal form;
    struct bidiagonals factors;
    double *w;     /* the fits; with Z'Z the basis follows, as further outputs of one model */
    double *forms; /* room for those of MICRO_ROWS rows, for each worker */
};

static double *forms_of(const struct ridge *r, int worker)
{
    return r->forms + r->factors.pitch * MICRO_ROWS * worker;
}

static bool decompose(struct ridge *r, double *basis, int64_t stride)
{
    struct workers *workers = &r->task->workers;
    struct pool *pool = &r->task->pool;
    r->form = (struct tridiagonal){.basis = basis, .stride = stride};
    return tridiagonal_find(workers, r->moments.matrix, &r->form, pool) &&
           tridiagonal_factor(&r->form, r->count, r->l2, &r->factors, pool) &&
           (r->forms = POOL_NEW(pool, double, r->factors.pitch *MICRO_ROWS * workers->count));
}

static bool solve(const struct ridge *r, double *x, int64_t stride)
{
    bool ok = true;
    for (int64_t k = 0; ok && k < r->task->target_count; k++)
        ok = tridiagonal_solve(&r->task->workers, &r->form, &r->factors, r->count,
                               r->moments.sides + k * r->form.order, x + k * r->count * stride,
                               stride);
    return ok;
}

/* Each fit gets its target's mean as its mean score, and any further output gets 0. */
static void set_intercepts(const struct ridge *r, int64_t outputs)
{
    const struct problem *p = &r->task->problem;
    for (int64_t k = 0; p->has_intercept && k < outputs; k++) {
        double *w = r->w + k * p->width;
        w[p->width - 1] =
            (k < r->fits ? r->moments.target_means[k / r->count] : 0) -
            dense_dot(&r->task->workers.kernels, r->moments.means, w, p->rows->columns);
    }
}

/* With Z Z', only the rows of weight 0 keep these residuals, and those have no leverage. */
static void set_residuals(const void *context, const struct pass_block *b)
{
    const struct ridge *r = context;
    const struct task *task = r->task;
    const struct problem *p = &task->problem;
    const int64_t outputs = b->problem->outputs;
    double *forms = forms_of(r, b->worker);
    EACH_ROW (b, i) {
        const double *scores = b->z + i * outputs,
                     *form = forms + i % MICRO_ROWS * r->factors.pitch;
        if (!r->moments.is_of_rows && i % MICRO_ROWS == 0)
            task->workers.kernels.inverse_forms(&r->factors, scores + r->fits,
                                                (int)min64(MICRO_ROWS, b->terms.count - i), outputs,
                                                forms);
        const double share = problem_weight(p, b->rows[i]) / (double)p->n;
        double *residuals = r->residuals + b->rows[i] * r->fits;
        for (int64_t target = 0, at = 0; target < task->target_count; target++) {
            const double y = task->real_targets[target * p->rows->count + b->rows[i]];
            for (int k = 0; k < r->count; k++, at++)
                residuals[at] = (y - scores[at]) / (1 - share * (form[k] + p->has_intercept));
        }
    }
}

static void score_all_rows(const struct ridge *r, int64_t outputs)
{
    struct problem many = r->task->problem;
    many.outputs = outputs;
    many.active = NULL;
    many.n = many.rows->count;
    pass_run(&r->task->workers, &many,
             &(struct pass){.w = r->w, .may_stop = true, .visit = set_residuals, .context = r});
}

static bool leave_out_of_tall(struct ridge *r)
{
    const struct problem *p = &r->task->problem;
    const int64_t outputs = r->fits + p->rows->columns;
    r->w = POOL_NEW(&r->task->pool, double, outputs * p->width);
    if (!r->w || !decompose(r, r->w + r->fits * p->width, p->width) || !solve(r, r->w, p->width))
        return false;
    set_intercepts(r, outputs);
    score_all_rows(r, outputs);
    return true;
}

/* Centring leaves Z Z' an eigenvalue of 0, whose part of the inverse would swamp the others. This
 * makes it the largest, and returns it. */
static double lift_intercept(const struct ridge *r)
{
    const struct moments *m = &r->moments;
    double trace = 0;
    for (int64_t i = 0; i < m->matrix.count; i++)
        trace += m->matrix.factor[i * (m->matrix.stride + 1)];
    for (int64_t i = 0; i < m->matrix.count; i++)
        dense_axpy(&r->task->workers.kernels, trace * m->roots[i], m->roots,
                   m->matrix.factor + i * m->matrix.stride, i + 1);
    return trace;
}

static void divide_duals(const struct ridge *r, const double *duals, double lifted)
{
    const struct problem *p = &r->task->problem;
    const struct moments *m = &r->moments;
    double *row = m->matrix.factor; /* of Q; the reflections have served */
    for (int64_t i = 0; i < p->n; i++) {
        for (int64_t j = 0; j < p->n; j++)
            row[j] = r->form.basis[j * r->form.stride + i];
        r->task->workers.kernels.inverse_forms(&r->factors, row, 1, 0, r->forms);
        for (int k = 0; p->has_intercept && k < r->count; k++)
            r->forms[k] -= square(m->roots[i]) / (lifted + r->l2[k]);
        double *residuals = r->residuals + listed_row(p->active, i) * r->fits;
        for (int64_t at = 0; at < r->fits; at++)
            residuals[at] = duals[at * p->n + i] / (m->roots[i] * r->forms[at % r->count]);
    }
}

static bool leave_out_of_wide(struct ridge *r, bool needs_fits)
{
    struct task *task = r->task;
    const struct problem *p = &task->problem;
    const int64_t stride = r->moments.matrix.stride;
    double *basis = POOL_NEW(&task->pool, double, p->n *stride);
    double *duals = POOL_NEW(&task->pool, double, r->fits * p->n);
    const double lifted = p->has_intercept ? lift_intercept(r) : 0;
    if (task->pool.failed || !decompose(r, basis, stride) || !solve(r, duals, p->n))
        return false;
    if (needs_fits || p->active) {
        r->w = POOL_NEW(&task->pool, double, r->fits * p->width);
        if (!r->w || !moments_combine_rows(task, &r->moments, duals, r->fits, r->w))
            return false;
        set_intercepts(r, r->fits);
    }
    if (p->active)
        score_all_rows(r, r->fits);
    divide_duals(r, duals, lifted);
    return true;
}

static sumopt_code leave_one_out(struct ridge *r, sumopt_model **models, sumopt_error *error)
{
    struct task *task = r->task;
    if (task->problem.n < 2)
        return FAIL(error, SUMOPT_ERROR_DATA, "leaving one out needs two rows of positive weight");
    const bool ok = moments_find(task, &r->moments, &task->pool) &&
                    (r->moments.is_of_rows ? leave_out_of_wide(r, models) : leave_out_of_tall(r));
    if (stop_is_raised(&task->stop)) {
        for (int64_t at = 0; at < task->data.rows * r->fits; at++)
            r->residuals[at] = (double)NAN;
        return SUMOPT_OK;
    }
    if (!ok || workers_failed(&task->workers))
        return out_of_memory(error);
    for (int64_t at = 0; models && at < r->fits; at++) {
        if (!(models[at] = new_model(task)))
            return out_of_memory(error);
        task->target = (int)(at / r->count);
        store_solution(task, r->w + at * task->problem.width, 0, models[at]);
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_leave_one_out(const sumopt_data *data, const sumopt_options *options,
                                 int targets, int count, const double *l2, double *residuals,
                                 sumopt_model **models, sumopt_error *error)
{
    if (targets < 1 || count < 1 || count > INT32_MAX / targets || !l2 || !residuals)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "leaving one out needs at least one target, one penalty and room for results");
    struct task task = {.target_count = targets};
    struct ridge ridge = {&task, count, l2, (int64_t)targets * count, residuals};
    for (int64_t at = 0; models && at < ridge.fits; at++)
        models[at] = NULL;
    for (int k = 0; k < count; k++)
        if (!(l2[k] > 0 && isfinite(l2[k])))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "leaving one out needs an l2 that is finite and above 0, not %g", l2[k]);
    sumopt_code code = task_open_ridge(&task, data, options, __func__, error);
    if (!code)
        code = leave_one_out(&ridge, models, error);
    task_close(&task);
    for (int64_t at = 0; code && models && at < ridge.fits; at++) {
        sumopt_model_free(models[at]);
        models[at] = NULL;
    }
    return code;
}
