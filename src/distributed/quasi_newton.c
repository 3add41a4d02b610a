/* Proximal L-BFGS (Lee, Lim, Wright 2018): one exchange for each step, under any penalty. The model
 * of the loss's Hessian is
 *
 *   B = scale D + sum_k  y_k y_k' / y_k.s_k - (B_k s_k)(B_k s_k)' / s_k.B_k s_k,
 *
 * for the latest steps s, the gradient's changes y, and the columns' mean squares D. Every rank
 * minimizes it by SpaRSA (Wright, Nowak, Figueiredo 2009), on the columns that can move. */
#include "distributed/subset.h"

enum { MEMORY = MAX_LISTED / 2 };
/* A step along which the loss curves by less than this, against D, says nothing but rounding. */
static const double MIN_CURVATURE = 1e-12;
/* SpaRSA ends once a step's squared length has fallen by this factor. */
static const double REDUCTION = 1e-4;
enum { MAX_TRIALS = 100 };
/* It takes a step that gains this fraction of what its length promises, or else doubles the
 * curvature. */
static const double SUFFICIENT = 1e-2;

struct secants {
    int count;
    double *steps[MEMORY + 1], *changes[MEMORY + 1]; /* oldest first, and room for the next */
    bool has_last; /* that room holds the last model and its gradient */
    double scale;
};

void secants_interrupt(struct secants *m)
{
    if (m)
        m->has_last = false;
}

/* ---- The memory ---- */

enum { BEND, LENGTH };

static void take_differences(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    double *step = s->secants->steps[s->secants->count];
    double *change = s->secants->changes[s->secants->count];
    EACH_COORDINATE (s->problem, columns, j, column) {
        step[j] = s->w[j] - step[j];
        change[j] = s->gradient[j] - change[j];
        totals[BEND] += step[j] * change[j];
        totals[LENGTH] += square(step[j]) * s->problem->statistics->mean_squares[column];
    }
}

static void rotate(double **vectors)
{
    double *oldest = vectors[0];
    memmove(vectors, vectors + 1, MEMORY * sizeof *vectors);
    vectors[MEMORY] = oldest;
}

static bool remember(struct state *s)
{
    struct secants *m = s->secants;
    const int64_t size = problem_size(s->problem);
    if (m->has_last) {
        const struct totals step = over_columns(s->workers, s->problem, take_differences, s);
        m->count += step.sum[BEND] > MIN_CURVATURE * m->scale * step.sum[LENGTH];
    }
    if (m->count > MEMORY) {
        rotate(m->steps);
        rotate(m->changes);
        m->count--;
    }
    if (!m->steps[m->count]) {
        m->steps[m->count] = shared_doubles(s->workers, s->pool, size);
        m->changes[m->count] = shared_doubles(s->workers, s->pool, size);
        if (s->pool->failed)
            return false;
    }
    parallel_copy(s->workers, m->steps[m->count], s->w, size);
    parallel_copy(s->workers, m->changes[m->count], s->gradient, size);
    return m->has_last = true;
}

/* ---- The model, on the columns that can move ---- */

struct model {
    struct subset subset;
    struct workers *workers;
    const struct problem *part;

    double *diagonal; /* per column: scale D */
    int terms;
    double *vectors[MAX_LISTED], factors[MAX_LISTED]; /* B - scale D = sum factor v v' */

    double *x, *slope, *trial, *move, *image, *curvatures;
    double stiffness; /* the multiple of `diagonal` that SpaRSA takes for B */
};

static bool model_init(struct model *q, const struct state *s)
{
    struct secants *m = s->secants;
    struct pool *pool = &q->subset.matrix.pool;
    if (!subset_find(&q->subset, s, (struct vectors){m->steps, m->count}))
        return false;
    q->workers = s->workers;
    q->part = &q->subset.problem;
    double **arrays[] = {&q->x, &q->slope, &q->trial, &q->move, &q->image};
    for (int k = 0; k < COUNT_OF(arrays); k++)
        *arrays[k] = POOL_NEW(pool, double, problem_size(q->part));
    for (int k = 0; k < 2 * m->count; k++)
        q->vectors[k] = POOL_NEW(pool, double, problem_size(q->part));
    q->diagonal = POOL_NEW(pool, double, q->part->width);
    q->curvatures = POOL_NEW(pool, double, q->part->width);
    return !pool->failed;
}

static double over_model(const struct model *q, loop_body *body)
{
    return over_columns(q->workers, q->part, body, q).sum[0];
}

static void multiply_by_diagonal(const void *context, struct range columns, double *totals)
{
    const struct model *q = context;
    double length = 0;
    EACH_COORDINATE (q->part, columns, j, column)
        length += q->move[j] * (q->image[j] = q->diagonal[column] * q->move[j]);
    totals[0] = length;
}

struct product {
    double bend, length; /* move' B move, and the same of the diagonal */
};

/* image = B move */
static struct product multiply(const struct model *q)
{
    const struct vectors terms = {q->vectors, q->terms, problem_size(q->part)};
    const double length = over_model(q, multiply_by_diagonal);
    double products[MAX_LISTED], bend = length;
    vectors_dot(q->workers, terms, q->move, products);
    for (int k = 0; k < q->terms; k++) {
        bend += q->factors[k] * square(products[k]);
        products[k] *= q->factors[k];
    }
    vectors_combine(q->workers, terms, products, q->image, q->image);
    return (struct product){bend, length};
}

/* The scale is that of Shanno and Phua, from the latest step. */
static void set_diagonal(struct model *q, struct secants *m)
{
    const double *mean_squares = q->subset.mean_squares;
    if (m->count) {
        double squares = 0, bend = 0;
        subset_gather(&q->subset, m->steps[m->count - 1], q->move);
        subset_gather(&q->subset, m->changes[m->count - 1], q->image);
        EACH_COORDINATE (q->part, all_columns(q->part), j, at) {
            squares += square(q->image[j]) / (mean_squares[at] + TINY);
            bend += q->image[j] * q->move[j];
        }
        m->scale = squares / bend;
    }
    for (int64_t at = 0; at < q->part->width; at++)
        q->diagonal[at] = m->scale * mean_squares[at] + TINY;
}

static void add_secants(struct model *q, const struct secants *m)
{
    for (int k = 0; k < m->count; k++) {
        double **added = q->vectors + q->terms, bend;
        subset_gather(&q->subset, m->steps[k], q->move);
        subset_gather(&q->subset, m->changes[k], added[0]);
        vectors_dot(q->workers, (struct vectors){added, 1, problem_size(q->part)}, q->move, &bend);
        const struct product modelled = multiply(q);
        if (!(bend > 0 && modelled.bend > MIN_CURVATURE * modelled.length))
            continue;
        copy_doubles(added[1], q->image, problem_size(q->part));
        q->factors[q->terms++] = 1 / bend;
        q->factors[q->terms++] = -1 / modelled.bend;
    }
}

/* ---- SpaRSA ---- */

static void aim(const void *context, struct range columns, double *totals)
{
    const struct model *q = context;
    for (int64_t column = columns.first; column < columns.end; column++)
        q->curvatures[column] = q->stiffness * q->diagonal[column];
    EACH_COORDINATE (q->part, columns, j, column)
        q->move[j] = q->curvatures[column] * q->x[j] - q->slope[j];
}

static void shrink(const void *context, struct range columns, double *totals)
{
    const struct model *q = context;
    q->part->penalty.ops->minimize(&q->part->penalty, q->curvatures, q->move, q->trial, columns);
}

/* Of the model and the penalty, but for B's part. */
static void find_change(const void *context, struct range columns, double *totals)
{
    const struct model *q = context;
    const struct penalty *h = &q->part->penalty;
    double change = h->ops->l1_change(h, q->x, q->trial, columns);
    EACH_COORDINATE (&h->shape, columns, j, column) {
        q->move[j] = q->trial[j] - q->x[j];
        change -= quadratic_decrease(q->x[j], q->trial[j], q->slope[j], penalty_l2(h, column), 0);
    }
    totals[0] = change;
}

static void minimize(struct model *q)
{
    double enough = 0;
    q->stiffness = 1;
    for (int trials = 0; trials < MAX_TRIALS; trials++) {
        over_model(q, aim);
        over_model(q, shrink);
        const double change = over_model(q, find_change);
        const struct product step = multiply(q);
        const double progress = q->stiffness * step.length;
        if (!(progress > 0))
            return;
        if (!(change + step.bend / 2 <= -SUFFICIENT * progress / 2)) {
            q->stiffness = dmax(2 * q->stiffness, step.bend / step.length);
            continue;
        }
        double *taken = q->trial;
        q->trial = q->x;
        q->x = taken;
        vectors_combine(q->workers, (struct vectors){&q->image, 1, problem_size(q->part)},
                        &(double){1}, q->slope, q->slope);
        if (q->stiffness * progress <= enough)
            return;
        enough = enough > 0 ? enough : REDUCTION * q->stiffness * progress;
        q->stiffness = dmax(MIN_CURVATURE, step.bend / step.length);
    }
}

bool step_by_quasi_newton(struct state *s, struct step *step)
{
    const struct problem *p = s->problem;
    if (!s->secants && (s->secants = POOL_NEW(s->pool, struct secants, 1)))
        s->secants->scale = p->statistics->smoothness;
    struct model q = {0};
    const bool ok = s->secants && statistics_find_mean_squares(s->workers, p) && remember(s) &&
                    model_init(&q, s);
    if (ok) {
        set_diagonal(&q, s->secants);
        add_secants(&q, s->secants);
        subset_gather(&q.subset, s->w, q.x);
        subset_gather(&q.subset, s->gradient, q.slope);
        minimize(&q);
        subset_aim(&q.subset, q.x);
        *step = step_to_target(s);
    }
    pool_clear(&q.subset.matrix.pool);
    return ok;
}
