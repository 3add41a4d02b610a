/* To second order the gap is a sum of squares, which the Gauss-Newton method minimizes:
 *
 *   loss gap     (1/n) sum_i (g_i - phi'(z_i))^2 / (2 phi''(z_i))     from a sample of the rows
 *   penalty gap  |mean + l2 w|^2 / (2 l2)                             from the knots' products
 *
 * Every term is small near the optimum, and so is the error of the sample. */
#include "driver/interpolate.h"

#include "kernels/dense.h"
#include "parallel/cholesky.h"

/* Steps stop when the gap falls by less than a tenth; it is nearly quadratic, so few are needed. */
enum { MAX_STEPS = 6 };
static const double MIN_PROGRESS = 0.9;
/* Where the loss is nearly flat, its gap grows far more slowly than the square above. So phi'' is
 * taken to be at least this fraction of what it is at the size of the interpolated entries, or of
 * its bound if those are at the edge of their domain. */
static const double MIN_CURVATURE = 0.1;
/* Neighbouring knots are nearly parallel. This ridge keeps their coefficients from cancelling. */
static const double RIDGE = 1e-11;

_Static_assert(COEFFICIENTS % GRAM_PADDING == 0, "the gram kernel has no tails");

/* The gap around some coefficients. Only the Hessian's lower triangle counts. */
struct expansion {
    alignas(CACHE_LINE) double gap;
    double slope[COEFFICIENTS], hessian[COEFFICIENTS * COEFFICIENTS];
};

struct fitting {
    const struct interpolant *ip;
    struct workers *workers;
    const struct problem *problem;
    struct expansion *parts; /* one for each worker */
};

static double curvature_at(const struct loss *loss, const struct term *term, double gradient)
{
    double curvature;
    loss->hessian(term, &gradient, &(double){1}, &curvature);
    return curvature;
}

static void expand_loss_gap(const void *context, const struct pass_block *b)
{
    const struct fitting *job = context;
    const struct knots *knots = job->ip->knots;
    struct expansion *part = &job->parts[b->worker];
    double z[MAX_BLOCK], entries[MAX_BLOCK];
    double changes[MAX_BLOCK][COEFFICIENTS] = {{0}}, weighted[MAX_BLOCK][COEFFICIENTS];
    interpolate_rows(job->ip, PRIMAL, b, z);
    interpolate_rows(job->ip, DUAL, b, entries);
    b->problem->loss->gradients(&b->terms, z, b->g);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double curvature = curvature_at(b->problem->loss, &term, b->g[i]),
                     residual = entries[i] - b->g[i];
        double size = 0;
        for (int k = 0; k < knots->count; k++) {
            const int dual = coefficient_index(k, DUAL);
            changes[i][coefficient_index(k, PRIMAL)] =
                -curvature * knots->pairs[k].rows[PRIMAL][b->rows[i]];
            changes[i][dual] = knots->pairs[k].rows[DUAL][b->rows[i]];
            size += fabs(job->ip->coefficients[dual] * changes[i][dual]);
        }
        const double at_size = curvature_at(b->problem->loss, &term, size);
        const double least = MIN_CURVATURE * (at_size > 0 ? at_size : b->problem->loss->smoothness);
        const double weight = b->weights[i] / positive(dmax(curvature, least));
        part->gap += weight * square(residual) / 2;
        for (int u = 0; u < COEFFICIENTS; u++) {
            weighted[i][u] = weight * changes[i][u];
            part->slope[u] += residual * weighted[i][u];
        }
    }
    job->workers->kernels.gram(*weighted, *changes, b->terms.count,
                               (struct packing){COEFFICIENTS, GRAM_PADDING},
                               (struct range){0, COEFFICIENTS}, 0, part->hessian, COEFFICIENTS);
}

static struct expansion expand_penalty_gap(const struct interpolant *ip, double l2)
{
    const int used = ip->knots->count * SIDES;
    const double scales[SIDES] = {[PRIMAL] = l2, [DUAL] = 1};
    struct expansion e = {0};
    for (int u = 0; u < used; u++) {
        for (int v = 0; v < used; v++) {
            const double product = ip->knots->products[u][v];
            e.hessian[u * COEFFICIENTS + v] = scales[u % SIDES] / l2 * scales[v % SIDES] * product;
            e.slope[u] += e.hessian[u * COEFFICIENTS + v] * ip->coefficients[v];
        }
        e.gap += e.slope[u] * ip->coefficients[u] / 2;
    }
    return e;
}

static struct expansion expand_gap(const struct fitting *job)
{
    const struct knots *knots = job->ip->knots;
    struct workers *workers = job->workers;
    struct problem sample = *job->problem;
    sample.n = knots->sample.count;
    sample.active = knots->sample.rows;
    sample.weights = knots->sample.weights;
    memset(job->parts, 0, (size_t)workers->count * sizeof *job->parts);
    pass_run(workers, &sample, &(struct pass){.visit = expand_loss_gap, .context = job});
    struct expansion e = expand_penalty_gap(job->ip, sample.penalty.l2);
    for (const struct expansion *part = job->parts; part < job->parts + workers->count; part++) {
        e.gap += part->gap;
        dense_axpy(&workers->kernels, 1, part->slope, e.slope, COEFFICIENTS);
        dense_axpy(&workers->kernels, 1, part->hessian, e.hessian, COUNT_OF(e.hessian));
    }
    return e;
}

static void step_to_minimum(struct interpolant *ip, struct expansion *e, struct workers *workers)
{
    double factor[CHOLESKY_DOUBLES(COEFFICIENTS)];
    for (int u = 0; u < COEFFICIENTS; u++)
        e->hessian[u * COEFFICIENTS + u] = positive((1 + RIDGE) * e->hessian[u * COEFFICIENTS + u]);
    const struct cholesky l = cholesky_of(factor, COEFFICIENTS);
    cholesky_load(workers, l, 0, e->hessian, COEFFICIENTS, NULL);
    cholesky_factor(workers, l);
    cholesky_solve(&workers->kernels, l, e->slope);
    for (int u = 0; u < COEFFICIENTS; u++)
        ip->coefficients[u] -= e->slope[u];
}

bool interpolant_fit(struct interpolant *ip, struct workers *workers, const struct problem *p)
{
    struct interpolant trial = {.knots = ip->knots};
    const int nearest = knots_nearest(ip->knots, p->penalty.l2);
    trial.coefficients[coefficient_index(nearest, PRIMAL)] =
        trial.coefficients[coefficient_index(nearest, DUAL)] = 1;
    *ip = trial;
    const struct fitting job = {.ip = &trial,
                                .workers = workers,
                                .problem = p,
                                .parts =
                                    POOL_NEW(&workers->pool, struct expansion, workers->count)};
    if (!job.parts)
        return false;
    double least_gap = HUGE_VAL;
    for (int step = 0; step < MAX_STEPS; step++) {
        struct expansion e = expand_gap(&job);
        if (e.gap < least_gap)
            *ip = trial;
        if (!(e.gap < MIN_PROGRESS * least_gap))
            break;
        least_gap = e.gap;
        step_to_minimum(&trial, &e, workers);
    }
    pool_release(&workers->pool, job.parts);
    return true;
}
