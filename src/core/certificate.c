#include "core/certificate.h"

#include "core/balance.h"

static const double IMAGINED_CURVATURE = 1e-6;

bool all_penalized(const struct problem *p)
{
    /* Scaling the table into the L1 ball needs the conjugate, which a user's sum lacks. */
    if (p->l2 == 0 && (p->l1 == 0 || !p->loss->conjugates))
        return false;
    for (int64_t column = 0; p->l2_factors && column < p->rows->columns; column++)
        if (p->l2_factors[column] == 0)
            return false;
    return true;
}

bool judge_init(struct judge *judge, struct geometry *geometry, double smoothness)
{
    const struct problem *p = geometry->problem;
    judge->geometry = geometry;
    judge->can_prove = all_penalized(p);
    judge->smoothness = smoothness;
    if (has_own_penalty(p) && !judge->scratch)
        judge->scratch = POOL_NEW(geometry->pool, double, problem_size(p));
    return !geometry->pool->failed && (judge->can_prove || geometry_find_mean_squares(geometry));
}

/* ---- The penalty's side ---- */

enum { PENALTY, STRAIN, ALIGNMENT, BIAS_SQUARES, OVERSHOOT };

struct coordinates {
    const struct judge *judge;
    const double *w, *mean;
};

/* By how much  mean x + h_j(x) + (imagined/2) (x - w)^2  can fall below its value at x = w. */
static double strain_of(const struct problem *p, int64_t column, double w, double mean,
                        double imagined)
{
    const double l1 = problem_l1(p, column), l2 = problem_l2(p, column);
    const double x = problem_shrunk(p, column, imagined * w - mean) / (l2 + imagined);
    return (w - x) * (mean + l2 * (w + x) / 2 - imagined * (w - x) / 2) + l1 * (fabs(w) - fabs(x));
}

static void weigh_plain_l2(const struct coordinates *job, struct range range, double *totals)
{
    const double l2 = job->judge->geometry->problem->l2;
    const double scale = 1 / sqrt(l2); /* before squaring, lest a residual underflow to nothing */
    double squares = 0, residuals = 0;
#pragma omp simd reduction(+ : squares, residuals)
    for (int64_t j = range.first; j < range.end; j++) {
        squares += square(job->w[j]);
        residuals += square(scale * (job->mean[j] + l2 * job->w[j]));
    }
    totals[PENALTY] += l2 / 2 * squares;
    totals[STRAIN] += residuals / 2;
}

static void weigh_columns(const void *context, struct range columns, double *totals)
{
    const struct coordinates *job = context;
    const struct judge *judge = job->judge;
    const struct problem *p = judge->geometry->problem;
    const bool is_plain = p->l2 > 0 && !has_kinks(p) && !p->l2_factors;
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
        int64_t column = columns.first;
        if (is_plain) {
            column = max64(column, min64(columns.end, p->width - p->intercept));
            weigh_plain_l2(job, (struct range){start + columns.first, start + column}, totals);
        }
        for (; column < columns.end; column++) {
            const double w = job->w[start + column], mean = job->mean[start + column];
            const double l1 = problem_l1(p, column), l2 = problem_l2(p, column);
            totals[PENALTY] += problem_penalty(p, column, w);
            if (l2 > 0) {
                totals[STRAIN] += strain_of(p, column, w, mean, 0);
            } else if (!judge->can_prove) {
                const double size = judge->geometry->mean_squares[column] * judge->smoothness;
                totals[STRAIN] += strain_of(p, column, w, mean, IMAGINED_CURVATURE * size + 1e-290);
            } else if (is_intercept(p, column)) {
                totals[BIAS_SQUARES] += square(mean);
            } else {
                const double excess = problem_pull(p, mean);
                totals[ALIGNMENT] += mean * w;
                if (excess > l1 * totals[OVERSHOOT])
                    totals[OVERSHOOT] = excess / l1;
            }
        }
    }
}

/* The same as strain_of, for the whole vector, through the user's prox. */
static void weigh_own_penalty(const struct coordinates *job, double *totals)
{
    const struct problem *p = job->judge->geometry->problem;
    const sumopt_sum *sum = p->sum;
    const double imagined = p->l2 > 0 ? 0 : IMAGINED_CURVATURE * job->judge->smoothness;
    double *x = job->judge->scratch;
    for (int64_t j = 0; j < p->outputs; j++)
        x[j] = (imagined * job->w[j] - job->mean[j]) / (p->l2 + imagined);
    sum->penalty_prox(sum->context, 1 / (p->l2 + imagined), x);
    totals[PENALTY] = sum->penalty(sum->context, job->w);
    totals[STRAIN] = totals[PENALTY] - sum->penalty(sum->context, x);
    for (int64_t j = 0; j < p->outputs; j++) {
        const double w = job->w[j], move = w - x[j];
        totals[PENALTY] += p->l2 / 2 * w * w;
        totals[STRAIN] += move * (job->mean[j] + p->l2 * (w + x[j]) / 2 - imagined * move / 2);
    }
}

static void weigh_penalty(const struct judge *judge, const double *w, const double *mean,
                          double totals[TOTALS])
{
    const struct problem *p = judge->geometry->problem;
    struct crew *crew = judge->geometry->crew;
    const struct coordinates job = {judge, w, mean};
    zero_doubles(totals, TOTALS);
    if (has_own_penalty(p)) {
        weigh_own_penalty(&job, totals);
        return;
    }
    crew_for_heavy(crew, p->width, (double)p->outputs, weigh_columns, &job);
    for (int which = 0; which < OVERSHOOT; which++)
        totals[which] = crew_total(crew, which);
    totals[OVERSHOOT] = greater(1, crew_peak(crew, OVERSHOOT));
}

static bool needs_scaling(const struct judge *judge)
{
    return judge->can_prove && judge->geometry->problem->l2 == 0;
}

/* ---- The rows' side ---- */

enum { LOSS, SLACK, CURVATURE, CURVATURE_SQUARES, CONJUGATE };
_Static_assert(CONJUGATE + 1 == JUDGE_SUMS, "the header counts these");

static void take_gradient(const void *context, const struct pass_block *b)
{
    double *const *table = context;
    const struct loss *loss = b->terms.problem->loss;
    double losses[MAX_BLOCK];
    loss->values(&b->terms, b->z, losses);
    b->sums[LOSS] += block_weighted_sum(b, losses);
    loss->gradients(&b->terms, b->z, b->g);
    block_weigh(b, b->g);
    if (*table)
        block_write_table(b, *table);
}

double full_gradient(const struct geometry *g, const double *w, double *gradient, double *table)
{
    struct pass pass = {.w = w, .sum = gradient, .visit = take_gradient, .context = &table};
    pass_run(g->crew, g->problem, &pass);
    return pass.sums[LOSS];
}

void judge_rows(const struct pass_block *b, const double *z)
{
    const struct problem *p = b->terms.problem;
    double losses[MAX_BLOCK], slacks[MAX_BLOCK];
    p->loss->values(&b->terms, z, losses);
    b->sums[LOSS] += block_weighted_sum(b, losses);
    if (!p->loss->conjugates)
        return;
    p->loss->conjugates(&b->terms, b->g, slacks);
    for (int64_t k = 0; k < p->outputs; k++)
        EACH_ROW (b, i)
            slacks[i] += (k ? 0 : losses[i]) - b->g[i * p->outputs + k] * z[i * p->outputs + k];
    b->sums[SLACK] += block_weighted_sum(b, slacks);
}

struct row_terms row_terms_of(const struct pass *pass)
{
    const double *sums = pass->sums;
    const double curvature = sums[CURVATURE] > 0 ? sums[CURVATURE_SQUARES] / sums[CURVATURE] : 0;
    return (struct row_terms){sums[LOSS], sums[SLACK], isfinite(curvature) ? curvature : 0};
}

struct sampling {
    const struct geometry *geometry;
    const double *table;
};

static void sample_row(const void *context, const struct pass_block *b)
{
    const struct sampling *job = context;
    const struct problem *p = b->terms.problem;
    dual_of_rows(&(struct dual){.table = job->table}, b);
    judge_rows(b, b->z);
    if (!p->loss->hessian)
        return;
    /* phi'' along the gradient, which is where the method's steps go. */
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double *g = b->g + i * p->outputs;
        double *bent = b->c, along = 0, length = 0;
        p->loss->hessian(&term, g, g, bent);
        for (int64_t k = 0; k < p->outputs; k++) {
            along += bent[k] * g[k];
            length += square(g[k]);
        }
        const double curvature = length > 0 ? along / length * job->geometry->norms[b->rows[i]] *
                                                  problem_weight(p, b->rows[i])
                                            : 0;
        b->sums[CURVATURE] += curvature;
        b->sums[CURVATURE_SQUARES] += square(curvature);
    }
}

struct row_terms sample_rows(const struct geometry *g, const double *w, const double *table)
{
    enum { MIN_SAMPLE = 1024, MAX_SPACING = 64 };
    struct pass pass = {.w = w,
                        .every = min64(MAX_SPACING, g->problem->n / MIN_SAMPLE),
                        .visit = sample_row,
                        .context = &(struct sampling){g, table}};
    pass_run(g->crew, g->problem, &pass);
    return row_terms_of(&pass);
}

struct trial {
    const struct dual *dual;
    const struct witness *witness;
};

static void certify_rows(const void *context, const struct pass_block *b)
{
    const struct trial *job = context;
    dual_of_rows(job->dual, b);
    block_weigh(b, b->g);
    judge_rows(b, b->z);
    if (!job->witness)
        return;
    block_write_table(b, job->witness->rows[DUAL]);
    EACH_ROW (b, i)
        job->witness->rows[PRIMAL][b->rows[i]] = b->z[i];
}

static void add_conjugates(const void *context, const struct pass_block *b)
{
    double conjugates[MAX_BLOCK];
    dual_of_rows(context, b);
    b->terms.problem->loss->conjugates(&b->terms, b->g, conjugates);
    b->sums[CONJUGATE] += block_weighted_sum(b, conjugates);
}

/* ---- Both together ---- */

struct standing judge_forecast(const struct judge *judge, struct row_terms rows, const double *w,
                               const double *mean)
{
    const struct problem *p = judge->geometry->problem;
    double totals[TOTALS];
    weigh_penalty(judge, w, mean, totals);
    const double objective = rows.loss + totals[PENALTY];
    double gap = rows.slack + totals[STRAIN];
    if (needs_scaling(judge)) {
        const double scale = 1 / totals[OVERSHOOT];
        gap += totals[PENALTY] + scale * totals[ALIGNMENT] + square(1 - scale) * rows.loss;
    }
    /* Balancing the table moves its mean by the imbalance times a typical row. */
    gap += totals[BIAS_SQUARES] * (p->l2 > 0 ? judge->geometry->plain_mean_norm / (8 * p->l2)
                                             : 1 / (IMAGINED_CURVATURE * judge->smoothness));
    return (struct standing){objective, fabs(gap), fabs(rows.slack), rows.curvature};
}

struct standing certify(const struct judge *judge, const double *w, bool w_is_zero,
                        const double *table, double *mean)
{
    const struct problem *p = judge->geometry->problem;
    struct crew *crew = judge->geometry->crew;
    const double *scored = w_is_zero ? NULL : w;
    struct dual dual = {.table = p->loss->conjugates ? table : NULL};
    if (judge->can_prove && p->intercept && !dual_balance(&dual, judge->geometry, scored))
        return (struct standing){.objective = HUGE_VAL, .gap = HUGE_VAL};

    struct pass pass = {.w = scored,
                        .sum = mean,
                        .visit = certify_rows,
                        .context = &(struct trial){&dual, judge->witness}};
    pass_run(crew, p, &pass);
    if (judge->witness) {
        crew_copy(crew, judge->witness->columns[PRIMAL], w, p->width);
        crew_copy(crew, judge->witness->columns[DUAL], mean, p->width);
    }
    double totals[TOTALS];
    weigh_penalty(judge, w, mean, totals);
    struct standing standing = {.objective = pass.sums[LOSS] + totals[PENALTY],
                                .gap = pass.sums[SLACK] + totals[STRAIN],
                                .slack = pass.sums[SLACK]};
    if (needs_scaling(judge)) {
        dual.shrinkage = 1 - 1 / totals[OVERSHOOT];
        pass = (struct pass){.w = table ? NULL : scored, .visit = add_conjugates, .context = &dual};
        pass_run(crew, p, &pass);
        standing.gap = standing.objective + pass.sums[CONJUGATE];
    }
    pool_release(judge->geometry->pool, dual.factors);
    standing.gap = greater(rounding_error(standing.objective), fabs(standing.gap));
    return standing;
}
