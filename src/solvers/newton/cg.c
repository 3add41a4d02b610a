/* The Newton direction by preconditioned conjugate gradients, one pass over the data per iteration.
 */
#include "solvers/newton/newton.h"

enum { MAX_ITERATIONS = 400 };
/* The preconditioner is the ridge plus this much of the Hessian's diagonal (Hsia, Chiang, Lin
 * 2018). The whole diagonal would split the cluster of eigenvalues that wide data has at the ridge.
 */
static const double DIAGONAL_WEIGHT = 0.05;
/* Nash's rule: stop when an iteration gains less than this fraction of the average one. */
static const double TRUNCATION = 0.1;

static void multiply_by_hessian(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i)
        row_hessian_times(context, b->rows[i], b->z + i * outputs, b->g + i * outputs);
    block_weigh(b, b->g);
}

static void hessian_diagonal(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    double *unit = b->terms.scratch;
    zero_doubles(unit, outputs);
    EACH_ROW (b, i)
        for (int64_t k = 0; k < outputs; k++) {
            unit[k] = 1;
            row_hessian_times(context, b->rows[i], unit, b->g);
            unit[k] = 0;
            b->c[i * outputs + k] = b->weights[i] * b->g[k];
        }
}

struct vectors {
    const struct newton *newton;
    double *residual, *search, *image;
    double *inverse; /* of the preconditioner */
    double alpha, beta;
};

static void begin(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    const struct newton *n = v->newton;
    const struct problem *p = &n->problem;
    EACH_COORDINATE (p, columns, j, column) {
        const double descent = -n->gradient[j] - penalty_l2(&p->penalty, column) * n->w[j];
        v->inverse[j] = 1 / (n->ridge[column] + DIAGONAL_WEIGHT * v->inverse[j]);
        v->residual[j] = descent;
        v->search[j] = v->inverse[j] * descent;
        n->direction[j] = 0;
        totals[0] += descent * v->search[j];
    }
}

static void add_ridge(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        v->image[j] += v->newton->ridge[column] * v->search[j];
        totals[0] += v->image[j] * v->search[j];
    }
}

static void step(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        v->newton->direction[j] += v->alpha * v->search[j];
        v->residual[j] -= v->alpha * v->image[j];
        totals[0] += v->inverse[j] * square(v->residual[j]);
    }
}

static void next_search(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column)
        v->search[j] = v->inverse[j] * v->residual[j] + v->beta * v->search[j];
}

static double run(const struct vectors *v, loop_body *body)
{
    return over_columns(v->newton->workers, &v->newton->problem, body, v).sum[0];
}

bool newton_cg(struct newton *n)
{
    const int64_t size = problem_size(&n->problem);
    if (!n->cg_vectors && !(n->cg_vectors = shared_doubles(n->workers, n->pool, 4 * size)))
        return false;
    double *memory = n->cg_vectors;
    struct vectors v = {.newton = n,
                        .residual = memory,
                        .search = memory + size,
                        .image = memory + 2 * size,
                        .inverse = memory + 3 * size};
    pass_run(
        n->workers, &n->problem,
        &(struct pass){
            .sum = v.inverse, .sum_form = ENTRY_SQUARE, .visit = hessian_diagonal, .context = n});

    double residual = run(&v, begin), total_decrease = 0;
    for (int iteration = 1; iteration <= MAX_ITERATIONS && residual > 0; iteration++) {
        pass_run(n->workers, &n->problem,
                 &(struct pass){
                     .w = v.search, .sum = v.image, .visit = multiply_by_hessian, .context = n});
        charge_epochs(n->context, 1);
        v.alpha = residual / run(&v, add_ridge);
        if (!(v.alpha > 0 && isfinite(v.alpha)))
            break;
        const double decrease = v.alpha * residual / 2, next = run(&v, step);
        total_decrease += decrease;
        if (iteration * decrease < TRUNCATION * total_decrease ||
            epochs_left(n->context, &n->problem) < 2 || workers_should_stop(n->workers, 0))
            break;
        v.beta = next / residual;
        residual = next;
        run(&v, next_search);
    }
    return true;
}
