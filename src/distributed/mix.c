/* Minimizes over the span of the latest directions (Narkiss, Zibulevsky 2005), by Newton's method
 * on their coefficients. Each step adds the preconditioned gradient, which costs no exchange, and
 * the mean of the ranks' own Newton directions where that pays. On a quadratic, it is at least as
 * good as conjugate gradients. */
#include "distributed/state.h"
#include "distributed/vectors.h"
#include "kernels/dense.h"
#include "normal/normal.h"
#include "parallel/cholesky.h"

/* Each direction takes a number for every weight and every score. */
enum { MAX_DIRECTIONS = 16, TRIANGLE = MAX_DIRECTIONS * (MAX_DIRECTIONS + 1) / 2 };
/* Newton's method ends with a step that promises less than this fraction of the first. */
static const double SOLVED = 1e-3;
enum { MAX_NEWTON_STEPS = 10 };
/* Keeps the Hessian of nearly parallel directions definite. */
static const double DIAGONAL_MARGIN = 1e-11;
/* The preconditioner is the ridge plus this much of the Hessian's diagonal: see newton/cg.c. */
static const double DIAGONAL_WEIGHT = 0.05;
enum { BLOCK_SCORES = 256 }; /* of every direction, which stay in the cache */

/* What the rows add to the gradient and the Hessian in the coefficients, and to the mean squares of
 * the directions' scores. */
struct derivatives {
    double slopes[MAX_DIRECTIONS], squares[MAX_DIRECTIONS], triangle[TRIANGLE];
};

struct mix {
    int count, newest;
    int permanent; /* the first directions, which are never replaced */
    double *directions[MAX_DIRECTIONS], *scores[MAX_DIRECTIONS];
    double ridge[MAX_DIRECTIONS][MAX_DIRECTIONS]; /* the penalty's Hessian */
    struct derivatives *parts;                    /* one for each worker */
    double *images;                               /* likewise, a block of scores */
    double curvature;                             /* the mean of psi'' */
};

static struct vectors directions_of(const struct state *s)
{
    return (struct vectors){s->mix->directions, s->mix->count, problem_size(s->problem)};
}

static struct vectors scores_of(const struct state *s)
{
    const struct problem *p = s->problem;
    return (struct vectors){s->mix->scores, s->mix->count, p->rows->count * p->outputs};
}

static int64_t block_rows(const struct problem *p)
{
    return divide_up(BLOCK_SCORES, p->outputs);
}

/* ---- The directions ---- */

struct scaling {
    const struct state *state;
    const double *from;
    double *to;
};

static void multiply_by_ridge(const void *context, struct range columns, double *totals)
{
    const struct scaling *job = context;
    const struct problem *p = job->state->problem;
    EACH_COORDINATE (p, columns, j, column)
        job->to[j] = penalty_l2(&p->penalty, column) * job->from[j];
}

/* The products of all directions with the penalty's gradient at x. */
static void find_ridge_slopes(struct state *s, const double *x, double *slopes)
{
    over_columns(s->workers, s->problem, multiply_by_ridge, &(struct scaling){s, x, s->trial});
    vectors_dot(s->workers, directions_of(s), s->trial, slopes);
}

static void update_ridge(struct state *s)
{
    struct mix *m = s->mix;
    find_ridge_slopes(s, m->directions[m->newest], m->ridge[m->newest]);
    for (int k = 0; k < m->count; k++)
        m->ridge[k][m->newest] = m->ridge[m->newest][k];
}

/* Room for a direction, in place of the oldest once all are taken. NULL if memory is short. */
static double *next_direction(struct state *s)
{
    struct mix *m = s->mix;
    if (m->count == MAX_DIRECTIONS) {
        m->newest = m->newest + 1 < m->count ? m->newest + 1 : m->permanent;
        return m->directions[m->newest];
    }
    m->newest = m->count++;
    m->scores[m->newest] = shared_zeros(s->workers, s->pool, scores_of(s).size);
    m->directions[m->newest] = shared_doubles(s->workers, s->pool, problem_size(s->problem));
    return s->pool->failed ? NULL : m->directions[m->newest];
}

static void adopt_direction(struct state *s)
{
    find_scores(s, s->mix->directions[s->mix->newest], s->mix->scores[s->mix->newest]);
    update_ridge(s);
}

static void precondition_gradient(const void *context, struct range columns, double *totals)
{
    const struct scaling *job = context;
    const struct state *s = job->state;
    const struct problem *p = s->problem;
    const double *mean_squares = p->statistics->mean_squares;
    const double curvature = DIAGONAL_WEIGHT * s->mix->curvature + damping_curvature(s);
    EACH_COORDINATE (p, columns, j, column) {
        const double l2 = penalty_l2(&p->penalty, column);
        const double diagonal = mean_squares ? l2 + curvature * mean_squares[column] : 1;
        job->to[j] = (s->gradient[j] + l2 * s->w[j]) / (diagonal + TINY);
    }
}

static void add_curvatures(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *d = s->curvatures + b->rows[i] * outputs;
        double sum = TINY, squares = 0;
        for (int64_t k = 0; k < outputs; k++) {
            sum += d[k];
            squares += square(d[k]);
        }
        b->sums[0] += outputs == 1 ? *d : dmax(0, sum - squares / sum) / (double)outputs;
    }
}

/* Beside a Newton direction, the gradient is not worth the exchange of the columns' sizes. */
static bool add_directions(struct state *s)
{
    const bool takes_newton = local_newton_pays(s);
    double *direction = next_direction(s);
    if (!direction || (!takes_newton && !statistics_find_mean_squares(s->workers, s->problem)))
        return false;
    s->mix->curvature =
        pass_run(s->workers, s->problem, &(struct pass){.visit = add_curvatures, .context = s})
            .sum[0];
    over_columns(s->workers, s->problem, precondition_gradient,
                 &(struct scaling){s, NULL, direction});
    adopt_direction(s);
    if (!takes_newton)
        return true;
    if (!(direction = next_direction(s)) || !find_local_newton(s, direction))
        return false;
    adopt_direction(s);
    return true;
}

/* A lone intercept is a direction for good: no preconditioner can part it from the columns. */
static bool create(struct state *s)
{
    const struct problem *p = s->problem;
    struct mix *m = s->mix = POOL_NEW(s->pool, struct mix, 1);
    if (!m)
        return false;
    m->parts = POOL_NEW(s->pool, struct derivatives, s->workers->count);
    m->images = POOL_NEW(s->pool, double, s->workers->count *block_rows(p) * p->outputs);
    m->permanent = p->has_intercept && p->outputs == 1;
    if (m->permanent && next_direction(s)) {
        m->directions[0][p->width - 1] = 1;
        adopt_direction(s);
    }
    return !s->pool->failed;
}

/* ---- Newton's method on the coefficients ---- */

static void differentiate_block(const struct state *s, struct range rows, double *image,
                                struct derivatives *sums)
{
    const struct problem *p = s->problem;
    const struct kernels *kernels = &s->workers->kernels;
    const int64_t outputs = p->outputs, first = rows.first * outputs;
    const int64_t count = rows.end * outputs - first;
    double *cell = sums->triangle;
    for (int k = 0; k < s->mix->count; k++) {
        const double *z = s->mix->scores[k] + first;
        for (int64_t row = rows.first, at = 0; row < rows.end; row++)
            for (int64_t end = at + outputs; at < end; at++)
                image[at] = problem_weight(p, row) * z[at];
        sums->slopes[k] += dense_dot(kernels, image, s->table + first, count) / (double)p->n;
        sums->squares[k] += dense_dot(kernels, image, z, count) / (double)p->n;
        for (int64_t at = 0; at < count; at += outputs)
            row_weight_times(outputs, s->curvatures + first + at, z + at, image + at);
        for (int l = 0; l <= k; l++)
            *cell++ += dense_dot(kernels, image, s->mix->scores[l] + first, count);
    }
}

static void differentiate_part(void *context, int worker)
{
    const struct state *s = context;
    const struct problem *p = s->problem;
    const struct range mine = range_part(p->n ? p->rows->count : 0, worker, s->workers->count);
    const int64_t block = block_rows(p);
    struct derivatives sums = {0};
    for (int64_t row = mine.first; row < mine.end; row += block)
        differentiate_block(s, (struct range){row, min64(row + block, mine.end)},
                            s->mix->images + worker * block * p->outputs, &sums);
    s->mix->parts[worker] = sums;
}

static struct derivatives differentiate(struct state *s)
{
    const int count = s->mix->count, cells = count * (count + 1) / 2;
    double sums[2 * MAX_DIRECTIONS + TRIANGLE] = {0};
    team_run(s->workers->team, differentiate_part, s);
    for (int worker = 0; worker < s->workers->count; worker++) {
        const struct derivatives *part = &s->mix->parts[worker];
        for (int k = 0; k < count; k++) {
            sums[k] += part->slopes[k];
            sums[count + k] += part->squares[k];
        }
        for (int k = 0; k < cells; k++)
            sums[2 * count + k] += part->triangle[k];
    }
    cluster_sum(s->workers->cluster, sums, 2 * count + cells);
    struct derivatives all = {0};
    copy_doubles(all.slopes, sums, count);
    copy_doubles(all.squares, sums + count, count);
    copy_doubles(all.triangle, sums + count + count, cells);
    return all;
}

/* Returns the change that the first-order model predicts. */
static double find_coefficients(struct state *s, double *coefficients)
{
    const struct mix *m = s->mix;
    const struct derivatives rows = differentiate(s);
    double slopes[MAX_DIRECTIONS], hessian[MAX_DIRECTIONS * MAX_DIRECTIONS] = {0}, predicted = 0;
    find_ridge_slopes(s, s->w, slopes);
    for (int k = 0, cell = 0; k < m->count; k++) {
        double *row = hessian + (ptrdiff_t)k * MAX_DIRECTIONS;
        for (int l = 0; l <= k; l++)
            row[l] = rows.triangle[cell++] + m->ridge[k][l];
        row[k] += DIAGONAL_MARGIN * row[k] + damping_curvature(s) * rows.squares[k] + TINY;
        coefficients[k] = -(slopes[k] += rows.slopes[k]);
    }
    const struct cholesky factor = {hessian, m->count, MAX_DIRECTIONS};
    cholesky_extend(&s->workers->kernels, factor, 0);
    cholesky_solve(&s->workers->kernels, factor, coefficients);
    for (int k = 0; k < m->count; k++)
        predicted += coefficients[k] * slopes[k];
    return predicted;
}

bool step_by_mix(struct state *s, struct step *step)
{
    if ((!s->mix && !create(s)) || !add_directions(s))
        return false;
    const struct mix *m = s->mix;
    double taken[MAX_DIRECTIONS] = {0};
    for (int steps = 0; steps < MAX_NEWTON_STEPS; steps++) {
        double coefficients[MAX_DIRECTIONS];
        const double predicted = find_coefficients(s, coefficients);
        vectors_combine(s->workers, directions_of(s), coefficients, s->w, s->target);
        vectors_combine(s->workers, scores_of(s), coefficients, NULL, s->shifts);
        const struct step now = search_line(s, predicted);
        *step = steps ? *step : now;
        for (int k = 0; now.length > 0 && k < m->count; k++)
            taken[k] += now.length * coefficients[k];
        if (!(now.promise > SOLVED * step->promise) || s->problem->loss->is_quadratic)
            break;
    }
    /* The span stays the same, and keeps what the oldest directions gave once they are gone. */
    vectors_combine(s->workers, directions_of(s), taken, NULL, m->directions[m->newest]);
    adopt_direction(s);
    return true;
}
