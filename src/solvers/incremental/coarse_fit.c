/* C of modes/coarse_space.h, from the sample's gains. */
#include "certificate/dual_point.h"
#include "parallel/cholesky.h"
#include "problem/gram.h"
#include "solvers/incremental/incremental.h"

/* Each row's gain is raised by this part of the mean, for the rows that the sample misses, and
 * those on a flat part of the loss, which have no gain until a small move gives them all of it. */
static const double MEAN_PART = 0.2;
/* Added to G's diagonal, so that rounding cannot make it indefinite. */
static const double SINGLE_ERROR = 1e-5;

double row_gain(const struct mode *m, double curvature, double norm)
{
    const double gain = curvature * mode_column_step(m, 0);
    return m->method->is_dual || m->method->is_proximal ? gain / (1 + gain * norm) : gain;
}

/* phi'' where the gradient is g. A nonsmooth loss has it only between the slopes of its pieces. */
static double curvature_at(const struct problem *p, const struct term *term, const double *g)
{
    if (has_smooth_loss(p))
        return loss_curvature(p->loss, term, g);
    struct piece pieces[MAX_PIECES] = {0};
    if (p->outputs == 1)
        p->loss->pieces(term, pieces);
    for (int k = 0; k < max64(1, p->loss->piece_count); k++)
        if (g[p->outputs > 1 ? true_class(term) : 0] == pieces[k].slope)
            return 0;
    return largest_curvature(p);
}

struct gains_job {
    const struct coarse *c;
    const struct mode *mode;
    struct dual_point dual;
    double least; /* curvature */
};

/* An empty row has a huge gain and no effect, so a row counts as no shorter than the mean. */
static double capped(const struct mode *m, const struct coarse *c, double gain)
{
    return dmin(gain, row_gain(m, 1 / TINY, c->norm));
}

static void find_gains(const void *context, const struct pass_block *b)
{
    const struct gains_job *job = context;
    const struct coarse *c = job->c;
    const struct problem *p = b->problem;
    const int64_t first = search_sorted(c->rows, p->n, *b->rows);
    dual_point_read(&job->dual, b);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double curvature = dmax(curvature_at(p, &term, b->g + i * p->outputs), job->least);
        c->gains[first + i] = row_gain(job->mode, problem_weight(p, b->rows[i]) * curvature,
                                       c->sample.norms[first + i]);
        b->sums[0] += capped(job->mode, c, c->gains[first + i]);
    }
}

void coarse_find_gains(struct coarse *c, const struct mode *m, const double *table, bool is_cold)
{
    const struct problem *p = m->problem;
    struct problem sample = *p;
    sample.active = c->rows;
    sample.n = c->sample.rows.count;
    const struct gains_job job = {c, m, dual_point_of(p, is_cold ? NULL : table),
                                  is_cold ? largest_curvature(p)
                                          : CURVATURE_FLOOR * p->statistics->smoothness};
    const struct pass pass = {
        .w = job.dual.table ? NULL : m->vectors[VECTOR_W], .visit = find_gains, .context = &job};
    c->mean_gain = pass_run(m->workers, &sample, &pass).sum[0] / (double)sample.n;
}

static void read_gains(const void *gains, const int32_t *positions, int count, double *curvatures,
                       int64_t stride)
{
    for (int i = 0; i < count; i++)
        curvatures[i] = ((const double *)gains)[positions[i]];
}

struct inversion {
    const struct coarse *c;
    const struct mode *mode;
    struct cholesky factor;
    double least;
};

static void invert_rows(const void *context, struct range rows, double *totals)
{
    const struct inversion *job = context;
    const int64_t size = coarse_size(&job->c->space);
    double x[MAX_COARSE];
    for (int64_t i = rows.first; i < rows.end; i++) {
        zero_doubles(x, size);
        x[i] = 1 - job->least;
        cholesky_solve(&job->mode->workers->kernels, job->factor, x);
        x[i] += job->least - 1;
        float *row = job->c->matrix + i * padded(size);
        for (int64_t j = 0; j < size; j++)
            row[j] = (float)x[j];
        job->c->space.rows[i] = (struct row){row, NULL, (int32_t)size, DENSE_F32};
    }
}

/* G is the sum of the sampled rows' outer products, each times its weight. The sample has a 1 for
 * the intercept, whose entry `root` takes the place of. */
static bool invert(struct coarse *c, const struct mode *m, double root, struct pool *scratch)
{
    const int64_t size = coarse_size(&c->space);
    const int64_t intercept = m->problem->has_intercept ? c->space.heavy - 1 : -1;
    struct problem sample = {.n = c->sample.rows.count, .parameters = {.outputs = 1}};
    problem_set_matrix(&sample, &c->sample);
    double *factor = POOL_NEW(scratch, double, CHOLESKY_DOUBLES(cholesky_stride(size)));
    const struct inversion job = {c, m, cholesky_of(factor, size), 1 / (1.0 + mode_shards(m))};
    struct gram gram;
    if (!gram_init(&gram, m->workers, &sample, false, scratch))
        return false;
    gram.is_single = true;
    gram_sum(&gram, read_gains, c->fitted);
    for (int64_t i = 0; i < size; i++) {
        double *row = factor + i * job.factor.stride;
        for (int64_t j = 0; j <= i; j++)
            row[j] = gram.matrix[i * gram.stride + j] * (i == intercept ? root : 1) *
                     (j == intercept ? root : 1) / (1 - job.least);
        row[i] += SINGLE_ERROR * row[i] + 1;
    }
    cholesky_factor(m->workers, job.factor);
    parallel_for(m->workers, size, (double)(size * size), invert_rows, &job);
    if (intercept >= 0)
        c->space.units[c->space.width - 1] = m->method->is_dual ? root : 1 / root;
    c->intercept_root = root;
    return true;
}

bool coarse_fit(struct coarse *c, const struct mode *m, double round_rows)
{
    const struct problem *p = m->problem;
    const int64_t count = c->sample.rows.count;
    const double share = round_rows / (double)count, most = share * capped(m, c, HUGE_VAL);
    const double root = p->has_intercept ? sqrt(relative_step(m, p->width - 1)) : 1;
    double change = 0, total = 0;
    for (int64_t at = 0; at < count; at++) {
        c->gains[at] = (c->gains[at] + MEAN_PART * c->mean_gain) * share;
        change += fabs(dmin(most, c->gains[at]) - dmin(most, c->fitted[at]));
        total += dmin(most, c->fitted[at]);
    }
    if (change < HYSTERESIS * total && fabs(root - c->intercept_root) < HYSTERESIS / 2 * root)
        return true;
    copy_doubles(c->fitted, c->gains, count);
    struct pool scratch = {0};
    const bool ok = invert(c, m, root, &scratch);
    pool_clear(&scratch);
    return ok;
}
