/* Coefficients can be negative, so a few interpolated entries leave the conjugate's domain. They
 * are clipped. The table then no longer sums to 0, so the sample's entries of the heavier sign
 * shrink to make up for it. Only the rows of the changed entries are read, to correct the mean. */
#include "driver/interpolate.h"

struct repair {
    const struct interpolant *ip;
    const struct iterate *iterate;
    double factors[2]; /* on the sample's negative entries, and on its positive ones */
};

static bool is_in_sample(const struct repair *job, int64_t row)
{
    return job->ip->knots->sample.weights[row] > 0;
}

/* Fills `raw`, and b->g with the same within the domain. */
static void clip_entries(const struct repair *job, const struct pass_block *b, double *raw)
{
    interpolate_rows(job->ip, DUAL, b, raw);
    copy_doubles(b->g, raw, b->terms.count);
    b->problem->loss->clip_to_domain(&b->terms, b->g);
}

enum { SAMPLE_NEGATIVE, SAMPLE_POSITIVE, TOTAL };

static void sum_by_sign(const void *context, const struct pass_block *b)
{
    double raw[MAX_BLOCK];
    clip_entries(context, b, raw);
    b->sums[TOTAL] += block_weighted_sum(b, b->g);
    EACH_ROW (b, i)
        if (is_in_sample(context, b->rows[i]))
            b->sums[b->g[i] > 0] += b->weights[i] * b->g[i];
}

/* If the sample weighs too little, the sum stays as it is and the proof will be void. */
static void find_factors(struct repair *job, struct workers *workers, const struct problem *p)
{
    const struct totals t =
        pass_run(workers, p, &(struct pass){.visit = sum_by_sign, .context = job});
    const int heavier = t.sum[TOTAL] > 0 ? SAMPLE_POSITIVE : SAMPLE_NEGATIVE;
    if (fabs(t.sum[TOTAL]) < fabs(t.sum[heavier]))
        job->factors[heavier] = 1 - t.sum[TOTAL] / t.sum[heavier];
}

enum { MAGNITUDE = ROW_SUMS };

static void repair_rows(const void *context, const struct pass_block *b)
{
    const struct repair *job = context;
    double raw[MAX_BLOCK], z[MAX_BLOCK], magnitude = 0;
    clip_entries(job, b, raw);
    EACH_ROW (b, i) {
        if (is_in_sample(job, b->rows[i]))
            b->g[i] *= job->factors[b->g[i] > 0];
        b->c[i] = b->weights[i] * (b->g[i] - raw[i]);
        magnitude += b->weights[i] * fabs(b->g[i]);
    }
    b->sums[MAGNITUDE] += magnitude;
    block_write_table(b, job->iterate->table);
    interpolate_rows(job->ip, PRIMAL, b, z);
    add_row_terms(b, z);
}

/* In stretches that stay in the cache. The mean already holds its corrections. */
static void fill_columns(const void *context, struct range columns, double *totals)
{
    enum { STRETCH = 1024 };
    const struct repair *job = context;
    for (int64_t first = columns.first; first < columns.end; first += STRETCH) {
        const struct range stretch = {first, min64(first + STRETCH, columns.end)};
        zero_doubles(job->iterate->w + first, stretch.end - first);
        interpolate_columns(job->ip, PRIMAL, stretch, job->iterate->w);
        interpolate_columns(job->ip, DUAL, stretch, job->iterate->mean);
    }
}

struct proof interpolant_prove(const struct interpolant *ip, struct workers *workers,
                               const struct problem *p, const struct iterate *iterate)
{
    struct repair job = {.ip = ip, .iterate = iterate, .factors = {1, 1}};
    if (p->has_intercept && !p->loss->is_quadratic) /* whose domain clips nothing */
        find_factors(&job, workers, p);
    const struct pass pass = {.sum = iterate->mean, .visit = repair_rows, .context = &job};
    struct combination combination = {
        .w = iterate->w, .mean = iterate->mean, .rows = pass_run(workers, p, &pass)};
    over_columns(workers, p, fill_columns, &job);
    combination.magnitude = combination.rows.sum[MAGNITUDE];
    for (int u = 0; u < COEFFICIENTS; u++)
        combination.amplification += fabs(ip->coefficients[u]);
    return certify_combination(workers, p, &combination);
}
