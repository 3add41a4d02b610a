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

struct stage {
    const struct outer *outer;
    void (*apply)(const struct stage *stage, int64_t j, int64_t column, double *totals);
    double sign, beta, theta, zeta_kappa;
    bool carries_w;
};

static void apply_to_columns(const void *context, struct range range, double *totals)
{
    const struct stage *stage = context;
    const struct engine *e = stage->outer->engine;
    const int64_t first = first_column(stage->outer), width = e->problem->width;
    for (int64_t start = 0; start < problem_size(e->problem); start += width)
        for (int64_t column = first + range.first; column < first + range.end; column++)
            stage->apply(stage, start + column, column, totals);
}

static void each_coordinate(struct stage stage)
{
    const struct engine *e = stage.outer->engine;
    crew_for_heavy(e->crew, e->problem->width - first_column(stage.outer),
                   4 * (double)e->problem->outputs, apply_to_columns, &stage);
}

static void pull(const struct stage *stage, int64_t j, int64_t column, double *totals)
{
    const struct engine *e = stage->outer->engine;
    e->state[FIELD_MEAN][j] += stage->sign * engine_kappa(e, column) * stage->outer->centre[j];
}

void outer_pull(const struct outer *outer, double sign)
{
    if (outer->centre)
        each_coordinate((struct stage){outer, pull, .sign = sign});
}

void outer_restart(struct outer *outer, bool w_is_zero)
{
    outer->is_attached = false;
    outer->is_fresh = !w_is_zero;
    outer->stages = outer->epochs = 0;
    outer->first_attached = 0;
}

void outer_detach(struct outer *outer)
{
    if (outer->is_attached)
        outer_pull(outer, 1);
    outer->is_attached = false;
    outer->first_attached = first_column(outer);
}

static void centre_on_w(const struct stage *stage, int64_t j, int64_t column, double *totals)
{
    const struct outer *outer = stage->outer;
    outer->centre[j] = outer->previous[j] = outer->engine->state[FIELD_W][j];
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
        each_coordinate((struct stage){.outer = outer, .apply = centre_on_w});
        outer->stages = 0;
    }
    outer->is_fresh = false;
    outer->is_attached = true;
    outer_pull(outer, -1);
    return true;
}

/* kappa (centre - w) is the gradient of the outer problem. The momentum has carried too far when
 * the last move went up that gradient; this test needs no pass over the data. */
static void add_ascent(const struct stage *stage, int64_t j, int64_t column, double *totals)
{
    const struct outer *outer = stage->outer;
    const double w = outer->engine->state[FIELD_W][j];
    const double move = outer->kind == SUMOPT_OUTER_ACCELERATED_APPA
                            ? outer->previous[j] - outer->centre[j]
                            : w - outer->previous[j];
    totals[0] += engine_kappa(outer->engine, column) * (outer->centre[j] - w) * move;
}

static void move_centre(const struct stage *stage, int64_t j, int64_t column, double *totals)
{
    const struct outer *outer = stage->outer;
    const struct engine *e = outer->engine;
    double *const *state = e->state;
    const double w = state[FIELD_W][j], old = outer->centre[j];
    double *previous = &outer->previous[j];
    if (stage->theta > 0) {
        *previous += stage->theta * (old - stage->zeta_kappa * (old - w) - *previous);
        outer->centre[j] = (w + stage->theta * *previous) / (1 + stage->theta);
    } else {
        outer->centre[j] = w + stage->beta * (w - *previous);
        *previous = w;
    }
    const double shift = engine_kappa(e, column) * (outer->centre[j] - old);
    state[FIELD_MEAN][j] -= shift;
    /* A dual method's w follows the centre by itself. A primal one would lag and lose the momentum.
     */
    if (stage->carries_w && w != 0) {
        const double carried =
            greater(problem_floor(e->problem, column), w + shift / engine_convexity(e, column));
        if (e->method->writes & USES_AUX)
            state[FIELD_AUX][j] += carried - w;
        state[FIELD_W][j] = carried;
    }
}

void outer_advance(struct outer *outer)
{
    const struct engine *e = outer->engine;
    const double kappa = e->tuning.kappa;
    if (!outer->centre)
        return;
    struct stage stage = {.outer = outer, .apply = move_centre};
    const bool accelerates =
        kappa > 0 && outer->kind != SUMOPT_OUTER_APPA && outer->kind != SUMOPT_OUTER_DUAL_APPA;
    stage.carries_w = accelerates && !e->method->is_dual && !e->method->decays;
    /* Momentum amplifies a stage's error, and a table of plain gradients lags an epoch behind; more
     * so when it is sampled with replacement. */
    const bool lags = accelerates && e->method->has_table && !e->method->is_proximal;
    if (lags && ++outer->epochs < 2 + e->deal.with_replacement)
        return;
    outer->epochs = 0;
    if (accelerates) {
        each_coordinate((struct stage){.outer = outer, .apply = add_ascent});
        outer->stages = crew_total(e->crew, 0) > 0 ? 0 : outer->stages + 1;
    }
    /* At a kink the stages stay inexact, and only a little momentum is stable. */
    if (!e->problem->loss->hessian && !e->problem->sum)
        outer->stages = lesser(outer->stages, 1);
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
    each_coordinate(stage);
}
