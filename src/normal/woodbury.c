/* With W = R R' and the ridge E,
 *
 *   (A' W A + E)^-1 = E^-1 - E^-1 A' R S^-1 R' A E^-1,   S = I + R' A E^-1 A' R,
 *
 * where S has one row for each row and output of the problem. */
#include "normal/preconditioner.h"
#include "parallel/cholesky.h"
#include "problem/products.h"
#include "problem/row_products.h"

struct building {
    const struct normal *normal;
    const double *roots; /* R of each active row */
    /* Output k's A E^-1 A' is `scale` times the matrix at products + k step, and the intercept's
     * part. */
    const double *products;
    int64_t step;
    double scale;
};

static void fill_blocks(const void *context, struct range positions, double *totals)
{
    const struct building *job = context;
    const struct problem *p = job->normal->problem;
    const struct preconditioner *m = job->normal->preconditioner;
    const int64_t outputs = p->outputs, stride = cholesky_stride(m->order);
    const int64_t side = cholesky_stride(p->n);
    for (int64_t i = positions.first * outputs; i < positions.end * outputs; i++) {
        const double *left = job->roots + i / outputs * outputs * outputs + i % outputs;
        for (int64_t other = 0; other <= i / outputs; other++) {
            const double *right = job->roots + other * outputs * outputs;
            const double *product = job->products + i / outputs * side + other;
            for (int64_t l = 0; l < outputs; l++) {
                double sum = i == other * outputs + l;
                for (int64_t at = 0; at < outputs; at++) {
                    const double intercept =
                        p->has_intercept ? m->scaled[(at + 1) * p->width - 1] : 0;
                    sum += left[at * outputs] * (job->scale * product[at * job->step] + intercept) *
                           right[at * outputs + l];
                }
                m->factor[i * stride + other * outputs + l] = sum;
            }
        }
    }
}

/* Whether E is the L2 penalty's on every feature, so that A E^-1 A' is the same in each step. */
static bool has_plain_ridge(const struct normal *e)
{
    const struct problem *p = e->problem;
    if (!p->products || p->penalty.zero_factors || p->penalty.l2 == 0)
        return false;
    EACH_COORDINATE (p, ((struct range){0, p->rows->columns}), j, column)
        if (p->statistics->mean_squares[column] > 0 &&
            e->preconditioner->ridge[j] != penalty_l2(&p->penalty, column))
            return false;
    return true;
}

/* False if memory is short. */
static bool find_products(struct normal *e, struct building *job)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    for (int64_t j = 0; j < problem_size(p); j++)
        m->scaled[j] = 1 / m->ridge[j];
    if (has_plain_ridge(e) && products_find_rows(e->workers, p, false)) {
        job->products = p->products->rows;
        job->scale = 1 / p->penalty.l2;
        return true;
    }
    job->step = cholesky_stride(p->n) * cholesky_stride(p->n);
    /* With one output, S can take the place of the products. */
    double *products =
        p->outputs == 1 ? m->factor : POOL_NEW(&m->pool, double, p->outputs * job->step);
    for (int64_t k = 0; products && k < p->outputs; k++)
        row_products(e->workers, p, m->scaled + k * p->width, false, products + k * job->step);
    return (job->products = products);
}

bool woodbury_build(struct normal *e)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    const int64_t cells = p->outputs * p->outputs;
    m->order = p->n * p->outputs;
    m->factor = POOL_NEW(&m->pool, double, CHOLESKY_DOUBLES(cholesky_stride(m->order)));
    m->vector = POOL_NEW(&m->pool, double, m->order);
    m->positions = POOL_NEW(&m->pool, int32_t, p->rows->count);
    m->scaled = shared_doubles(e->workers, &m->pool, problem_size(p));
    double *roots = POOL_NEW(&m->pool, double, cells * p->n);
    struct building job = {e, roots, .scale = 1};
    if (m->pool.failed || !find_products(e, &job))
        return false;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        m->positions[row] = (int32_t)at;
        const struct row_weight w = row_weight_of(e->problem->outputs, e->weights, row);
        for (int64_t cell = 0; cell < cells; cell++)
            roots[at * cells + cell] = row_weight_root(w, cell / p->outputs, cell % p->outputs);
    }
    parallel_for(e->workers, p->n, (double)(m->order * cells), fill_blocks, &job);
    cholesky_factor(e->workers, cholesky_of(m->factor, m->order));
    e->passes++;
    return true;
}

static void gather_scores(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *d = e->weights + b->rows[i] * outputs;
        double *to = e->preconditioner->vector + e->preconditioner->positions[b->rows[i]] * outputs;
        row_weight_times(outputs, d, b->z + i * outputs, to);
        for (int64_t k = 0; k < outputs; k++)
            to[k] = d[k] > 0 ? to[k] / sqrt(d[k]) : 0;
    }
}

static void spread_multipliers(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *d = e->weights + b->rows[i] * outputs;
        const double *from =
            e->preconditioner->vector + e->preconditioner->positions[b->rows[i]] * outputs;
        for (int64_t k = 0; k < outputs; k++)
            b->g[k] = d[k] > 0 ? from[k] / sqrt(d[k]) : 0;
        row_weight_times(outputs, d, b->g, b->c + i * outputs);
    }
}

struct division {
    const struct preconditioner *preconditioner;
    const double *r, *less;
    double *out;
};

static void divide_by_ridge(const void *context, struct range range, double *totals)
{
    const struct division *job = context;
    for (int64_t j = range.first; j < range.end; j++)
        job->out[j] = (job->r[j] - (job->less ? job->less[j] : 0)) / job->preconditioner->ridge[j];
}

void woodbury_apply(struct normal *e, const double *r, double *out)
{
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    parallel_for(e->workers, problem_size(p), 1, divide_by_ridge,
                 &(struct division){m, r, NULL, out});
    pass_run(e->workers, p, &(struct pass){.w = out, .visit = gather_scores, .context = e});
    cholesky_solve(&e->workers->kernels, cholesky_of(m->factor, m->order), m->vector);
    pass_run(e->workers, p,
             &(struct pass){.sum = m->scaled, .visit = spread_multipliers, .context = e});
    parallel_for(e->workers, problem_size(p), 1, divide_by_ridge,
                 &(struct division){m, r, m->scaled, out});
    e->passes++;
}
