/* A loss with kinks is replaced by its Moreau envelope around a table of multipliers,
 *
 *   psi(z) = max_g  g z - phi*(g) - (softness/2) (g - multiplier)^2,   psi' = solve,
 *
 * and the multipliers follow the table whenever psi is nearly minimized. That is the augmented
 * Lagrangian method, and ends at the optimum of the loss itself. */
#include "methods/newton/newton.h"

enum { LOSS, SMOOTHED, SLACK };

static const double MIN_DAMPING = 1e-13;

struct search {
    struct newton newton;
    double *start, *slope; /* the last w and its gradient */
    double *multipliers;   /* NULL for a smooth loss */
    double softness, damping;
    double value; /* of the smoothed objective at w */
    bool is_direct, bends_vary, wants_multipliers;
    int idle_steps;
};

static double soften(const struct search *search, const struct pass_row *r, double *g, double loss)
{
    const struct loss *phi = r->term.problem->loss;
    const double q = search->softness, *old = search->multipliers + r->row,
                 nudged = *r->z + 1e-4 * q;
    double beside;
    phi->solve(&r->term, r->z, q, old, g);
    phi->solve(&r->term, &nudged, q, old, &beside);
    search->newton.bends[r->row] = (beside - *g) / (1e-4 * q);
    const double support = *g * *r->z - phi->conjugate(&r->term, g);
    r->sums[SLACK] += r->weight * (loss - support);
    return support - q / 2 * square(*g - *old);
}

static void evaluate_row(const void *context, const struct pass_row *r)
{
    const struct search *search = context;
    const struct problem *p = r->term.problem;
    double *g = search->newton.solver->table + r->row * p->outputs;
    const double loss = p->loss->value(&r->term, r->z), one = 1;
    double smoothed = loss;
    if (search->multipliers) {
        smoothed = soften(search, r, g, loss);
    } else {
        p->loss->gradient(&r->term, r->z, g);
        if (search->newton.bends)
            p->loss->hessian(&r->term, g, &one, search->newton.bends + r->row);
    }
    for (int64_t k = 0; k < p->outputs; k++)
        r->c[k] = r->weight * g[k];
    r->sums[LOSS] += r->weight * loss;
    r->sums[SMOOTHED] += r->weight * smoothed;
}

static double penalty_at(const struct problem *p, const double *w)
{
    double sum = 0;
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = 0; column < p->width; column++)
            sum += problem_penalty(p, column, w[start + column]);
    return sum;
}

/* Brings the table, the gradient and the solver's figures up to date with w. */
static double evaluate(struct search *search)
{
    struct solver *s = search->newton.solver;
    struct pass pass = {
        .w = s->w, .sum = search->newton.gradient, .visit = evaluate_row, .context = search};
    pass_run(s->crew, s->problem, &pass);
    s->ledger->epochs++;
    s->row_terms = (struct row_terms){pass.sums[LOSS], pass.sums[SLACK], 0};
    search->newton.has_current_hessian &= !search->bends_vary;
    return pass.sums[SMOOTHED] + penalty_at(s->problem, s->w);
}

static bool start(struct solver *s)
{
    const struct problem *p = s->problem;
    struct pool *pool = &s->workspace_pool;
    const int64_t size = problem_size(p);
    struct search *search = s->workspace = POOL_NEW(pool, struct search, 1);
    if (!search || !geometry_find_mean_squares(&s->geometry))
        return false;
    *search = (struct search){
        .newton = {s, crew_doubles(s->crew, pool, size), crew_doubles(s->crew, pool, size),
                   POOL_NEW(pool, double, p->width),
                   p->outputs == 1 ? crew_doubles(s->crew, pool, p->rows->count) : NULL},
        .start = POOL_NEW(pool, double, size),
        .slope = POOL_NEW(pool, double, size),
        .multipliers = p->loss->hessian ? NULL : crew_doubles(s->crew, pool, p->rows->count),
        .softness = 1 / s->smoothness,
        .damping = p->loss->hessian ? MIN_DAMPING : 1e-6,
        .is_direct = newton_is_direct(p),
        .bends_vary = p->loss != &loss_squared,
    };
    if (pool->failed)
        return false;
    if (search->multipliers)
        copy_doubles(search->multipliers, s->table, p->rows->count);
    s->gradient = search->newton.gradient;
    search->value = evaluate(search);
    s->ledger->epochs--;
    return true;
}

/* Moves w along the direction and returns the change that the first-order model predicts. A
 * direction from CG holds only within w's orthant, so coordinates stop at 0. */
static double place(const struct search *search, double length)
{
    struct solver *s = search->newton.solver;
    const struct problem *p = s->problem;
    double predicted = 0;
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = 0, j = start; column < p->width; column++, j++) {
            const double from = search->start[j];
            double to = from + length * search->newton.direction[j];
            if (!search->is_direct && to * from < 0 && has_kink_at_zero(p, column))
                to = 0;
            s->w[j] = to = greater(problem_floor(p, column), to);
            predicted += (search->slope[j] + problem_l2(p, column) * from) * (to - from) +
                         problem_l1(p, column) * (fabs(to) - fabs(from));
        }
    return predicted;
}

/* Armijo backtracking. Returns the length taken, or 0; *gain is what the full step promised. */
static double search_line(struct search *search, double *gain)
{
    struct solver *s = search->newton.solver;
    const double rounding = 1e-14 * fabs(search->value);
    *gain = fabs(place(search, 1));
    for (double length = 1; length > 1e-12 && solver_epochs_allowed(s) > 0;) {
        const double predicted = place(search, length), value = evaluate(search);
        const double change = value - search->value;
        if (change <= 1e-4 * lesser(0, predicted) + rounding) {
            search->value = value;
            return length;
        }
        length *= predicted < 0 && isfinite(change)
                      ? clamp(predicted / (2 * (predicted - change)), 0.1, 0.5)
                      : 0.1;
        if (crew_should_halt(s->crew, 0))
            break;
    }
    place(search, 0);
    evaluate(search);
    s->ledger->epochs--;
    return 0;
}

static void renew_multipliers(struct search *search)
{
    struct solver *s = search->newton.solver;
    copy_doubles(search->multipliers, s->table, s->problem->rows->count);
    search->softness = greater(search->softness / 3, 1e-5 / s->smoothness);
    search->wants_multipliers = false;
    search->value = evaluate(search);
}

static bool iterate(struct solver *s)
{
    const struct problem *p = s->problem;
    struct search *search = s->workspace;
    struct newton *newton = &search->newton;
    if (search->wants_multipliers)
        renew_multipliers(search);
    for (int64_t column = 0; column < p->width; column++)
        newton->ridge[column] = problem_l2(p, column) + 1e-290 +
                                search->damping * s->smoothness * s->geometry.mean_squares[column];
    copy_doubles(search->start, s->w, problem_size(p));
    copy_doubles(search->slope, newton->gradient, problem_size(p));
    if (!(search->is_direct ? newton_direct(newton) : newton_cg(newton)))
        return false;

    double gain;
    const double length = search_line(search, &gain);
    if (length < 0.1)
        search->damping = lesser(1, greater(1e-8, 100 * search->damping));
    else if (length == 1)
        search->damping = greater(MIN_DAMPING, search->damping / 100);

    /* The certificate needs a far smaller gradient than the objective does, so a few steps are
     * still taken after the objective has stopped moving. */
    const bool is_idle = length == 0 || gain <= 1e-18 * fabs(search->value);
    search->wants_multipliers =
        search->multipliers && (is_idle || gain < 0.01 * s->row_terms.slack);
    search->idle_steps = is_idle ? search->idle_steps + 1 : 0;
    return search->idle_steps < (search->multipliers ? 30 : 6);
}

const struct method method_newton = {
    .has_table = true,
    .is_proximal = true,
    .start = start,
    .iterate = iterate,
};
