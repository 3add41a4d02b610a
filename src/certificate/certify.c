#include "certificate/certify.h"

#include "certificate/dual_point.h"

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

static void add_conjugates(const void *dual, const struct pass_block *b)
{
    double conjugates[MAX_BLOCK];
    dual_point_read(dual, b);
    b->problem->loss->conjugates(&b->terms, b->g, conjugates);
    b->sums[0] += block_weighted_sum(b, conjugates);
}

struct proof certify(struct workers *workers, const struct problem *p, const struct candidate *c)
{
    const double *scored = c->is_zero ? NULL : c->w;
    struct dual_point dual = dual_point_of(p, c->table);
    if (p->has_intercept && !dual_point_zero_sums(&dual, workers, p, scored))
        return proof_void(HUGE_VAL);

    const struct totals rows = pass_run(workers, p,
                                        &(struct pass){.w = scored,
                                                       .sum = c->mean,
                                                       .visit = certify_rows,
                                                       .context = &(struct job){&dual, c->record}});
    if (c->record) {
        parallel_copy(workers, c->record->columns[PRIMAL], c->w, p->width);
        parallel_copy(workers, c->record->columns[DUAL], c->mean, p->width);
    }
    const struct totals penalty = penalty_terms(workers, p, c->w, c->mean, 0);
    double gap = rows.sum[ROW_LOSS_GAP] + penalty.sum[PENALTY_GAP];
    bool is_feasible = sums_to_zero(p, c->mean, dual.magnitude);
    if (p->penalty.l2 == 0) { /* h* is 0 at the scaled mean, so D is minus the conjugates */
        is_feasible &= !!isfinite(penalty.sum[PENALTY_PRODUCT]);
        dual.scale = dual_scaling(&penalty);
        const struct pass pass = {
            .w = dual.table ? NULL : scored, .visit = add_conjugates, .context = &dual};
        gap = rows.sum[ROW_LOSS] + penalty.sum[PENALTY_VALUE] + pass_run(workers, p, &pass).sum[0];
    }
    pool_release(&workers->pool, dual.factors);
    return conclude(&rows, &penalty, gap, is_feasible, 1);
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
