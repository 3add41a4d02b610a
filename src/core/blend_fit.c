/* To second order the gap is a sum of squares, which the Gauss-Newton method minimizes:
 *
 *   slack   (1/n) sum_i (g_i - phi'(z_i))^2 / (2 phi''(z_i))     from a sample of the rows
 *   strain  |mean + l2 w|^2 / (2 l2)                             from the landmarks' products
 *
 * Every term is small near the optimum, and so is the error of the sample. */
#include "core/blend.h"
#include "methods/newton/newton.h"

_Static_assert(SHARES % GRAM_PADDING == 0, "the gram kernel has no tails");

/* The gap around some shares. Only the Hessian's lower triangle counts. */
struct expansion {
    alignas(CACHE_LINE) double gap;
    double slope[SHARES], hessian[SHARES * SHARES];
};

struct fitting {
    const struct blend *blend;
    const struct geometry *geometry;
    struct expansion *parts; /* one for each worker */
};

static double bend_at(const struct term *term, double gradient)
{
    double bend;
    term->problem->loss->hessian(term, &gradient, &(double){1}, &bend);
    return bend;
}

static void expand_slack(const void *context, const struct pass_block *b)
{
    const struct fitting *job = context;
    const struct landmarks *l = job->blend->landmarks;
    struct expansion *part = &job->parts[b->worker];
    double z[MAX_BLOCK], entries[MAX_BLOCK];
    double changes[MAX_BLOCK][SHARES] = {{0}}, weighted[MAX_BLOCK][SHARES];
    blend_rows(job->blend, PRIMAL, b, z);
    blend_rows(job->blend, DUAL, b, entries);
    b->terms.problem->loss->gradients(&b->terms, z, b->g);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double bend = bend_at(&term, b->g[i]), miss = entries[i] - b->g[i];
        double size = 0;
        for (int k = 0; k < l->count; k++) {
            const int dual = share_index(k, DUAL);
            changes[i][share_index(k, PRIMAL)] = -bend * l->witnesses[k].rows[PRIMAL][b->rows[i]];
            changes[i][dual] = l->witnesses[k].rows[DUAL][b->rows[i]];
            size += fabs(job->blend->shares[dual] * changes[i][dual]);
        }
        /* Where the loss is nearly flat, the true slack grows far more slowly than this square. */
        const double least_bend = 0.1 * bend_at(&term, size);
        const double weight = b->weights[i] / positive(greater(bend, least_bend));
        part->gap += weight * square(miss) / 2;
        for (int u = 0; u < SHARES; u++) {
            weighted[i][u] = weight * changes[i][u];
            part->slope[u] += miss * weighted[i][u];
        }
    }
    job->geometry->crew->kernels.gram(*weighted, *changes, b->terms.count, SHARES, part->hessian);
}

static struct expansion expand_strain(const struct blend *blend, double l2)
{
    const int used = blend->landmarks->count * SIDES;
    const double scales[SIDES] = {[PRIMAL] = l2, [DUAL] = 1};
    struct expansion e = {0};
    for (int u = 0; u < used; u++) {
        for (int v = 0; v < used; v++) {
            const double product = blend->landmarks->products[u][v];
            e.hessian[u * SHARES + v] = scales[u % SIDES] / l2 * scales[v % SIDES] * product;
            e.slope[u] += e.hessian[u * SHARES + v] * blend->shares[v];
        }
        e.gap += e.slope[u] * blend->shares[u] / 2;
    }
    return e;
}

static struct expansion expand_gap(const struct fitting *job)
{
    const struct landmarks *l = job->blend->landmarks;
    struct crew *crew = job->geometry->crew;
    struct problem sample = *job->geometry->problem;
    sample.n = l->sample.count;
    sample.active = l->sample.rows;
    sample.weights = l->sample.weights;
    memset(job->parts, 0, (size_t)crew->size * sizeof *job->parts);
    pass_run(crew, &sample, &(struct pass){.visit = expand_slack, .context = job});
    struct expansion e = expand_strain(job->blend, sample.l2);
    for (const struct expansion *part = job->parts; part < job->parts + crew->size; part++) {
        e.gap += part->gap;
        dense_add(crew, 1, part->slope, e.slope, SHARES);
        dense_add(crew, 1, part->hessian, e.hessian, COUNT_OF(e.hessian));
    }
    return e;
}

/* Neighbouring landmarks are nearly parallel; a ridge keeps their shares from cancelling. */
static void step_to_minimum(struct blend *blend, struct expansion *e, const struct geometry *g)
{
    for (int u = 0; u < SHARES; u++)
        e->hessian[u * SHARES + u] = positive((1 + 1e-11) * e->hessian[u * SHARES + u]);
    double factor[SHARES * SHARES], move[SHARES], trial[SHARES];
    int64_t coordinates[SHARES] = {0}, support[SHARES];
    quadratic_minimize(&(struct quadratic){g->problem, g->crew, SHARES, coordinates, e->hessian,
                                           blend->shares, e->slope, factor, move, trial, support});
}

bool blend_fit(struct blend *blend, const struct geometry *g)
{
    enum { MAX_STEPS = 6 };
    struct blend trial = {.landmarks = blend->landmarks};
    const int nearest = landmarks_nearest(blend->landmarks, g->problem->l2);
    trial.shares[share_index(nearest, PRIMAL)] = trial.shares[share_index(nearest, DUAL)] = 1;
    *blend = trial;
    const struct fitting job = {&trial, g, POOL_NEW(g->pool, struct expansion, g->crew->size)};
    if (!job.parts)
        return false;
    double least_gap = HUGE_VAL;
    for (int step = 0; step < MAX_STEPS; step++) {
        struct expansion e = expand_gap(&job);
        if (e.gap < least_gap)
            *blend = trial;
        if (!(e.gap < 0.9 * least_gap))
            break;
        least_gap = e.gap;
        step_to_minimum(&trial, &e, g);
    }
    pool_release(g->pool, job.parts);
    return true;
}
