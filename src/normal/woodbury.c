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
    const double *roots;    /* R of each active row */
    const double *products; /* A E^-1 A' of each output */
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
                for (int64_t at = 0; at < outputs; at++)
                    sum += left[at * outputs] * product[at * side * side] * right[at * outputs + l];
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

struct scaling {
    const struct problem *problem;
    double intercept; /* its part of each product */
    double *out;
};

static void scale_products(const void *context, struct range positions, double *totals)
{
    const struct scaling *job = context;
    const struct problem *p = job->problem;
    const int64_t side = cholesky_stride(p->n);
    for (int64_t i = positions.first; i < positions.end; i++)
        for (int64_t at = i * side; at <= i * side + i; at++)
            job->out[at] = p->products->rows[at] / p->penalty.l2 + job->intercept;
}

static void find_products(const struct normal *e, double *products)
{
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    const int64_t side = cholesky_stride(p->n);
    const bool are_kept = has_plain_ridge(e) && products_find_rows(e->workers, p, false);
    for (int64_t j = 0; j < problem_size(p); j++)
        m->scaled[j] = 1 / m->ridge[j];
    for (int64_t k = 0; k < p->outputs; k++, products += side * side) {
        const double *scales = m->scaled + k * p->width;
        if (are_kept)
            parallel_for(
                e->workers, p->n, (double)p->n / 4, scale_products,
                &(struct scaling){p, p->has_intercept ? scales[p->width - 1] : 0, products});
        else
            row_products(e->workers, p, scales, false, products);
    }
}

bool woodbury_build(struct normal *e)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    const int64_t cells = p->outputs * p->outputs, side = cholesky_stride(p->n);
    m->order = p->n * p->outputs;
    m->factor = POOL_NEW(&m->pool, double, CHOLESKY_DOUBLES(cholesky_stride(m->order)));
    m->vector = POOL_NEW(&m->pool, double, m->order);
    m->positions = POOL_NEW(&m->pool, int32_t, p->rows->count);
    m->scaled = shared_doubles(e->workers, &m->pool, problem_size(p));
    double *roots = POOL_NEW(&m->pool, double, cells * p->n);
    /* With one output, S can take the place of the products. */
    double *products = cells == 1 ? m->factor : POOL_NEW(&m->pool, double, p->outputs *side *side);
    if (m->pool.failed)
        return false;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        m->positions[row] = (int32_t)at;
        const struct row_weight w = row_weight_of(e->problem->outputs, e->weights, row);
        for (int64_t cell = 0; cell < cells; cell++)
            roots[at * cells + cell] = row_weight_root(w, cell / p->outputs, cell % p->outputs);
    }
    find_products(e, products);
    parallel_for(e->workers, p->n, (double)(m->order * cells), fill_blocks,
                 &(struct building){e, roots, products});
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
