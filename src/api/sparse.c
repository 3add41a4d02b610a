/* Under L2 alone no weight is 0, but for a rare label nearly all are tiny. Those are dropped, the
 * objective of what remains is computed afresh from the rows, and the solution's lower bound proves
 * it. The estimates here only choose what to try. */
#include "api/sparse.h"

#include "driver/incumbent.h"
#include "kernels/elementary.h"

/* The solvers' part of the tolerance. Halving it costs an epoch at most. */
static const double SOLVER_SHARE = 0.5;
/* The parts of the remaining tolerance that pruning tries to spend, until one is proved. The last
 * drops little more than rounding errors. */
static const double BUDGETS[] = {0.7, 0.1, 1e-2, 1e-6};
/* Dropping a smaller part of the weights is not worth the pass that proves it. */
static const double LEAST_DROPPED = 0.2;

struct weight {
    int32_t point, column;
    double value;
};

bool sparse_open(struct sparse_fit *fit, struct task *task, int count,
                 const sumopt_penalty *penalties)
{
    const struct problem *p = &task->problem;
    *fit = (struct sparse_fit){.labels = task_problems(task), .tol = task->options.tol};
    fit->weights = POOL_NEW(&fit->pool, struct bytes, fit->labels);
    bool prunes = false;
    for (int point = 0; point < count; point++)
        prunes |= penalties[point].l1 == 0 && fit->tol > 0;
    if (!prunes)
        return !fit->pool.failed;
    fit->tol *= SOLVER_SHARE;
    fit->means = POOL_NEW(&fit->pool, double, p->width);
    fit->mean_squares = POOL_NEW(&fit->pool, double, p->width);
    if (fit->pool.failed)
        return false;
    column_means(&task->workers, p, ENTRY_VALUE, fit->means);
    column_means(&task->workers, p, ENTRY_SQUARE, fit->mean_squares);
    return !workers_failed(&task->workers);
}

void sparse_close(struct sparse_fit *fit)
{
    for (int label = 0; fit->weights && label < fit->labels; label++)
        bytes_free(&fit->weights[label]);
    pool_clear(&fit->pool);
}

/* ---- Pruning ---- */

/* Half the curvature times the square. A classifier's mean loss is about its mean phi''. */
static double cost_of_dropping(const struct sparse_fit *fit, const struct problem *p, double loss,
                               const double *w, int64_t column)
{
    const double l2 = p->penalty.l2 * (p->penalty.l2_factors ? p->penalty.l2_factors[column] : 1);
    return (l2 + loss * fit->mean_squares[column]) * square(w[column]) / 2;
}

/* Drops the weights of a lower exponent; the intercept takes over their mean score. Returns whether
 * they are enough to pay for a pass. */
static bool drop_below(const struct sparse_fit *fit, const struct problem *p, double loss,
                       int exponent, const double *w, double *pruned)
{
    double shift = 0;
    int64_t nonzeros = 0, dropped = 0;
    copy_doubles(pruned, w, p->width);
    for (int64_t column = 0; column < p->rows->columns; column++) {
        nonzeros += w[column] != 0;
        if (w[column] != 0 && exponent_of(cost_of_dropping(fit, p, loss, w, column)) < exponent &&
            penalty_clamp(&p->penalty, column, 0) == 0) {
            shift += w[column] * fit->means[column];
            pruned[column] = 0;
            dropped++;
        }
    }
    if (p->has_intercept)
        pruned[p->width - 1] += shift;
    return (double)dropped > LEAST_DROPPED * (double)nonzeros;
}

/* Makes `outcome` that of w, if its lower bound proves that w meets the tolerance. */
static bool adopt(struct task *task, const struct problem *p, const double *w,
                  struct outcome *outcome)
{
    const struct proof proof = certify_against(&task->workers, p, w, outcome->lower_bound);
    const sumopt_status status = status_of_proof(proof, task->options.tol, SUMOPT_STATUS_STALLED);
    if (status == SUMOPT_STATUS_STALLED)
        return false;
    outcome->status = status;
    outcome->objective = proof.objective;
    outcome->gap = proof.gap;
    return true;
}

void sparse_prune(const struct sparse_fit *fit, struct task *task, const struct problem *p,
                  const double *w, double *pruned, struct outcome *outcome)
{
    const double loss = outcome->objective, slack = task->options.tol * loss - outcome->gap;
    /* A solver that missed its share of the tolerance can still have met the whole. */
    if (!fit->means || !(slack > 0) ||
        (!is_solved(outcome->status) && !adopt(task, p, w, outcome))) {
        copy_doubles(pruned, w, p->width);
        return;
    }
    double costs[EXPONENTS] = {0}; /* weights are ranked by the binary exponents of theirs */
    for (int64_t column = 0; column < p->rows->columns; column++) {
        const double cost = cost_of_dropping(fit, p, loss, w, column);
        costs[exponent_of(cost)] += cost;
    }
    for (int attempt = 0; attempt < COUNT_OF(BUDGETS); attempt++) {
        int exponent = 0;
        for (double spent = 0;
             exponent < EXPONENTS && (spent += costs[exponent]) <= BUDGETS[attempt] * slack;)
            exponent++;
        if (!drop_below(fit, p, loss, exponent, w, pruned))
            break;
        if (adopt(task, p, pruned, outcome))
            return;
    }
    copy_doubles(pruned, w, p->width);
}

/* ---- From labels to features ---- */

static bool is_kept(const struct task *task, const double *w, int64_t column)
{
    return w[column] != 0 && !task_drops_column(task, column);
}

bool sparse_add(const struct sparse_fit *fit, const struct task *task, int label, int point,
                const double *w)
{
    const int64_t columns = task->problem.rows->columns;
    size_t count = 0;
    for (int64_t column = 0; column < columns; column++)
        count += is_kept(task, w, column);
    struct weight *to = bytes_extend(&fit->weights[label], count * sizeof *to);
    for (int64_t column = 0; to && column < columns; column++)
        if (is_kept(task, w, column))
            *to++ = (struct weight){point, (int32_t)column, w[column]};
    return to;
}

/* The weights of a point, if a label has none of a later one left. */
static struct range last_weights(const struct bytes *weights, int point)
{
    const int64_t end = BYTES_COUNT(struct weight, *weights);
    int64_t first = end;
    while (first && BYTES_AS(struct weight, *weights)[first - 1].point == point)
        first--;
    return (struct range){first, end};
}

/* A counting sort. `next` has an entry for each column. */
static bool move_point(struct sparse_fit *fit, const struct matrix *matrix, int point,
                       int64_t *next, sumopt_model *model)
{
    int64_t used = 0, total = 0;
    memset(next, 0, (size_t)matrix->rows.columns * sizeof *next);
    for (int label = 0; label < fit->labels; label++) {
        const struct range own = last_weights(&fit->weights[label], point);
        total += own.end - own.first;
        for (int64_t k = own.first; k < own.end; k++)
            used += !next[BYTES_AS(struct weight, fit->weights[label])[k].column]++;
    }
    if (!model_reserve_sparse(model, used, total))
        return false;
    for (int64_t column = 0, at = 0; column < matrix->rows.columns; column++) {
        if (!next[column])
            continue;
        model->indices[at] = (int32_t)listed_row(matrix->features, column);
        model->starts[at + 1] = model->starts[at] + next[column];
        next[column] = model->starts[at++];
    }
    for (int label = 0; label < fit->labels; label++) {
        struct bytes *weights = &fit->weights[label];
        const struct range own = last_weights(weights, point);
        for (int64_t k = own.first; k < own.end; k++) {
            const struct weight weight = BYTES_AS(struct weight, *weights)[k];
            model->vector_of[next[weight.column]] = label;
            model->coef[next[weight.column]++] = weight.value;
        }
        weights->size = (size_t)own.first * sizeof(struct weight);
    }
    return true;
}

bool sparse_finish(struct sparse_fit *fit, const struct matrix *matrix, int count,
                   sumopt_model **models)
{
    int64_t *next = POOL_NEW(&fit->pool, int64_t, matrix->rows.columns);
    bool ok = next;
    for (int point = count - 1; ok && point >= 0; point--)
        ok = move_point(fit, matrix, point, next, models[point]);
    return ok;
}
