#include "certificate/certify.h"

#include "certificate/dual_point.h"
#include "certificate/projection.h"

/* The entries sum to 0 if their sum is below this fraction of their sizes. That is the typical
 * error of a sum of 2^31 terms, with a margin of ten. */
static const double ZERO_SUM = 1e-10;
/* The relative error of a large gap, which is a difference of long sums. From a wild model, the
 * lower bound is nothing but this error. */
static const double GAP_ERROR = 1e-11;

struct proof proof_void(double objective)
{
    return (struct proof){.objective = objective, .gap = HUGE_VAL};
}

static bool sums_to_zero(const struct problem *p, const double *mean, double magnitude)
{
    for (int64_t k = 0; p->has_intercept && k < p->outputs; k++)
        if (!(fabs(mean[(k + 1) * p->width - 1]) <= ZERO_SUM * magnitude))
            return false;
    return true;
}

/* An entry outside its conjugate's domain has made `gap` infinite already. */
static struct proof conclude(const struct totals *rows, const struct totals *penalty, double gap,
                             bool is_dual_feasible, double amplification)
{
    const double objective = rows->sum[ROW_LOSS] + penalty->sum[PENALTY_VALUE];
    if (penalty->sum[PENALTY_OUTSIDE] > 0)
        return proof_void(HUGE_VAL);
    const double rounding =
        amplification * rounding_error(fabs(objective) + rows->sum[ROW_PRODUCTS]);
    if (!is_dual_feasible || !(gap >= -rounding))
        return proof_void(objective);
    return (struct proof){
        .objective = objective,
        .gap = gap < 0 ? rounding : dmax(gap, rounding_error(objective)),
        .rounding = rounding,
    };
}

struct job {
    const struct dual_point *dual;
    const struct primal_dual *record;
};

static void certify_rows(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    dual_point_read(job->dual, b);
    block_weigh(b, b->g);
    add_row_terms(b, b->z);
    if (!job->record)
        return;
    block_write_table(b, job->record->rows[DUAL]);
    EACH_ROW (b, i)
        job->record->rows[PRIMAL][b->rows[i]] = b->z[i];
}

/* The terms of a dual point with these rows' sums. Where there is no l2, h* is 0 at a scaled mean.
 */
static struct proof add_penalty(struct workers *workers, const struct problem *p,
                                const struct candidate *c, struct dual_point dual,
                                struct totals rows, bool is_feasible)
{
    const struct totals penalty = penalty_terms(workers, p, c->w, c->mean, 0);
    double gap = penalty.sum[PENALTY_GAP];
    if (p->penalty.l2 == 0) {
        dual.scale = dual_scaling(&penalty);
        gap = penalty.sum[PENALTY_VALUE] + dual.scale * penalty.sum[PENALTY_PRODUCT];
    } else {
        is_feasible &= dual_scaling(&penalty) == 1; /* or else a free feature has a mean */
    }
    if (dual.scale < 1) {
        const struct job job = {&dual, NULL};
        rows =
            pass_run(workers, p, &(struct pass){.w = c->w, .visit = certify_rows, .context = &job});
    }
    return conclude(&rows, &penalty, gap + rows.sum[ROW_LOSS_GAP], is_feasible, 1);
}

static struct totals sum_rows(struct workers *workers, const struct problem *p,
                              const struct candidate *c, const struct job *job)
{
    const struct pass pass = {
        .w = c->is_zero ? NULL : c->w, .sum = c->mean, .visit = certify_rows, .context = job};
    return pass_run(workers, p, &pass);
}

static struct proof certify_scaled(struct workers *workers, const struct problem *p,
                                   const struct candidate *c, double *loss_gap)
{
    struct dual_point dual = dual_point_of(p, c->table);
    if (p->has_intercept && !dual_point_zero_sums(&dual, workers, p, c->is_zero ? NULL : c->w))
        return proof_void(HUGE_VAL);
    const struct totals rows = sum_rows(workers, p, c, &(struct job){&dual, c->record});
    *loss_gap = rows.sum[ROW_LOSS_GAP];
    if (c->record) {
        parallel_copy(workers, c->record->columns[PRIMAL], c->w, p->width);
        parallel_copy(workers, c->record->columns[DUAL], c->mean, p->width);
    }
    const struct proof proof =
        add_penalty(workers, p, c, dual, rows, sums_to_zero(p, c->mean, dual.magnitude));
    pool_release(&workers->pool, dual.factors);
    return proof;
}

static struct proof certify_projected(struct workers *workers, const struct problem *p,
                                      const struct candidate *c,
                                      const struct projection *projection)
{
    const struct dual_point dual = dual_point_of(p, projection->table);
    const struct totals rows = sum_rows(workers, p, c, &(struct job){&dual, NULL});
    const double dropped = projection_drop_noise(projection, p, c->w, c->mean);
    struct proof proof = add_penalty(workers, p, c, dual, rows, sums_to_zero(p, c->mean, 0));
    proof.gap += dropped;
    proof.separates = projection->separates;
    return proof;
}

struct proof certify(struct workers *workers, const struct problem *p, const struct candidate *c)
{
    struct proof proof = proof_void(HUGE_VAL);
    double loss_gap = 0;
    if (is_fully_penalized(p)) {
        proof = certify_scaled(workers, p, c, &loss_gap);
        /* A projection can mend only the penalty's part of the gap. */
        const double enough = c->enough * proof.objective;
        if (proof.gap <= enough || loss_gap > enough || !may_need_projection(p, proof.objective))
            return proof;
    }
    struct projection projection;
    if (project_table(&projection, workers, p, c)) {
        const struct proof other = certify_projected(workers, p, c, &projection);
        proof = proof.gap < other.gap ? proof : other;
    } else if (!is_fully_penalized(p)) { /* the free features are all empty */
        proof = certify_scaled(workers, p, c, &loss_gap);
    }
    pool_clear(&projection.pool);
    return proof;
}

struct proof certify_combination(struct workers *workers, const struct problem *p,
                                 const struct combination *c)
{
    const struct totals penalty = penalty_terms(workers, p, c->w, c->mean, 0);
    const double gap = c->rows.sum[ROW_LOSS_GAP] + penalty.sum[PENALTY_GAP];
    const bool is_feasible = sums_to_zero(p, c->mean, c->amplification * c->magnitude);
    struct proof proof = conclude(&c->rows, &penalty, gap, is_feasible, c->amplification);
    proof.gap += proof.rounding; /* the scores are not quite those of w */
    return proof;
}

double proof_lower_bound(struct proof proof)
{
    return proof.objective - proof.gap - GAP_ERROR * proof.gap - rounding_error(proof.objective);
}

bool proof_contradicts(struct proof proof, double lower_bound)
{
    return lower_bound > proof.objective + proof.rounding;
}

struct proof proof_tighten(struct proof proof, double lower_bound)
{
    if (lower_bound <= proof.objective)
        proof.gap = dmin(proof.gap, proof.objective - lower_bound);
    return proof;
}
