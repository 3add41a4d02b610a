#include "certificate/projection.h"

#include "certificate/dual_point.h"
#include "normal/normal.h"
#include "penalties/group_lasso.h"
#include "problem/envelope.h"

/* A solver can be expected to bring m_j to ATTAINABLE of its terms. If that would leave a gap of
 * the order of the objective, the column is too large for its penalty. */
static const double ATTAINABLE = 1e-6;
/* Each round clips entries to their domain, or mends the rounding of the last. */
enum { MAX_ROUNDS = 8 };
static const double MAX_CG_PASSES = 100, CG_REDUCTION = 1e-24;
/* A diagonal of LOOSE times the curvature holds nothing. */
static const double LOOSE = 1e20;
/* The only dual point of a separated row is 0. A change that takes the fraction SEPARATED of an
 * entry shows such a row. */
static const double SEPARATED = 0.9;

static bool outgrows_penalty(double size, double l1, double l2, double objective)
{
    return ATTAINABLE * size > l1 + sqrt(l2) * sqrt(objective);
}

bool may_need_projection(const struct problem *p, double objective)
{
    /* No column's mean square is above the rows' mean squared norm. */
    const double size = gradient_bound(p, objective) * sqrt(p->statistics->plain_mean_norm);
    return p->loss->conjugates && outgrows_penalty(size, p->penalty.l1, p->penalty.l2, objective);
}

struct job {
    const struct problem *problem;
    const struct candidate *candidate;
    struct projection *out;
    struct normal normal;
    double *change;
    double objective, size; /* the given table's root mean square */
    double share;           /* see project_table */
    bool aims_at_zero, is_exact;
    int round;
};

enum { LOSS, SQUARES, SEPARATED_ENTRIES };

static void keep_rows(const struct job *job, const struct pass_block *b)
{
    block_write_table(b, job->out->table);
    block_weigh(b, b->g);
    for (int64_t at = 0; at < b->terms.count * b->problem->outputs; at++)
        b->sums[SQUARES] += b->c[at] * b->g[at];
}

static void copy_rows(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    const struct dual_point dual = dual_point_of(b->problem, job->candidate->table);
    dual_point_read(&dual, b);
    keep_rows(job, b);
    b->sums[LOSS] += block_loss(b, b->z);
}

/* The m_j at which w_j minimizes h + m w. */
static struct interval targets_of(const struct job *job, int64_t column, double w)
{
    const struct penalty *h = &job->problem->penalty;
    const struct interval slopes = penalty_slopes(h, column, w);
    const double ridge = penalty_l2(h, column) * w;
    if (job->aims_at_zero && w != 0 && !penalty_is_at_kink(h, column, w))
        return (struct interval){0, 0};
    return (struct interval){-slopes.high - ridge, -slopes.low - ridge};
}

static bool is_projected(const struct job *job, int64_t column)
{
    const struct problem *p = job->problem;
    /* A small table is no relief where it is mostly rounding, or where L1 is a hard limit. */
    const double gradient =
        p->loss->is_quadratic || p->penalty.l2 == 0 ? gradient_bound(p, job->objective) : job->size;
    const double size = gradient * sqrt(p->statistics->mean_squares[column]);
    return p->statistics->mean_squares[column] > 0 && !group_of_column(&p->penalty, column).size &&
           outgrows_penalty(size, penalty_l1(&p->penalty, column), penalty_l2(&p->penalty, column),
                            job->share * job->objective);
}

static void count_features(const void *context, struct range columns, double *totals)
{
    const struct job *job = context;
    for (int64_t column = columns.first; column < columns.end; column++)
        totals[0] += !is_intercept(job->problem, column) && is_projected(job, column);
}

/* Turns the mean into what it lacks of the targets, and finds the most, for a column of size 1. A
 * mean that has been within its interval so far is left free to move. */
static void find_residuals(const void *context, struct range columns, double *totals)
{
    const struct job *job = context;
    const struct problem *p = job->problem;
    double *mean = job->candidate->mean, *targets = job->out->targets;
    double *diagonal = job->normal.diagonal;
    EACH_COORDINATE (p, columns, j, column) {
        if (!is_projected(job, column)) {
            targets[j] = (double)NAN;
            diagonal[j] = HUGE_VAL;
            mean[j] = 0;
            continue;
        }
        const double mean_square = p->statistics->mean_squares[column];
        const struct interval allowed = targets_of(job, column, job->candidate->w[j]);
        const double l2 = penalty_l2(&p->penalty, column);
        if (!job->round || diagonal[j] > l2) {
            targets[j] = clamp(mean[j], allowed.low, allowed.high);
            const bool is_inside = allowed.low < mean[j] && mean[j] < allowed.high;
            diagonal[j] = l2 + (is_inside ? LOOSE * (l2 + job->size * mean_square) : 0);
        }
        mean[j] = targets[j] - mean[j];
        totals[0] = dmax(totals[0], isnan(mean[j]) ? HUGE_VAL : fabs(mean[j]) / sqrt(mean_square));
    }
}

/* An entry is as free to change as it is far from the edge of its domain. Leaves that in b->c. */
static void find_freedom(const struct job *job, const struct pass_block *b)
{
    const struct problem *p = b->problem;
    block_read_table(b, job->out->table);
    if (p->outputs > 1) {
        block_probabilities(b);
        return;
    }
    double low[MAX_BLOCK], high[MAX_BLOCK];
    EACH_ROW (b, i)
        low[i] = -(high[i] = HUGE_VAL);
    p->loss->clip_to_domain(&b->terms, low);
    p->loss->clip_to_domain(&b->terms, high);
    EACH_ROW (b, i) {
        const double room = dmax(0, dmin(b->g[i] - low[i], high[i] - b->g[i]));
        /* The conjugate of a flat part has a kink at 0. */
        b->c[i] = dmin(isinf(room) ? job->size : room,
                       p->loss->has_flat_parts ? fabs(b->g[i]) : HUGE_VAL);
    }
}

static void weigh_rows(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    find_freedom(job, b);
    block_weigh(b, b->c);
    block_write(b, b->c, job->normal.weights);
}

/* Makes g + e_own a distribution. */
static void clip_to_simplex(int64_t outputs, int64_t own, double *g)
{
    double others = g[own] = 0;
    for (int64_t k = 0; k < outputs; k++)
        others += g[k] = dmax(0, g[k]);
    for (int64_t k = 0; others > 1 && k < outputs; k++)
        g[k] /= others;
    g[own] = -dmin(1, others);
}

static void change_rows(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    const struct problem *p = b->problem;
    double *change = b->terms.scratch;
    find_freedom(job, b);
    EACH_ROW (b, i) {
        double *g = b->g + i * p->outputs;
        const int64_t own = p->outputs > 1 ? (int64_t)b->targets[i] : 0;
        row_weight_times(p->outputs, b->c + i * p->outputs, b->z + i * p->outputs, change);
        const bool can_separate = is_fitted_at_infinity(p, b->rows[i]);
        for (int64_t k = 0; k < p->outputs; k++) {
            b->sums[SEPARATED_ENTRIES] +=
                can_separate && g[k] != 0 && -change[k] / g[k] > SEPARATED;
            g[k] += change[k];
        }
        if (p->outputs > 1)
            clip_to_simplex(p->outputs, own, g);
    }
    if (p->outputs == 1)
        p->loss->clip_to_domain(&b->terms, b->g);
    keep_rows(job, b);
}

/* Of the table's mean, for a column of size 1. */
static double noise_of(const struct projection *projection, const struct problem *p)
{
    return sum_error(p) * projection->size;
}

static bool reach_targets(struct job *job, struct workers *workers)
{
    const struct problem *p = job->problem;
    struct projection *out = job->out;
    double *mean = job->candidate->mean;
    out->size = job->size;
    for (job->round = 0;; job->round++) {
        const double noise = noise_of(out, p);
        const double residual = over_columns(workers, p, find_residuals, job).max[0];
        job->is_exact = residual <= noise;
        if (job->is_exact || job->round == MAX_ROUNDS || workers_should_stop(workers))
            return true;
        pass_run(workers, p, &(struct pass){.visit = weigh_rows, .context = job});
        if (!normal_factor(&job->normal))
            return false;
        normal_solve(&job->normal, mean, job->change,
                     (struct accuracy){noise / 2, MAX_CG_PASSES, CG_REDUCTION, HUGE_VAL});
        const struct pass pass = {
            .w = job->change, .sum = mean, .visit = change_rows, .context = job};
        const struct totals rows = pass_run(workers, p, &pass);
        out->size = sqrt(rows.sum[SQUARES]);
        out->separates |= !job->round && rows.sum[SEPARATED_ENTRIES] > 0;
    }
}

bool project_table(struct projection *out, struct workers *workers, const struct problem *p,
                   const struct candidate *c, double share)
{
    *out = (struct projection){0};
    struct pool *pool = &out->pool;
    out->table = shared_doubles(workers, pool, p->rows->count * p->outputs);
    out->targets = shared_doubles(workers, pool, problem_size(p));
    struct job job = {.problem = p,
                      .candidate = c,
                      .out = out,
                      .share = share,
                      .change = shared_doubles(workers, pool, problem_size(p))};
    const struct pass pass = {.w = c->w, .sum = c->mean, .visit = copy_rows, .context = &job};
    int64_t projected = 0;
    bool ok = !pool->failed && statistics_find_mean_squares(workers, p);
    if (ok) {
        const struct totals rows = pass_run(workers, p, &pass);
        job.objective = rows.sum[LOSS] + problem_penalty(workers, p, c->w);
        job.size = sqrt(rows.sum[SQUARES]);
        projected = (int64_t)over_columns(workers, p, count_features, &job).sum[0];
        ok = isfinite(job.objective + job.size) && projected &&
             normal_init(&job.normal, workers, p, pool);
    }
    if (ok) {
        /* Far more columns than rows are factored by rows, which a penalty keeps definite. */
        const int64_t most = is_fully_penalized(p) ? 2 * p->n * p->outputs : MAX_QUICK_ORDER;
        job.normal.budget = max64(job.normal.budget, min64(most, MAX_QUICK_ORDER) + p->outputs);
        ok = reach_targets(&job, workers);
        /* Dependent columns need their targets to agree, and zeros always do. That adds their
         * penalty to the gap, which is small as they are so large. */
        if (ok && !job.is_exact && share == 1 && may_need_projection(p, job.objective) &&
            p->penalty.l1 + p->penalty.l2 > 0 && problem_total_rows(p) > projected) {
            job.aims_at_zero = true;
            pass_run(workers, p, &pass);
            ok = reach_targets(&job, workers);
        }
        normal_release(&job.normal);
    }
    workers->pool.failed |= pool->failed;
    return ok;
}

double projection_drop_noise(const struct projection *projection, const struct problem *p,
                             const double *w, double *mean)
{
    double hidden = 0;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        const double target = projection->targets[j];
        if (isnan(target))
            continue;
        const double size = sqrt(p->statistics->mean_squares[column]);
        const double moved =
            target + soft_threshold(mean[j] - target, noise_of(projection, p) * size);
        hidden += (fabs(moved - mean[j]) + rounding_error(projection->size * size)) * fabs(w[j]);
        mean[j] = moved;
    }
    return hidden;
}
