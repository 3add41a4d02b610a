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
#include "methods/outer.h"

/* The columns that have a kappa: all, or just the intercept. */
static int64_t first_column(const struct outer *outer)
{
    const struct engine *e = outer->engine;
    const struct problem *p = e->problem;
    if (e->tuning.kappa > 0 || (e->method->is_dual && p->l2_factors))
        return 0;
    return p->width - (e->method->is_dual && p->intercept);
}

/* What the loops over the coordinates need, gathered so that it can stay in registers. */
struct stage {
    const struct outer *outer;
    double sign, beta, theta, zeta_kappa;
    bool carries_w, follows_v;
    double *w, *mean, *centre, *previous;
};

/* Returns the coordinate's part in a total. */
typedef double coordinate_function(const struct stage *stage, int64_t j, int64_t column,
                                   double kappa);

ALWAYS_INLINE double over_columns(const void *context, struct range range,
                                  coordinate_function *apply)
{
    const struct stage stage = *(const struct stage *)context;
    const struct engine *e = stage.outer->engine;
    const struct problem *p = e->problem;
    const int64_t first = first_column(stage.outer) + range.first;
    const int64_t end = first + range.end - range.first;
    const int64_t alike = e->tuning.scales || p->l2_factors ? 0 : p->width - p->intercept;
    const double kappa = e->tuning.kappa;
    double total = 0;
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
#pragma omp simd reduction(+ : total)
        for (int64_t column = first; column < min64(end, alike); column++)
            total += apply(&stage, start + column, column, kappa);
        for (int64_t column = max64(first, alike); column < end; column++)
            total += apply(&stage, start + column, column, engine_kappa(e, column));
    }
    return total;
}

static double each_coordinate(struct stage stage, crew_body *body)
{
    const struct outer *outer = stage.outer;
    const struct engine *e = outer->engine;
    stage.w = e->state[FIELD_W];
    stage.mean = e->state[FIELD_MEAN];
    stage.centre = outer->centre;
    stage.previous = outer->previous;
    stage.follows_v = outer->kind == SUMOPT_OUTER_ACCELERATED_APPA;
    crew_for_heavy(e->crew, e->problem->width - first_column(outer), (double)e->problem->outputs,
                   body, &stage);
    return crew_total(e->crew, 0);
}

static inline double pull(const struct stage *stage, int64_t j, int64_t column, double kappa)
{
    stage->mean[j] += stage->sign * kappa * stage->centre[j];
    return 0;
}

static void pull_columns(const void *context, struct range range, double *totals)
{
    over_columns(context, range, pull);
}

void outer_pull(const struct outer *outer, double sign)
{
    if (outer->centre)
        each_coordinate((struct stage){outer, .sign = sign}, pull_columns);
}

void outer_restart(struct outer *outer, bool w_is_zero)
{
    outer->is_attached = false;
    outer->is_fresh = !w_is_zero;
    outer->stages = outer->epochs = 0;
    outer->first_attached = 0;
    /* At a kink the stages stay inexact, and only a little momentum is stable. */
    const struct problem *p = outer->engine->problem;
    outer->watch =
        (struct watch){.most_stages = p->loss->hessian || p->sum ? HUGE_VAL : 1, .gap = HUGE_VAL};
}

void outer_detach(struct outer *outer)
{
    if (outer->is_attached)
        outer_pull(outer, 1);
    outer->is_attached = false;
    outer->first_attached = first_column(outer);
}

static inline double centre_on_w(const struct stage *stage, int64_t j, int64_t column, double kappa)
{
    stage->centre[j] = stage->previous[j] = stage->w[j];
    return 0;
}

static void centre_columns(const void *context, struct range range, double *totals)
{
    over_columns(context, range, centre_on_w);
}

bool outer_attach(struct outer *outer, double convexity)
{
    const struct engine *e = outer->engine;
    outer->convexity = convexity;
    if (!outer->centre && first_column(outer) < e->problem->width) {
        outer->centre = (e->tuning.kappa > 0 ? crew_zeros : crew_doubles)(e->crew, outer->pool,
                                                                          problem_size(e->problem));
        outer->previous = (e->tuning.kappa > 0 ? crew_zeros : crew_doubles)(
            e->crew, outer->pool, problem_size(e->problem));
        if (outer->pool->failed)
            return false;
    }
    /* Columns that had no kappa until now have no centre either. */
    if (outer->centre && (outer->is_fresh || first_column(outer) < outer->first_attached)) {
        each_coordinate((struct stage){outer}, centre_columns);
        outer->stages = 0;
    }
    outer->is_fresh = false;
    outer->is_attached = true;
    outer_pull(outer, -1);
    return true;
}

/* kappa (centre - w) is the gradient of the outer problem. The momentum has carried too far when
 * the last move went up that gradient; this test needs no pass over the data. */
static inline double ascent(const struct stage *stage, int64_t j, int64_t column, double kappa)
{
    const double w = stage->w[j], centre = stage->centre[j], previous = stage->previous[j];
    return kappa * (centre - w) * (stage->follows_v ? previous - centre : w - previous);
}

static void add_ascent(const void *context, struct range range, double *totals)
{
    totals[0] = over_columns(context, range, ascent);
}

/* A dual method's w follows the centre by itself. A primal one would lag and lose the momentum. */
static void carry_w(const struct engine *e, int64_t j, int64_t column, double shift)
{
    const double w = e->state[FIELD_W][j];
    const double carried =
        greater(problem_floor(e->problem, column), w + shift / engine_convexity(e, column));
    if (e->method->writes & USES_AUX)
        e->state[FIELD_AUX][j] += carried - w;
    e->state[FIELD_W][j] = carried;
}

/* Returns the change of the pull. */
static inline double set_centre(const struct stage *stage, int64_t j, double kappa, double centre)
{
    const double shift = kappa * (centre - stage->centre[j]);
    stage->centre[j] = centre;
    stage->mean[j] -= shift;
    return shift;
}

static inline double extrapolate(const struct stage *stage, int64_t j, int64_t column, double kappa)
{
    const double w = stage->w[j], centre = w + stage->beta * (w - stage->previous[j]);
    stage->previous[j] = w;
    return set_centre(stage, j, kappa, centre);
}

static inline double follow_v(const struct stage *stage, int64_t j, double kappa)
{
    const double w = stage->w[j], old = stage->centre[j];
    double *v = &stage->previous[j];
    *v += stage->theta * (old - stage->zeta_kappa * (old - w) - *v);
    return set_centre(stage, j, kappa, (w + stage->theta * *v) / (1 + stage->theta));
}

static inline double move_centre(const struct stage *stage, int64_t j, int64_t column, double kappa)
{
    const double shift =
        stage->theta > 0 ? follow_v(stage, j, kappa) : extrapolate(stage, j, column, kappa);
    if (stage->carries_w && stage->w[j] != 0)
        carry_w(stage->outer->engine, j, column, shift);
    return 0;
}

/* Catalyst over SDCA has a loop of its own, without branches. */
static void move_columns(const void *context, struct range range, double *totals)
{
    const struct stage *stage = context;
    if (stage->theta == 0 && !stage->carries_w)
        over_columns(context, range, extrapolate);
    else
        over_columns(context, range, move_centre);
}

/* Where there are about as many columns as rows, the errors of a stage do not average out, and
 * momentum can feed on them without ever pointing uphill. Then the gap stops falling. */
void outer_watch(struct outer *outer, double gap, bool is_inexact)
{
    struct watch *watch = &outer->watch;
    const double root_of_ratio = sqrt(outer->engine->tuning.kappa / (outer->convexity + 1e-290));
    watch->age++;
    watch->highest = greater(watch->highest, outer->stages);
    if (gap < watch->gap / 2 || !is_inexact)
        watch->most_stages *= 1.05;
    else if (++watch->waited > 4 + lesser(watch->age / 2, root_of_ratio))
        watch->most_stages = clamp(watch->highest / 3, 0.25, 5);
    else
        return;
    watch->gap = gap;
    watch->highest = watch->waited = 0;
}

void outer_advance(struct outer *outer)
{
    const struct engine *e = outer->engine;
    const double kappa = e->tuning.kappa;
    if (!outer->centre)
        return;
    struct stage stage = {outer};
    const bool accelerates =
        kappa > 0 && outer->kind != SUMOPT_OUTER_APPA && outer->kind != SUMOPT_OUTER_DUAL_APPA;
    stage.carries_w = accelerates && !e->method->is_dual && !e->method->decays;
    /* Momentum amplifies a stage's error, and a table of plain gradients lags an epoch behind; more
     * so when it is sampled with replacement. */
    const bool lags = accelerates && e->method->has_table && !e->method->is_proximal;
    if (lags && ++outer->epochs < 2 + e->deal.with_replacement)
        return;
    outer->epochs = 0;
    if (accelerates)
        outer->stages = each_coordinate(stage, add_ascent) > 0
                            ? 0
                            : lesser(outer->stages + 1, outer->watch.most_stages);
    if (accelerates && outer->stages > 0) {
        /* Until the stages show otherwise, take mu to be as large as their number allows. */
        const double mu = greater(outer->convexity, kappa * square(1.5 / (outer->stages + 2)));
        const double root = sqrt(mu / (mu + kappa));
        stage.beta = (1 - root) / (1 + root);
        if (outer->kind == SUMOPT_OUTER_ACCELERATED_APPA) {
            stage.theta = sqrt(mu / (mu + 2 * kappa));
            stage.zeta_kappa = 2 * kappa / mu + 1;
        }
    }
    each_coordinate(stage, move_columns);
}
