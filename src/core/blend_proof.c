/* Shares can be negative, so a few of a blend's entries leave the conjugate's domain. They are
 * clipped, which unbalances the table, and a sample of the others shrink to make up for that. Only
 * the rows of these entries are read, to correct the mean. */
#include "core/blend.h"

struct repair {
    const struct blend *blend;
    struct solver *solver;
    double factors[2]; /* on the sample's negative entries, and on its positive ones */
};

static bool is_in_sample(const struct repair *job, int64_t row)
{
    return job->blend->landmarks->sample.weights[row] > 0;
}

/* Fills `blended`, and b->g with the same within the domain. */
static void clip_entries(const struct repair *job, const struct pass_block *b, double *blended)
{
    const struct loss *loss = b->terms.problem->loss;
    blend_rows(job->blend, DUAL, b, blended);
    EACH_ROW (b, i) {
        const double y = b->targets[i];
        b->g[i] = loss->classifies ? -y * clamp(-y * blended[i], 0, loss->steepest) : blended[i];
    }
}

enum { SAMPLE_NEGATIVE, SAMPLE_POSITIVE, IMBALANCE };

static void weigh_sides(const void *context, const struct pass_block *b)
{
    double blended[MAX_BLOCK];
    clip_entries(context, b, blended);
    b->sums[IMBALANCE] += block_weighted_sum(b, b->g);
    EACH_ROW (b, i)
        if (is_in_sample(context, b->rows[i]))
            b->sums[b->g[i] > 0] += b->weights[i] * b->g[i];
}

/* False if the sample weighs too little. */
static bool find_factors(struct repair *job)
{
    const struct problem *p = job->solver->problem;
    if (!p->intercept || !p->loss->classifies)
        return true;
    struct pass pass = {.visit = weigh_sides, .context = job};
    pass_run(job->solver->crew, p, &pass);
    const int heavier = pass.sums[IMBALANCE] > 0 ? SAMPLE_POSITIVE : SAMPLE_NEGATIVE;
    if (!(fabs(pass.sums[IMBALANCE]) < fabs(pass.sums[heavier])))
        return false;
    job->factors[heavier] = 1 - pass.sums[IMBALANCE] / pass.sums[heavier];
    return true;
}

/* Of the loss to relative errors in the scores: the mean of |g z|. */
enum { SENSITIVITY = JUDGE_SUMS };

static void repair_rows(const void *context, const struct pass_block *b)
{
    const struct repair *job = context;
    double blended[MAX_BLOCK], z[MAX_BLOCK];
    clip_entries(job, b, blended);
    EACH_ROW (b, i) {
        if (is_in_sample(job, b->rows[i]))
            b->g[i] *= job->factors[b->g[i] > 0];
        b->c[i] = b->weights[i] * (b->g[i] - blended[i]);
    }
    block_write_table(b, job->solver->table);
    blend_rows(job->blend, PRIMAL, b, z);
    judge_rows(b, z);
    double sizes[MAX_BLOCK];
    EACH_ROW (b, i)
        sizes[i] = fabs(b->g[i] * z[i]);
    b->sums[SENSITIVITY] += block_weighted_sum(b, sizes);
}

/* In stretches that stay in the cache. The mean already holds its corrections. */
static void fill_columns(const void *context, struct range columns, double *totals)
{
    enum { STRETCH = 1024 };
    const struct repair *job = context;
    for (int64_t first = columns.first; first < columns.end; first += STRETCH) {
        const struct range stretch = {first, min64(first + STRETCH, columns.end)};
        zero_doubles(job->solver->w + first, stretch.end - first);
        blend_columns(job->blend, PRIMAL, stretch, job->solver->w);
        blend_columns(job->blend, DUAL, stretch, job->solver->mean);
    }
}

struct standing blend_prove(const struct blend *blend, struct solver *s)
{
    const struct problem *p = s->problem;
    struct repair job = {blend, s, {1, 1}};
    const bool is_balanced = find_factors(&job);
    struct pass pass = {.sum = s->mean, .visit = repair_rows, .context = &job};
    pass_run(s->crew, p, &pass);
    crew_for(s->crew, p->width, fill_columns, &job);

    /* Given every row and the true mean, the forecast is the certificate. Each share brings
     * rounding errors, in its sums and in its scores. */
    struct standing standing = judge_forecast(&s->judge, row_terms_of(&pass), s->w, s->mean);
    const double error = rounding_error(standing.objective + pass.sums[SENSITIVITY]);
    for (int u = 0; u < SHARES; u++)
        standing.gap += fabs(blend->shares[u]) * error;
    if (!is_balanced)
        standing.gap = HUGE_VAL;
    return standing;
}
