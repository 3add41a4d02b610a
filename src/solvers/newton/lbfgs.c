/* L-BFGS, which needs only the gradient: one pass and one exchange for each step. From the latest
 * steps s and the changes y of the gradient, with l2's part, its model of H + l2 is
 *
 *   B = D + sum_k  y_k y_k' / y_k.s_k - (B_k s_k)(B_k s_k)' / s_k.B_k s_k,
 *
 * for a diagonal D. Under a smooth penalty the two-loop recursion inverts B (Nocedal 1980). Under
 * any other, coordinate descent minimizes the model (Scheinberg, Tang 2016). */
#include "kernels/dense.h"
#include "problem/cost.h"
#include "solvers/newton/newton.h"

/* A step along which the objective curves by less than MIN_CURVATURE, against D, says nothing but
 * rounding.
 */
static const double MIN_CURVATURE = 1e-12;

struct secants {
    int count;
    struct secant {
        double *step, *change;
        double bend; /* their product */
    } pairs[MEMORY]; /* the latest first */
    double scale;    /* D over newton_diagonal */

    /* Under a nonsmooth penalty:  B - D = sum factor v v',  with each coordinate's v side by side.
     */
    double *vectors, factors[2 * MEMORY];
    struct rows by_coordinate;
    struct quadratic quadratic;
};

static double diagonal_of(const struct newton *n, int64_t column)
{
    return newton_diagonal(&n->problem, n->problem.statistics->smoothness, column);
}

/* ---- The memory ---- */

enum { BEND, STEP_SQUARES, CHANGE_SQUARES };

/* Turns the last model and gradient into a secant. */
static void take_differences(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    EACH_COORDINATE (&n->problem, columns, j, column) {
        const double s = n->last_w[j] = n->iterate->w[j] - n->last_w[j];
        const double y = n->last_gradient[j] =
            n->gradient[j] - n->last_gradient[j] + penalty_l2(&n->problem.penalty, column) * s;
        totals[BEND] += s * y;
        totals[STEP_SQUARES] += square(s) * diagonal_of(n, column);
        totals[CHANGE_SQUARES] += square(y) / diagonal_of(n, column);
    }
}

/* Each takes four vectors. The ranks of a cluster must agree, whatever their room. */
static int pairs_allowed(const struct newton *n)
{
    const double bytes = 4 * sizeof(double) * (double)problem_size(&n->problem);
    return n->workers->cluster ? MEMORY
                               : (int)clamp(matrix_room(n->problem.matrix) / bytes, 1, MEMORY);
}

/* The scale is that of Shanno and Phua. The oldest pair gives its memory to the next search. */
static bool learn(struct newton *n)
{
    struct secants *m = n->secants;
    const int64_t size = problem_size(&n->problem);
    const struct totals sums = over_columns(n->workers, &n->problem, take_differences, n);
    if (n->length == 0)
        m->count = 0;
    if (!(sums.sum[BEND] > MIN_CURVATURE * m->scale * sums.sum[STEP_SQUARES]))
        return true;
    m->scale = sums.sum[CHANGE_SQUARES] / sums.sum[BEND];
    m->count += 2 * m->count < m->by_coordinate.columns;
    const struct secant spare = m->pairs[m->count - 1];
    memmove(m->pairs + 1, m->pairs, (size_t)(m->count - 1) * sizeof spare);
    m->pairs[0] = (struct secant){n->last_w, n->last_gradient, sums.sum[BEND]};
    n->last_w = spare.step ? spare.step : shared_doubles(n->workers, n->pool, size);
    n->last_gradient = spare.change ? spare.change : shared_doubles(n->workers, n->pool, size);
    return !n->pool->failed;
}

/* ---- The direction ---- */

static void invert(struct newton *n)
{
    const struct secants *m = n->secants;
    double parts[MEMORY] = {0};
    newton_steepest_descent(n);
    for (int k = 0; k < m->count; k++) {
        parts[k] = newton_dot(n, m->pairs[k].step, n->direction) / m->pairs[k].bend;
        newton_axpy(n, -parts[k], m->pairs[k].change, n->direction);
    }
    newton_precondition(n, n->problem.statistics->smoothness, m->scale);
    for (int k = m->count - 1; k >= 0; k--) {
        parts[k] -= newton_dot(n, m->pairs[k].change, n->direction) / m->pairs[k].bend;
        newton_axpy(n, parts[k], m->pairs[k].step, n->direction);
    }
}

/* Gives B the two terms of a pair, after those that it has. */
static void add_terms(const struct newton *n, struct secant pair, int64_t terms)
{
    struct secants *m = n->secants;
    const struct kernels *kernels = &n->workers->kernels;
    const int64_t stride = m->by_coordinate.columns;
    double products[2 * MEMORY] = {0}, bend = 0;
    for (int64_t j = 0; j < problem_size(&n->problem); j++)
        if (pair.step[j] != 0)
            dense_axpy(kernels, pair.step[j], m->vectors + j * stride, products, terms);
    for (int64_t k = 0; k < terms; k++)
        products[k] *= m->factors[k];
    EACH_COORDINATE (&n->problem, all_columns(&n->problem), j, column) {
        double *v = m->vectors + j * stride;
        v[terms] =
            m->quadratic.ridge[column] * pair.step[j] + dense_dot(kernels, v, products, terms);
        v[terms + 1] = pair.change[j];
        bend += v[terms] * pair.step[j];
    }
    m->factors[terms] = bend > 0 ? -1 / bend : 0;
    m->factors[terms + 1] = 1 / pair.bend;
}

static bool minimize(struct newton *n)
{
    const struct problem *p = &n->problem;
    struct secants *m = n->secants;
    if (!m->vectors) {
        m->by_coordinate.values = m->vectors =
            POOL_NEW(n->pool, double, problem_size(p) * m->by_coordinate.columns);
        m->quadratic = (struct quadratic){n->workers, p, .columns = &m->by_coordinate,
                                          .curvatures = m->factors, .is_low_rank = true};
        if (!quadratic_init(&m->quadratic, n->pool))
            return false;
    }
    for (int64_t column = 0; column < p->width; column++)
        m->quadratic.ridge[column] = m->scale * diagonal_of(n, column);
    zero_doubles(m->factors, COUNT_OF(m->factors));
    for (int64_t k = 0; k < m->count; k++)
        add_terms(n, m->pairs[m->count - 1 - k], 2 * k);
    quadratic_forget(&m->quadratic);
    newton_minimize(n, &m->quadratic, n->gradient);
    return true;
}

static bool find(struct newton *n)
{
    const struct problem *p = &n->problem;
    const int64_t terms = 2 * (int64_t)pairs_allowed(n);
    if (!n->secants && (n->secants = POOL_NEW(n->pool, struct secants, 1)))
        *n->secants = (struct secants){
            .scale = 1, .by_coordinate = {DENSE_F64, problem_size(p), terms, .stride = terms}};
    if (!n->secants || !statistics_find_mean_squares(n->workers, p))
        return false;
    n->secants->count = n->steps ? n->secants->count : 0;
    n->is_solved = false;
    if (penalty_is_nonsmooth(&p->penalty))
        return minimize(n);
    invert(n);
    return true;
}

/* Each of its steps also works on the pairs: under a nonsmooth penalty, on one worker. */
static double price(const struct problem *p, struct processors on)
{
    const double each = penalty_is_nonsmooth(&p->penalty) ? 2.0 * MEMORY * on.workers : 4;
    const double cycles = each * MEMORY * DENSE_VALUE_CYCLES * (double)problem_size(p);
    return on.ranks ? SMOOTH_STEPS : KRYLOV_ITERATIONS * (1 + cycles / epoch_cycles(p));
}

const struct direction direction_lbfgs = {
    .price = price, .find = find, .learn = learn, .wants_exact_search = true};
