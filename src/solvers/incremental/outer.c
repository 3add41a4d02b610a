/* appa, dual-appa   centre = w                          (Frostig, Ge, Kakade, Sidford 2015)
 *
 * accelerated-appa  v      = (1 - theta) v + theta (centre - zeta kappa (centre - w))
 *                   centre = (w + theta v) / (1 + theta)
 *                   theta  = sqrt(mu / (mu + 2 kappa)),   zeta = 2/mu + 1/kappa
 *
 * catalyst          centre = w + beta (w - previous w)   (Lin, Mairal, Harchaoui 2015)
 *                   beta   = (1 - sqrt q) / (1 + sqrt q),   q = mu / (mu + kappa)
 *
 * With no outer loop, a dual method still re-centres its unpenalized coordinates. That is the
 * method of multipliers, and gives the free intercept exactly. */
#include "solvers/incremental/outer.h"

/* On a nonsmooth loss the inner problems stay inexact, and more momentum than this is unstable. */
static const double NONSMOOTH_ITERATIONS = 1;
/* When the run is unstable, the momentum's iterations are capped at those that it has reached over
 * CAP_DIVISOR, within bounds. The cap then grows by CAP_GROWTH in each iteration. */
static const double CAP_GROWTH = 1.01, CAP_DIVISOR = 3, MIN_CAP = 0.25, MAX_CAP = 5;
/* After t iterations, sqrt(q) is at least this over t + 2. That gives the beta = (t - 1)/(t + 2) of
 * the unregularized method, until the true mu takes over. */
static const double MOMENTUM_RAMP = 1.5;

/* The columns that have a kappa: all, or just the intercept. */
static int64_t first_column(const struct outer *outer)
{
    const struct mode *m = outer->mode;
    const struct problem *p = m->problem;
    if (m->inner.kappa > 0 || (m->method->is_dual && p->penalty.l2_factors))
        return 0;
    return p->width - (m->method->is_dual && p->has_intercept);
}

/* What the loops over the coordinates need, gathered so that it can stay in registers. */
struct job {
    const struct outer *outer;
    double sign, beta, theta, zeta_kappa;
    bool carries_w, follows_v;
    double *w, *mean, *centre, *previous;
};

/* Returns the coordinate's part in a total. */
typedef double coordinate_function(const struct job *job, int64_t j, int64_t column, double kappa);

ALWAYS_INLINE double apply_to_columns(const void *context, struct range range,
                                      coordinate_function *apply)
{
    const struct job job = *(const struct job *)context;
    const struct mode *m = job.outer->mode;
    const struct problem *p = m->problem;
    const int64_t first = first_column(job.outer) + range.first;
    const int64_t end = first + range.end - range.first;
    const int64_t alike = inner_is_uniform(&m->inner) ? p->width - p->has_intercept : 0;
    const double kappa = m->inner.kappa;
    double total = 0;
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
#pragma omp simd reduction(+ : total)
        for (int64_t column = first; column < min64(end, alike); column++)
            total += apply(&job, start + column, column, kappa);
        for (int64_t column = max64(first, alike); column < end; column++)
            total += apply(&job, start + column, column, inner_kappa(&m->inner, column));
    }
    return total;
}

static double each_coordinate(struct job job, loop_body *body)
{
    const struct outer *outer = job.outer;
    const struct mode *m = outer->mode;
    job.w = m->vectors[VECTOR_W];
    job.mean = m->vectors[VECTOR_MEAN];
    job.centre = outer->centre;
    job.previous = outer->previous;
    job.follows_v = outer->kind == SUMOPT_OUTER_ACCELERATED_APPA;
    const int64_t columns = m->problem->width - first_column(outer);
    return parallel_for(m->workers, columns, (double)m->problem->outputs, body, &job).sum[0];
}

static inline double add_centre(const struct job *job, int64_t j, int64_t column, double kappa)
{
    job->mean[j] += job->sign * kappa * job->centre[j];
    return 0;
}

static void add_centre_to_columns(const void *context, struct range range, double *totals)
{
    apply_to_columns(context, range, add_centre);
}

void outer_add_centre(const struct outer *outer, double sign)
{
    if (outer->centre)
        each_coordinate((struct job){.outer = outer, .sign = sign}, add_centre_to_columns);
}

void outer_restart(struct outer *outer, bool w_is_zero)
{
    outer->is_attached = false;
    outer->needs_centre = !w_is_zero;
    outer->iterations = outer->epochs = 0;
    outer->first_attached = 0;
    const struct problem *p = outer->mode->problem;
    outer->cap = has_smooth_loss(p) || is_user_sum(p) ? HUGE_VAL : NONSMOOTH_ITERATIONS;
    outer->highest = 0;
}

void outer_detach(struct outer *outer)
{
    if (outer->is_attached)
        outer_add_centre(outer, 1);
    outer->is_attached = false;
    outer->first_attached = first_column(outer);
}

static inline double centre_on_w(const struct job *job, int64_t j, int64_t column, double kappa)
{
    job->centre[j] = job->previous[j] = job->w[j];
    return 0;
}

static void centre_columns(const void *context, struct range range, double *totals)
{
    apply_to_columns(context, range, centre_on_w);
}

bool outer_attach(struct outer *outer, double convexity)
{
    const struct mode *m = outer->mode;
    outer->convexity = convexity;
    if (!outer->centre && first_column(outer) < m->problem->width) {
        /* If only the intercept has a kappa, the other pages are never touched. */
        double *(*const allocate)(struct workers *, struct pool *, int64_t) =
            m->inner.kappa > 0 ? shared_zeros : shared_doubles;
        outer->centre = allocate(m->workers, outer->pool, problem_size(m->problem));
        outer->previous = allocate(m->workers, outer->pool, problem_size(m->problem));
        if (outer->pool->failed)
            return false;
    }
    /* Columns that had no kappa until now have no centre either. */
    if (outer->centre && (outer->needs_centre || first_column(outer) < outer->first_attached)) {
        each_coordinate((struct job){.outer = outer}, centre_columns);
        outer->iterations = 0;
    }
    outer->needs_centre = false;
    outer->is_attached = true;
    outer_add_centre(outer, -1);
    return true;
}

/* kappa (centre - w) is the gradient of the outer problem. The momentum restarts when the last
 * move went up that gradient (O'Donoghue, Candes 2015); this test needs no pass over the data. */
static inline double ascent(const struct job *job, int64_t j, int64_t column, double kappa)
{
    const double w = job->w[j], centre = job->centre[j], previous = job->previous[j];
    return kappa * (centre - w) * (job->follows_v ? previous - centre : w - previous);
}

static void add_ascent(const void *context, struct range range, double *totals)
{
    totals[0] = apply_to_columns(context, range, ascent);
}

/* A dual method's w follows the centre by itself. A primal one would lag and lose the momentum. */
static void carry_w(const struct mode *m, int64_t j, int64_t column, double change)
{
    const double w = m->vectors[VECTOR_W][j];
    const double carried =
        penalty_clamp(&m->problem->penalty, column, w + change / inner_l2(&m->inner, column));
    if (m->method->vectors[VECTOR_AUX] == ITERATE)
        m->vectors[VECTOR_AUX][j] += carried - w;
    m->vectors[VECTOR_W][j] = carried;
}

/* Returns the change of kappa centre. */
static inline double set_centre(const struct job *job, int64_t j, double kappa, double centre)
{
    const double change = kappa * (centre - job->centre[j]);
    job->centre[j] = centre;
    job->mean[j] -= change;
    return change;
}

static inline double extrapolate(const struct job *job, int64_t j, int64_t column, double kappa)
{
    const double w = job->w[j], centre = w + job->beta * (w - job->previous[j]);
    job->previous[j] = w;
    return set_centre(job, j, kappa, centre);
}

static inline double follow_v(const struct job *job, int64_t j, double kappa)
{
    const double w = job->w[j], old = job->centre[j];
    double *v = &job->previous[j];
    *v += job->theta * (old - job->zeta_kappa * (old - w) - *v);
    return set_centre(job, j, kappa, (w + job->theta * *v) / (1 + job->theta));
}

static inline double move_centre(const struct job *job, int64_t j, int64_t column, double kappa)
{
    const double change =
        job->theta > 0 ? follow_v(job, j, kappa) : extrapolate(job, j, column, kappa);
    if (job->carries_w && job->w[j] != 0)
        carry_w(job->outer->mode, j, column, change);
    return 0;
}

/* Catalyst over SDCA has a loop of its own, without branches. */
static void move_columns(const void *context, struct range range, double *totals)
{
    const struct job *job = context;
    if (job->theta == 0 && !job->carries_w)
        apply_to_columns(context, range, extrapolate);
    else
        apply_to_columns(context, range, move_centre);
}

/* With about as many columns as rows, the inner errors do not average out. Momentum can amplify
 * them without ever triggering the gradient restart, and the gap then stops falling. */
bool outer_be_safer(struct outer *outer)
{
    const bool is_first = isinf(outer->cap);
    outer->cap = clamp(outer->highest / CAP_DIVISOR, MIN_CAP, MAX_CAP);
    outer->highest = 0;
    return is_first;
}

void outer_advance(struct outer *outer)
{
    const struct mode *m = outer->mode;
    const double kappa = m->inner.kappa;
    if (!outer->centre)
        return;
    struct job job = {.outer = outer};
    const bool accelerates =
        kappa > 0 && outer->kind != SUMOPT_OUTER_APPA && outer->kind != SUMOPT_OUTER_DUAL_APPA;
    job.carries_w = accelerates && !m->method->is_dual && !m->method->needs_schedule;
    /* Momentum amplifies the inner error, and a table of plain gradients lags an epoch behind, or
     * two when sampled with replacement. So such a method gets more epochs in each iteration. */
    const bool lags = accelerates && m->method->has_table && !m->method->is_proximal;
    if (lags && ++outer->epochs < 2 + m->partition.with_replacement)
        return;
    outer->epochs = 0;
    if (accelerates)
        outer->iterations =
            each_coordinate(job, add_ascent) > 0 ? 0 : dmin(outer->iterations + 1, outer->cap);
    outer->highest = dmax(outer->highest, outer->iterations);
    outer->cap *= has_smooth_loss(m->problem) ? CAP_GROWTH : 1;
    if (accelerates && outer->iterations > 0) {
        const double mu =
            dmax(outer->convexity, kappa * square(MOMENTUM_RAMP / (outer->iterations + 2)));
        const double root = sqrt(mu / (mu + kappa));
        job.beta = (1 - root) / (1 + root);
        if (outer->kind == SUMOPT_OUTER_ACCELERATED_APPA) {
            job.theta = sqrt(mu / (mu + 2 * kappa));
            job.zeta_kappa = 2 * kappa / mu + 1;
        }
    }
    coarse_space_mark(m->coarse_space, problem_shape(m->problem), m->vectors[VECTOR_MEAN]);
    each_coordinate(job, move_columns);
    coarse_space_withhold(m->coarse_space, problem_shape(m->problem), m->vectors[VECTOR_MEAN]);
}
