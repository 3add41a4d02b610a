#include "certificate/certify.h"

#include "certificate/dual_point.h"
#include "certificate/projection.h"
#include "certificate/screening.h"
#include "problem/products.h"

/* The relative error of a long sum: the typical one of 2^31 terms, with a margin of ten. The
 * entries sum to 0 within it. A large gap has it too, so from a wild model the lower bound is
 * nothing else. */
static const double SUM_ERROR = 1e-10;
/* A proof from the columns' products also gives the objective that is reported. Its typical error
 * must be below PRODUCTS_ACCURACY of it. */
static const double PRODUCTS_ACCURACY = 1e-9;

/* A projection mends the penalty's part of the gap. Of the loss's part it saves only what making
 * the table sum to 0 has added, which is seldom more than RESCALING_LOSS times the tolerance. */
static const double RESCALING_LOSS = 4;

struct proof proof_void(double objective)
{
    return (struct proof){.objective = objective, .gap = HUGE_VAL};
}

static bool sums_to_zero(const struct problem *p, const double *mean, double magnitude)
{
    for (int64_t k = 0; p->has_intercept && k < p->outputs; k++)
        if (!(fabs(mean[(k + 1) * p->width - 1]) <= SUM_ERROR * magnitude))
            return false;
    return true;
}

/* An entry outside its conjugate's domain has made the rows' gap infinite already. */
static struct proof conclude(const struct totals *rows, struct penalty_gap penalty,
                             bool is_dual_feasible)
{
    const double objective = rows->sum[ROW_LOSS] + penalty.value;
    const double gap = rows->sum[ROW_LOSS_GAP] + penalty.gap;
    if (penalty.is_outside)
        return proof_void(HUGE_VAL);
    /* Where every loss is 0 so is its slope, whatever the table says. */
    const double rounding =
        objective == 0 ? 0 : rounding_error(fabs(objective) + rows->sum[ROW_PRODUCTS]);
    return (struct proof){
        .objective = objective,
        .gap = is_dual_feasible && gap >= -rounding ? dmax(gap, rounding) : HUGE_VAL,
        .rounding = isnan(rounding) ? HUGE_VAL : rounding,
    };
}

/* A proof may take three passes, and only the first that needs the scores computes them. */
struct job {
    struct workers *workers;
    const struct problem *problem;
    const struct candidate *candidate;
    struct dual_point dual;
    double *scores; /* NULL if one pass will do, or if all are 0 */
    bool has_scores;
    bool wants_terms;  /* of the gap, from this pass */
    double *multiples; /* of the rows in the mean; NULL unless screening wants them */
};

static void find_scores(struct job *job)
{
    const struct restriction *some = &job->candidate->restriction;
    if (job->scores && !job->has_scores)
        pass_run(job->workers, some->problem ? some->problem : job->problem,
                 &(struct pass){.w = some->problem ? some->w : job->candidate->w,
                                .new_scores = job->scores});
    job->has_scores = job->scores;
}

static void certify_rows(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    dual_point_read(&job->dual, b);
    block_weigh(b, b->g);
    if (job->wants_terms)
        add_row_terms(b, b->z);
    if (job->multiples)
        block_write(b, b->c, job->multiples);
}

/* Over the whole problem or its restriction. Without l2 the table will most likely be scaled, so
 * the terms wait for a pass that has no mean to find. */
static struct totals sum_rows(struct job *job, const struct problem *p, double *mean)
{
    const struct candidate *c = job->candidate;
    if (p == job->problem && c->restriction.problem)
        find_scores(job);
    const double *w = p == job->problem ? c->w : c->restriction.w;
    job->wants_terms = !mean || !job->scores || p->penalty.l2 > 0;
    const struct totals rows = pass_run(job->workers, p,
                                        &(struct pass){
                                            .w = c->is_zero || job->has_scores ? NULL : w,
                                            .scores = job->has_scores ? job->scores : NULL,
                                            .new_scores = job->has_scores ? NULL : job->scores,
                                            .sum = mean,
                                            .visit = certify_rows,
                                            .context = job,
                                        });
    job->has_scores = job->scores;
    return rows;
}

/* The residuals of least squares mostly sum to 0 as they are, and a pass that finds them shows
 * that. Otherwise the table is made to, before its mean is found. False if memory is short. */
static bool find_feasible_mean(struct job *job, const struct problem *p, double *mean,
                               struct totals *rows)
{
    const bool tries_as_is = p->loss->is_quadratic && !job->dual.table;
    if (p->has_intercept && tries_as_is)
        *rows = sum_rows(job, p, mean);
    if (p->has_intercept && !job->dual.table)
        find_scores(job);
    if (p->has_intercept &&
        !dual_point_zero_sums(&job->dual, job->workers, p, job->scores, job->candidate->enough))
        return false;
    if (p->has_intercept && tries_as_is && sums_to_zero(p, mean, job->dual.magnitude))
        job->dual.factors[0] = job->dual.factors[1] = 1;
    else
        *rows = sum_rows(job, p, mean);
    return true;
}

static bool find_mean(struct job *job, struct totals *rows)
{
    const struct problem *p = job->problem;
    const struct candidate *c = job->candidate;
    if (!job->scores || !can_screen(job->workers, p, c->restriction))
        return find_feasible_mean(job, p, c->mean, rows);
    struct pool *pool = &job->workers->pool;
    double *known = POOL_NEW(pool, double, c->restriction.problem->width + p->rows->count);
    if (!known)
        return false;
    job->multiples = known + c->restriction.problem->width;
    const bool ok = find_feasible_mean(job, c->restriction.problem, known, rows);
    if (ok && !screen(job->workers, p, c->restriction, job->multiples, known, c->mean))
        *rows = sum_rows(job, p, c->mean);
    job->multiples = NULL;
    pool_release(pool, known);
    return ok;
}

/* Completes the proof of a dual point with these rows' sums. */
static struct proof add_penalty(struct job *job, struct totals rows, bool is_feasible)
{
    const struct candidate *c = job->candidate;
    const struct penalty_gap penalty =
        find_penalty_gap(job->workers, job->problem, c->w, c->mean, 0);
    job->dual.scale = penalty.scale;
    if (penalty.scale < 1 || !job->wants_terms)
        rows = sum_rows(job, job->problem, NULL);
    return conclude(&rows, penalty, is_feasible);
}

/* If the proof falls short, *loss_gap is that of the table before it was scaled. */
static struct proof certify_scaled(struct job *job, double *loss_gap)
{
    const struct problem *p = job->problem;
    const struct candidate *c = job->candidate;
    struct totals rows;
    job->dual = dual_point_of(p, c->table);
    if (!find_mean(job, &rows))
        return proof_void(HUGE_VAL);
    const bool has_terms = job->wants_terms;
    const struct proof proof =
        add_penalty(job, rows, sums_to_zero(p, c->mean, job->dual.magnitude));
    job->dual.scale = 1;
    if (!has_terms && !(proof.gap <= c->enough * proof.objective))
        rows = sum_rows(job, p, NULL);
    *loss_gap = rows.sum[ROW_LOSS_GAP];
    pool_release(&job->workers->pool, job->dual.factors);
    return proof;
}

static struct proof certify_projected(struct job *job, const struct projection *projection)
{
    const struct problem *p = job->problem;
    const struct candidate *c = job->candidate;
    job->dual = dual_point_of(p, projection->table);
    const struct totals rows = sum_rows(job, p, c->mean);
    const double dropped = projection_drop_noise(projection, p, c->w, c->mean);
    struct proof proof = add_penalty(job, rows, sums_to_zero(p, c->mean, 0));
    proof.gap += dropped;
    proof.separates = projection->separates;
    return proof;
}

/* Keeps the better proof. False if there was nothing to project. */
static bool try_projection(struct job *job, double share, struct proof *best)
{
    struct projection projection;
    const bool ok = project_table(&projection, job->workers, job->problem, job->candidate, share);
    if (ok) {
        const struct proof proof = certify_projected(job, &projection);
        *best = best->gap < proof.gap ? *best : proof;
    }
    pool_clear(&projection.pool);
    return ok;
}

static struct proof certify_from_rows(struct job *job)
{
    const struct problem *p = job->problem;
    const struct candidate *c = job->candidate;
    struct proof proof = proof_void(HUGE_VAL);
    double loss_gap = 0;
    if (!is_fully_penalized(p)) /* the free features may all be empty */
        return try_projection(job, 1, &proof) ? proof : certify_scaled(job, &loss_gap);

    proof = certify_scaled(job, &loss_gap);
    const double enough = c->enough * proof.objective;
    if (proof.gap <= enough || loss_gap > RESCALING_LOSS * enough ||
        !may_need_projection(p, proof.objective))
        return proof;
    /* Fewer columns are quicker, and more likely to be independent. */
    try_projection(job, 1, &proof);
    if (proof.gap > enough && p->penalty.l2 > 0 && c->enough > 0)
        try_projection(job, c->enough, &proof);
    return proof;
}

/* The same for least squares, without reading a row. The dual point is the residuals, less their
 * mean under an intercept. Void where the products' rounding errors could decide whether it meets
 * the goal.
 */
static struct proof certify_from_products(struct workers *workers, const struct problem *p,
                                          const struct candidate *c)
{
    const struct residuals r = products_residuals(workers, p, c->w, c->mean);
    products_centre(p, c->mean);
    const struct penalty_gap penalty = find_penalty_gap(workers, p, c->w, c->mean, 0);
    struct totals rows = {0};
    rows.sum[ROW_LOSS] = r.loss;
    rows.sum[ROW_LOSS_GAP] =
        square(1 - penalty.scale) * (r.loss - square(r.mean) / 2) + square(r.mean) / 2;
    rows.sum[ROW_PRODUCTS] = square(r.size);
    struct proof proof = conclude(&rows, penalty, true);
    const struct products_error error = products_worst_error(p, r, penalty.value);
    const double computed = proof.gap, enough = c->enough * proof.objective;
    proof.gap = square(sqrt(computed + error.linear) + sqrt(error.quadratic));
    proof.rounding += error.linear;
    const bool is_decided = proof.gap <= enough || computed - (proof.gap - computed) > enough;
    const bool is_accurate = sum_error(p) * square(r.size) < PRODUCTS_ACCURACY * proof.objective;
    return is_decided && is_accurate ? proof : proof_void(HUGE_VAL);
}

struct proof certify(struct workers *workers, const struct problem *p, const struct candidate *c)
{
    if (has_column_products(p) && is_fully_penalized(p) && !c->table) {
        const struct proof proof = certify_from_products(workers, p, c);
        if (isfinite(proof.gap))
            return proof;
    }
    struct job job = {.workers = workers, .problem = p, .candidate = c};
    const bool has_passes = c->restriction.problem || p->penalty.l2 == 0 ||
                            (p->has_intercept && !dual_point_of(p, c->table).table);
    if (has_passes && !c->is_zero && !is_user_sum(p) &&
        !(job.scores =
              WORKER_RESERVE(workers, 0, &workers->scores, double, p->rows->count * p->outputs)))
        return proof_void(HUGE_VAL);
    return certify_from_rows(&job);
}

static void add_own_terms(const void *context, const struct pass_block *b)
{
    if (b->problem->loss->conjugates)
        b->problem->loss->gradients(&b->terms, b->z, b->g);
    add_row_terms(b, b->z);
}

struct proof certify_against(struct workers *workers, const struct problem *p, const double *w,
                             double lower_bound)
{
    EACH_COORDINATE (p, all_columns(p), j, column)
        if (penalty_clamp(&p->penalty, column, w[j]) != w[j])
            return proof_void(HUGE_VAL);
    const struct totals rows = pass_run(workers, p, &(struct pass){.w = w, .visit = add_own_terms});
    const struct penalty_gap penalty = {.value = problem_penalty(workers, p, w)};
    return proof_tighten(conclude(&rows, penalty, false), lower_bound);
}

double proof_lower_bound(struct proof proof)
{
    return proof.objective - proof.gap - SUM_ERROR * proof.gap - rounding_error(proof.objective);
}

struct proof proof_tighten(struct proof proof, double lower_bound)
{
    if (lower_bound <= proof.objective)
        proof.gap = dmin(proof.gap, dmax(proof.objective - lower_bound, proof.rounding));
    return proof;
}
