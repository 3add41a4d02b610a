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
    double loss, value; /* the smoothed loss and objective at w */
    double last_gain;   /* that a full step promised */
    double drift;       /* roughly the relative change of the bends since the Hessian was summed */
    bool is_direct, wants_multipliers;
    int idle_steps;
};

/* Sets b->g, the bends and the smoothed losses, and adds up the slack. */
static void soften(const struct search *search, const struct pass_block *b, double *losses)
{
    const struct loss *phi = b->terms.problem->loss;
    const double q = search->softness, nudge = 1e-4 * q;
    double conjugates[MAX_BLOCK];
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double *old = search->multipliers + b->rows[i], nudged = b->z[i] + nudge;
        double beside;
        phi->solve(&term, b->z + i, q, old, b->g + i);
        phi->solve(&term, &nudged, q, old, &beside);
        search->newton.bends[b->rows[i]] = (beside - b->g[i]) / nudge;
    }
    phi->conjugates(&b->terms, b->g, conjugates);
    EACH_ROW (b, i) {
        const double support = b->g[i] * b->z[i] - conjugates[i];
        b->sums[SLACK] += b->weights[i] * (losses[i] - support);
        losses[i] = support - q / 2 * square(b->g[i] - search->multipliers[b->rows[i]]);
    }
}

static void evaluate_rows(const void *context, const struct pass_block *b)
{
    const struct search *search = context;
    const struct loss *phi = b->terms.problem->loss;
    double losses[MAX_BLOCK], *bends = search->newton.bends;
    phi->values(&b->terms, b->z, losses);
    b->sums[LOSS] += block_weighted_sum(b, losses);
    if (search->multipliers) {
        soften(search, b, losses);
    } else {
        phi->gradients(&b->terms, b->z, b->g);
        const struct term term = block_term(b, 0);
        for (int64_t i = 0; bends && i < b->terms.count; i++)
            phi->hessian(&term, b->g + i, &(double){1}, bends + b->rows[i]);
    }
    b->sums[SMOOTHED] += block_weighted_sum(b, losses);
    block_weigh(b, b->g);
    block_write_table(b, search->newton.solver->table);
}

/* Brings the table, the gradient and the solver's figures up to date with w. */
static double evaluate(struct search *search)
{
    struct solver *s = search->newton.solver;
    struct pass pass = {
        .w = s->w, .sum = search->newton.gradient, .visit = evaluate_rows, .context = search};
    pass_run(s->crew, &search->newton.problem, &pass);
    s->ledger->epochs++;
    s->row_terms = (struct row_terms){pass.sums[LOSS], pass.sums[SLACK], 0};
    search->loss = pass.sums[SMOOTHED];
    return search->loss + problem_penalty_at(s->problem, s->w);
}

/* For the next point of a path. The last gradient still holds, and the Hessian may. */
static void resume(struct search *search)
{
    const struct solver *s = search->newton.solver;
    search->value = search->loss + problem_penalty_at(s->problem, s->w);
    search->last_gain = HUGE_VAL;
    search->idle_steps = 0;
}

static bool start(struct solver *s)
{
    const struct problem *p = s->problem;
    struct pool *pool = &s->workspace_pool;
    if (s->gradient_is_current) {
        resume(s->workspace);
        return true;
    }
    const int64_t size = problem_size(p);
    struct search *search = s->workspace = POOL_NEW(pool, struct search, 1);
    if (!search || !geometry_find_mean_squares(&s->geometry))
        return false;
    *search = (struct search){
        .newton = {s, *p, crew_doubles(s->crew, pool, size), crew_doubles(s->crew, pool, size),
                   POOL_NEW(pool, double, p->width),
                   p->outputs == 1 ? crew_doubles(s->crew, pool, p->rows->count) : NULL,
                   newton_plan(p).sample_size},
        .start = POOL_NEW(pool, double, size),
        .slope = POOL_NEW(pool, double, size),
        .multipliers = p->loss->hessian ? NULL : crew_doubles(s->crew, pool, p->rows->count),
        .softness = 1 / s->smoothness,
        .damping = p->loss->hessian ? MIN_DAMPING : 1e-6,
        .last_gain = HUGE_VAL,
        .is_direct = newton_is_direct(p),
    };
    /* A copy in floats is not worth making for a single step. */
    const bool takes_steps =
        !p->loss->is_quadratic || !search->is_direct || newton_is_sampled(&search->newton);
    if (pool->failed ||
        !(search->newton.problem.rows = solver_quick_rows(s, takes_steps && p->loss->hessian)))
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
    copy_doubles(s->w, search->start, problem_size(s->problem)); /* the direction may be NaN */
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

/* Decides whether the Hessian serves for another step, and else from how many rows to sum it. */
static bool review_hessian(struct search *search, double length, double gain)
{
    struct newton *newton = &search->newton;
    const struct problem *p = newton->solver->problem;
    const double size = (double)problem_size(p);
    const bool is_sampled = newton_is_sampled(newton);
    if (!search->is_direct || !p->loss->hessian || (p->loss->is_quadratic && !is_sampled))
        return p->loss->is_quadratic;

    const double stride = p->loss->is_quadratic ? 0 : sqrt(gain / fabs(search->value));
    search->drift = (newton->keeps_hessian ? search->drift : 0) + stride;
    /* A new one must gain more than its own sampling error, and more than it costs. */
    const double bearable = is_sampled ? 0.5 * sqrt(size / newton->sample_size)
                                       : lesser(0.1, 3e-3 + 0.02 * newton_plan(p).step_epochs);
    const bool is_slow = length < 1 || gain > 0.3 * search->last_gain;
    search->last_gain = gain;
    if (!(search->drift < bearable))
        return false;
    if (!is_slow && newton_correct(newton, search->start, search->slope))
        return true;
    newton->sample_size *= 4;
    search->last_gain = HUGE_VAL;
    return false;
}

/* If rounded rows have nothing more to give, it is their rounding that is in the way. */
static bool turn_to_exact_rows(struct search *search)
{
    struct newton *newton = &search->newton;
    const struct rows *exact = newton->solver->problem->rows;
    if (newton->problem.rows == exact)
        return false;
    newton->problem.rows = exact;
    newton->keeps_hessian = false;
    search->last_gain = HUGE_VAL;
    search->value = evaluate(search);
    return true;
}

static bool iterate(struct solver *s)
{
    const struct problem *p = s->problem;
    struct search *search = s->workspace;
    struct newton *newton = &search->newton;
    if (search->wants_multipliers)
        renew_multipliers(search);
    if (solver_epochs_allowed(s) < 1)
        return true;
    for (int64_t column = 0; column < p->width; column++)
        newton->ridge[column] = problem_l2(p, column) + 1e-290 +
                                search->damping * s->smoothness * s->geometry.mean_squares[column];
    copy_doubles(search->start, s->w, problem_size(p));
    copy_doubles(search->slope, newton->gradient, problem_size(p));
    if (!(search->is_direct ? newton_direct(newton) : newton_cg(newton)))
        return false;

    double gain;
    const double length = search_line(search, &gain);
    newton->keeps_hessian = review_hessian(search, length, gain);
    if (length < 0.1)
        search->damping = lesser(1, greater(1e-8, 100 * search->damping));
    else if (length == 1)
        search->damping = greater(MIN_DAMPING, search->damping / 100);

    /* The certificate needs a far smaller gradient than the objective does, so a few steps are
     * still taken after the objective has stopped moving. */
    const bool is_idle =
        (length == 0 || gain <= 1e-18 * fabs(search->value)) &&
        (search->multipliers || solver_epochs_allowed(s) < 1 || !turn_to_exact_rows(search));
    search->wants_multipliers =
        search->multipliers && (is_idle || gain < 0.01 * s->row_terms.slack);
    search->idle_steps = is_idle ? search->idle_steps + 1 : 0;
    return search->idle_steps < (search->multipliers ? 30 : 6);
}

const struct method method_newton = {
    .has_table = true,
    .is_proximal = true,
    .resumes = true,
    .start = start,
    .iterate = iterate,
};
