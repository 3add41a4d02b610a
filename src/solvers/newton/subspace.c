/* On a cluster, under a smooth penalty: the minimum over the span of the latest directions
 * (Narkiss, Zibulevsky 2005). Each rank keeps their scores, so Newton's method on the coefficients
 * exchanges only a few numbers. Each step adds the preconditioned gradient, and the mean of the
 * ranks' own Newton directions where that pays. On a quadratic, it is at least as good as conjugate
 * gradients. */
#include "kernels/dense.h"
#include "parallel/ranks.h"
#include "solvers/newton/newton.h"

/* Newton's method on the coefficients ends with a step that promises SOLVED of the first. */
static const double SOLVED = 1e-3;

/* Of the loss, in the coefficients. */
struct derivatives {
    double slopes[MEMORY], hessian[MEMORY][MEMORY];
};

struct subspace {
    int count, newest;
    int permanent; /* the first directions, which are never replaced */
    double *directions[MEMORY], *scores[MEMORY];
    double ridge[MEMORY][MEMORY]; /* the penalty's Hessian */
    double coefficients[MEMORY];
    double curvature;          /* the mean of psi'' */
    struct derivatives *parts; /* one for each worker */
    double *blocks;            /* likewise: a block of each direction's scores, and one more */
};

/* ---- The directions ---- */

static void multiply_by_ridge(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    EACH_COORDINATE (&n->problem, columns, j, column)
        n->last_w[j] = penalty_l2(&n->problem.penalty, column) * n->direction[j];
}

/* Stores n->direction, as one more or else in place of the newest. Once all places are taken, one
 * more replaces the oldest. */
static bool store(struct newton *n, bool is_more)
{
    struct subspace *s = n->subspace;
    const int64_t size = problem_size(&n->problem);
    if (is_more)
        s->newest = s->count < MEMORY        ? s->count++
                    : s->newest + 1 < MEMORY ? s->newest + 1
                                             : s->permanent;
    if (!s->scores[s->newest]) {
        s->scores[s->newest] = newton_new_scores(n);
        s->directions[s->newest] = shared_doubles(n->workers, n->pool, size);
    }
    if (n->pool->failed)
        return false;
    parallel_copy(n->workers, s->directions[s->newest], n->direction, size);
    newton_find_scores(n, s->scores[s->newest]);
    over_columns(n->workers, &n->problem, multiply_by_ridge, n);
    for (int k = 0; k < s->count; k++)
        s->ridge[k][s->newest] = s->ridge[s->newest][k] =
            newton_dot(n, s->directions[k], n->last_w);
    return true;
}

/* A lone intercept is a direction for good: no preconditioner can part it from the columns. */
static bool restart(struct newton *n)
{
    const struct problem *p = &n->problem;
    const int workers = n->workers->count;
    if (!n->subspace && (n->subspace = POOL_NEW(n->pool, struct subspace, 1))) {
        n->subspace->parts = POOL_NEW(n->pool, struct derivatives, workers);
        n->subspace->blocks =
            POOL_NEW(n->pool, double, p->outputs *workers *(MEMORY + 1) * MAX_BLOCK);
    }
    if (n->pool->failed)
        return false;
    n->subspace->count = 0;
    n->subspace->curvature = newton_curvature(n);
    n->subspace->permanent = p->has_intercept && p->outputs == 1;
    parallel_copy(n->workers, n->direction, NULL, problem_size(p));
    n->direction[p->width - 1] = 1;
    return !n->subspace->permanent || store(n, true);
}

/* Beside a Newton direction, the gradient is not worth the exchange of the columns' sizes. */
static bool add_directions(struct newton *n)
{
    const bool takes_local = newton_local_pays(n);
    if (!takes_local && !statistics_find_mean_squares(n->workers, &n->problem))
        return false;
    newton_steepest_descent(n);
    newton_precondition(n, n->subspace->curvature, 1);
    return store(n, true) && (!takes_local || (newton_find_local(n) && store(n, true)));
}

/* ---- Newton's method on the coefficients ---- */

static void differentiate_rows(const void *context, const struct pass_block *b)
{
    const struct newton *n = context;
    const struct subspace *s = n->subspace;
    const struct kernels *kernels = &n->workers->kernels;
    const int64_t outputs = b->problem->outputs, count = b->terms.count * outputs;
    const double damping = n->damping * newton_curvature(n);
    struct derivatives *sums = &s->parts[b->worker];
    double *z = s->blocks + outputs * b->worker * (MEMORY + 1) * MAX_BLOCK, *scores = z + count;
    struct pass_block moved = *b;
    moved.z = z;
    block_read(b, n->scores, z);
    for (int k = 0; k < s->count; k++) {
        block_read(b, s->scores[k], scores + k * count);
        dense_axpy(kernels, s->coefficients[k], scores + k * count, z, count);
    }
    envelope_evaluate(&n->envelope, &moved);
    envelope_curvatures(&n->envelope, &moved);
    for (int64_t at = 0; at < count; at++) {
        b->g[at] *= b->weights[at / outputs];
        b->sums[ENVELOPE_SUMS] += b->c[at] = b->weights[at / outputs] * (b->c[at] + damping);
    }
    for (int k = 0; k < s->count; k++) {
        sums->slopes[k] += dense_dot(kernels, b->g, scores + k * count, count);
        for (int64_t at = 0; at < count; at += outputs)
            row_weight_times(outputs, b->c + at, scores + k * count + at, z + at);
        for (int l = 0; l <= k; l++)
            sums->hessian[k][l] += dense_dot(kernels, z, scores + l * count, count);
    }
}

/* At the coefficients: sets the derivatives of the objective, and returns it, less the penalty at
 * w. `pulls` are the penalty's slopes there. */
static double differentiate(struct newton *n, const double *pulls, struct derivatives *all)
{
    struct subspace *s = n->subspace;
    const int64_t doubles = sizeof *all / sizeof(double);
    memset(s->parts, 0, (size_t)n->workers->count * sizeof *all);
    const struct totals rows = pass_run(n->workers, &n->problem,
                                        &(struct pass){.visit = differentiate_rows, .context = n});
    *all = (struct derivatives){0};
    for (int worker = 0; worker < n->workers->count; worker++)
        dense_axpy(&n->workers->kernels, 1, (double *)&s->parts[worker], (double *)all, doubles);
    cluster_sum(n->workers->cluster, (double *)all, (int64_t)(s->count + 1) * MEMORY);
    s->curvature = rows.sum[ENVELOPE_SUMS] / (double)n->problem.outputs;

    double value = rows.sum[ENVELOPE_SMOOTHED_LOSS];
    for (int k = 0; k < s->count; k++) {
        const double pull = dense_dot(&n->workers->kernels, s->ridge[k], s->coefficients, s->count);
        value += s->coefficients[k] * (pulls[k] + pull / 2);
        all->slopes[k] += pulls[k] + pull;
        dense_axpy(&n->workers->kernels, 1, s->ridge[k], all->hessian[k], k + 1);
        all->hessian[k][k] += MIN_RIDGE_TO_ELIMINATE * all->hessian[k][k] + TINY;
    }
    return value;
}

/* Takes whole steps while they descend. The line search shortens the first, if that does not. */
static void minimize(struct newton *n, const double *pulls)
{
    struct subspace *s = n->subspace;
    const struct kernels *kernels = &n->workers->kernels;
    double step[MEMORY], last = HUGE_VAL, enough = 0;
    zero_doubles(s->coefficients, MEMORY);
    for (int steps = 0; steps < SMOOTH_STEPS; steps++) {
        struct derivatives d;
        const double value = differentiate(n, pulls, &d);
        if (!(value < last)) {
            if (steps > 1)
                dense_axpy(kernels, 1, step, s->coefficients, s->count);
            return;
        }
        const struct cholesky factor = {*d.hessian, s->count, MEMORY};
        cholesky_extend(n->workers, factor, 0);
        copy_doubles(step, d.slopes, s->count);
        cholesky_solve(kernels, factor, step);
        dense_axpy(kernels, -1, step, s->coefficients, s->count);
        const double promise = dense_dot(kernels, step, d.slopes, s->count);
        enough = steps ? enough : SOLVED * promise;
        if (!(promise > enough) || n->problem.loss->is_quadratic)
            return;
        last = value;
    }
}

static bool find(struct newton *n)
{
    const int64_t size = problem_size(&n->problem);
    if ((!n->steps && !restart(n)) || !add_directions(n))
        return false;
    const struct subspace *s = n->subspace;
    double pulls[MEMORY];
    parallel_copy(n->workers, n->direction, n->iterate->w, size);
    over_columns(n->workers, &n->problem, multiply_by_ridge, n);
    for (int k = 0; k < s->count; k++)
        pulls[k] = newton_dot(n, s->directions[k], n->last_w);
    minimize(n, pulls);
    parallel_copy(n->workers, n->direction, NULL, size);
    for (int k = 0; k < s->count; k++)
        newton_axpy(n, s->coefficients[k], s->directions[k], n->direction);
    n->is_solved = false;
    /* The span stays the same, and keeps what the oldest directions gave once they are gone. */
    return store(n, false);
}

static double price(const struct problem *p, struct processors on)
{
    return on.ranks && !penalty_is_nonsmooth(&p->penalty) ? 1 : HUGE_VAL;
}

const struct direction direction_subspace = {.price = price, .find = find};
