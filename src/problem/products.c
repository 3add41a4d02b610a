#include "problem/products.h"

#include "parallel/symmetric.h"
#include "problem/pass.h"
#include "problem/row_products.h"

enum { TARGETS_PER_PASS = 32 }; /* their sums stay in L2 */

static void weigh_rows(const void *context, const int32_t *rows, int count, double *curvatures,
                       int64_t stride)
{
    const struct problem *p = context;
    for (int i = 0; i < count; i++)
        curvatures[i] = problem_weight(p, rows[i]) / (double)p->n;
}

static void weigh_targets(const void *context, const struct pass_block *b)
{
    const double *targets = context;
    const int64_t count = b->problem->outputs;
    for (int64_t k = 0; k < count; k++)
        EACH_ROW (b, i)
            b->c[i * count + k] = b->weights[i] * targets[k * b->problem->rows->count + b->rows[i]];
}

static void add_squares(const void *context, const struct pass_block *b)
{
    EACH_ROW (b, i)
        b->sums[0] += b->weights[i] * square(b->targets[i]);
}

static void find_target_products(struct workers *workers, const struct problem *p)
{
    const struct products *products = p->products;
    double *squares = products->target_products + products->target_count * p->width;
    struct problem some = *p;
    for (int64_t k = 0; k < products->target_count; k++) {
        some.targets = products->targets + k * p->rows->count;
        some.outputs = min64(TARGETS_PER_PASS, products->target_count - k);
        if (k % TARGETS_PER_PASS == 0)
            pass_run(workers, &some,
                     &(struct pass){.sum = products->target_products + k * p->width,
                                    .visit = weigh_targets,
                                    .context = some.targets});
        squares[k] =
            pass_run(workers, &some, &(struct pass){.is_scalar = true, .visit = add_squares})
                .sum[0];
    }
}

static bool is_complete(struct workers *workers)
{
    return !stop_is_raised(workers->stop) && !workers_failed(workers);
}

bool products_find_columns(struct workers *workers, const struct problem *p)
{
    struct products *products = p->products;
    if (has_column_products(p))
        return true;
    if (!products->targets) {
        products->targets = p->targets;
        products->target_count = 1;
    }
    struct gram gram;
    products->target_products =
        POOL_NEW(&products->pool, double, products->target_count *(p->width + 1));
    if (workers_should_stop(workers) || !gram_init(&gram, workers, p, false, &products->pool))
        return false;
    find_target_products(workers, p);
    gram_sum(&gram, weigh_rows, p);
    if (is_complete(workers))
        products->columns = gram;
    return has_column_products(p);
}

bool products_find_rows(struct workers *workers, const struct problem *p, bool may_be_single)
{
    struct products *products = p->products;
    if (products->are_rows_single && !may_be_single) {
        pool_release(&products->pool, products->rows);
        products->rows = NULL;
        products->row_factor_l2 = (double)NAN;
    }
    if (products->rows || workers_should_stop(workers))
        return products->rows;
    products->are_rows_single = may_be_single;
    const int64_t side = cholesky_stride(p->n);
    double *rows = POOL_NEW(&products->pool, double, side *side);
    double *scales = POOL_NEW(&products->pool, double, p->width);
    if (products->pool.failed)
        return false;
    for (int64_t column = 0; column < p->rows->columns; column++)
        scales[column] = p->penalty.l2_factors ? 1 / p->penalty.l2_factors[column] : 1;
    row_products(workers, p, scales, may_be_single, rows);
    symmetric_mirror(workers, rows, p->n, side);
    if (is_complete(workers))
        products->rows = rows;
    return products->rows;
}

bool products_factor_rows(struct workers *workers, const struct problem *p, double l2,
                          double damping, bool may_be_single)
{
    struct products *products = p->products;
    struct cholesky *l = &products->row_factor;
    if (!products_find_rows(workers, p, may_be_single))
        return false;
    if (l->factor && products->row_factor_l2 == l2)
        return true;
    if (!l->factor)
        *l = cholesky_of(POOL_NEW(&products->pool, double, CHOLESKY_DOUBLES(cholesky_stride(p->n))),
                         p->n);
    if (!l->factor)
        return false;
    cholesky_load(workers, *l, 0, products->rows, l->stride, NULL);
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        l->factor[at * (l->stride + 1)] +=
            l2 * (double)p->n / problem_weight(p, row) + damping * p->matrix->norms[row] + TINY;
    }
    cholesky_factor(workers, *l);
    products->row_factor_l2 = l2;
    return true;
}

/* ---- From the columns' products ---- */

static double root_mean_square(const struct problem *p, int64_t column)
{
    const struct gram *gram = &p->products->columns;
    return sqrt(gram->matrix[column * (gram->stride + 1)]);
}

struct residuals products_residuals(struct workers *workers, const struct problem *p,
                                    const double *w, double *gradient)
{
    const struct products *products = p->products;
    const int64_t target = (p->targets - products->targets) / p->rows->count;
    const double *ya = products->target_products + target * p->width;
    const double yy = products->target_products[products->target_count * p->width + target];
    struct residuals r = {.loss = yy / 2, .size = sqrt(yy)};
    symmetric_times(workers, products->columns.matrix, p->width, products->columns.stride, w,
                    gradient);
    for (int64_t column = 0; column < p->width; column++) {
        gradient[column] -= ya[column];
        r.loss += w[column] * (gradient[column] - ya[column]) / 2;
        r.size += w[column] != 0 ? fabs(w[column]) * root_mean_square(p, column) : 0;
    }
    r.mean = p->has_intercept ? gradient[p->width - 1] : 0;
    return r;
}

void products_centre(const struct problem *p, double *gradient)
{
    const struct gram *gram = &p->products->columns;
    const double *means = gram->matrix + (p->width - 1) * gram->stride;
    for (int64_t column = 0; p->has_intercept && column < p->width; column++)
        gradient[column] -= gradient[p->width - 1] * (column < p->width - 1 ? means[column] : 1);
}

/* In any order, a sum of k products is off by at most k roundings of the sum of their sizes, which
 * Cauchy-Schwarz bounds. DBL_EPSILON is two roundings, one for the gradient and one for centring
 * it. So the gradient of column j is off by at most  e_j = gamma size rms_j.
 *
 * Under l2 the gap is a convex function of that gradient, with a curvature of at most 1 / l2_j.
 * Without l2, the dual point may have to shrink by e_j / l1_j more, or may cross l1_j towards a
 * bound.
 */
struct products_error products_worst_error(const struct problem *p, struct residuals r,
                                           double penalty)
{
    const struct penalty *h = &p->penalty;
    const double gamma = (double)(p->n + p->width) * DBL_EPSILON;
    const double size = r.size + fabs(r.mean);
    struct products_error error = {.linear = 2 * gamma * square(size)};
    double shrinking = 0;
    for (int64_t column = 0; column < p->rows->columns; column++) {
        const double e = gamma * size * root_mean_square(p, column);
        const struct interval bounds = penalty_bounds(h, column);
        if (h->l2 > 0) {
            error.quadratic += square(e) / (2 * penalty_l2(h, column));
            continue;
        }
        shrinking = dmax(shrinking, e / penalty_l1(h, column));
        error.linear += e * dmax(isinf(bounds.low) ? 0 : fabs(bounds.low),
                                 isinf(bounds.high) ? 0 : fabs(bounds.high));
    }
    error.linear += shrinking * penalty;
    error.quadratic += square(shrinking) * fabs(r.loss);
    return error;
}
