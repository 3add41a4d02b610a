/* M of modes/coarse_space.h, from the sample's gains. */
#include "solvers/incremental/coarse.h"

#include "parallel/cholesky.h"
#include "problem/gram.h"
#include "problem/statistics.h"

/* Each row's gain is raised by this factor, since along a direction that lies only partly in the
 * coarse space the two parts add up; and by this part of the mean, for what the sample and the
 * table miss. Where G is taken far too large, the release of what is withheld swings with the
 * epochs. */
static const double MARGIN = 1.1, MEAN_PART = 0.03;
/* Rows on a flat part of the loss have no gain, until a small move gives many of them all of it. */
static const double FLAT_MEAN_PART = 0.3;
/* The preconditioner is made again when the rows' gains have changed by this part in all. */
static const double HYSTERESIS = 0.3;
/* Of the largest curvature: a row may get some again. */
static const double CURVATURE_FLOOR = 1e-3;
/* Added to G's diagonal, so that rounding cannot make it indefinite. */
static const double SINGLE_ERROR = 1e-5;

/* Of a typical row. An empty one's is huge, and must not count for more. */
static double largest_gain(const struct problem *p)
{
    return 1 / p->statistics->mean_norm;
}

struct gains_job {
    const struct coarse *c;
    const struct mode *mode;
    const double *table;
};

/* phi'' where the gradient is g. */
static double curvature_at(const struct problem *p, int64_t row, double g)
{
    double scratch[LOSS_SCRATCH_VECTORS], curvature = 0;
    const struct term term = {&p->parameters, scratch, p->targets[row]};
    if (has_smooth_loss(p)) {
        p->loss->hessian(&term, &g, &(double){1}, &curvature);
        return curvature;
    }
    struct piece pieces[MAX_PIECES];
    p->loss->pieces(&term, pieces);
    for (int k = 0; k < p->loss->piece_count; k++)
        if (g == pieces[k].slope)
            return 0;
    return largest_curvature(p);
}

static void find_gains(const void *context, struct range positions, double *totals)
{
    const struct gains_job *job = context;
    const struct problem *p = job->mode->problem;
    const double l2_n = inner_l2(&job->mode->inner, 0) * (double)p->n;
    double *gains = job->c->gains;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = job->c->rows[at];
        double curvature =
            job->table ? curvature_at(p, row, job->table[row]) : largest_curvature(p);
        curvature =
            problem_weight(p, row) * dmax(curvature, CURVATURE_FLOOR * p->statistics->smoothness);
        gains[at] = curvature / (l2_n + curvature * p->matrix->norms[row]);
        totals[0] += dmin(gains[at], largest_gain(p));
    }
}

void coarse_find_gains(struct coarse *c, const struct mode *m, const double *table)
{
    enum { ROW_EFFORT = 128 }; /* three cache misses */
    const int64_t count = c->sample.rows.count;
    const struct gains_job job = {c, m, table};
    c->mean_gain =
        parallel_for(m->workers, count, ROW_EFFORT, find_gains, &job).sum[0] / (double)count;
}

static void read_gains(const void *gains, const int32_t *positions, int count, double *scratch,
                       double *curvatures, int64_t stride)
{
    for (int i = 0; i < count; i++)
        curvatures[i] = ((const double *)gains)[positions[i]];
}

struct inversion {
    const struct coarse_space *z;
    float *matrix;
    const struct mode *mode;
    struct cholesky factor;
    double least;
};

/* Over that of the features. */
static double relative_l2(const struct inversion *job, int64_t k)
{
    const struct inner_problem *inner = &job->mode->inner;
    const bool is_intercept = inner->problem->has_intercept && k == job->z->heavy - 1;
    return is_intercept ? inner->free_kappa / inner_l2(inner, 0) : 1;
}

static void invert_rows(const void *context, struct range rows, double *totals)
{
    const struct inversion *job = context;
    const int64_t size = coarse_size(job->z);
    double x[MAX_COARSE];
    for (int64_t i = rows.first; i < rows.end; i++) {
        zero_doubles(x, size);
        x[i] = (1 - job->least) * relative_l2(job, i);
        cholesky_solve(&job->mode->workers->kernels, job->factor, x);
        x[i] += job->least - 1;
        float *row = job->matrix + i * padded(size);
        for (int64_t j = 0; j < size; j++)
            row[j] = (float)x[j];
        job->z->rows[i] = (struct row){row, NULL, (int32_t)size, DENSE_F32};
    }
}

/* G is the sum of the sampled rows' outer products, each times its gain. */
static bool invert(struct coarse *c, const struct mode *m, struct pool *scratch)
{
    const int64_t size = coarse_size(&c->space);
    struct problem sample = {.n = c->sample.rows.count, .parameters = {.outputs = 1}};
    problem_set_matrix(&sample, &c->sample);
    double *factor = POOL_NEW(scratch, double, CHOLESKY_DOUBLES(cholesky_stride(size)));
    const struct inversion job = {&c->space, c->matrix, m, cholesky_of(factor, size),
                                  least_published(m->workers)};
    struct gram gram;
    if (!gram_init(&gram, m->workers, &sample, false, scratch))
        return false;
    gram.is_single = true;
    gram_sum(&gram, read_gains, c->gains);
    for (int64_t i = 0; i < size; i++) {
        double *row = factor + i * job.factor.stride;
        for (int64_t j = 0; j <= i; j++)
            row[j] = gram.matrix[i * gram.stride + j] / (1 - job.least);
        row[i] += SINGLE_ERROR * row[i] + relative_l2(&job, i);
    }
    cholesky_factor(m->workers, job.factor);
    parallel_for(m->workers, size, (double)(size * size), invert_rows, &job);
    return true;
}

bool coarse_fit(struct coarse *c, const struct mode *m)
{
    const int64_t count = c->sample.rows.count;
    const double share = m->round_rows * m->workers->count / (double)count;
    const double mean_part = m->problem->loss->has_flat_parts ? FLAT_MEAN_PART : MEAN_PART;
    const double most = share * largest_gain(m->problem);
    double change = 0, total = 0;
    for (int64_t at = 0; at < count; at++) {
        c->gains[at] = (MARGIN * c->gains[at] + mean_part * c->mean_gain) * share;
        change += fabs(dmin(most, c->gains[at]) - dmin(most, c->fitted[at]));
        total += dmin(most, c->fitted[at]);
    }
    if (change < HYSTERESIS * total)
        return true;
    copy_doubles(c->fitted, c->gains, count);
    struct pool scratch = {0};
    const bool ok = invert(c, m, &scratch);
    pool_clear(&scratch);
    return ok;
}
