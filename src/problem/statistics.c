#include "problem/statistics.h"

#include "base/cluster.h"
#include "base/random.h"
#include "kernels/elementary.h"
#include "problem/cost.h"
#include "problem/gradient.h"

/* Rows whose squared norms are within NORMALIZED_SPREAD of their mean, and below NORMALIZED_NORM,
 * were normalized by the user. Their columns are taken as they are. */
static const double NORMALIZED_SPREAD = 1.001, NORMALIZED_NORM = 100;
/* A column in under one row of RARE_COLUMN counts for less when the columns are compared: a few
 * large entries do not slow a method down. */
static const double RARE_COLUMN = 100;
/* The power iteration approaches the eigenvalue from below; the margin covers what is left. */
enum { POWER_ITERATIONS = 8 };
static const double POWER_MARGIN = 1.25;

/* ---- Rows ---- */

static void sum_norms(const void *context, struct range positions, double *totals)
{
    const struct problem *p = context;
    double sum = 0, peak = 0;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(p->active, at);
        const double norm = problem_weight(p, row) * p->statistics->norms[row];
        sum += norm;
        peak = dmax(peak, norm);
    }
    totals[0] = sum;
    totals[1] = peak;
}

static void set_norms(struct workers *workers, const struct problem *p, const double *norms)
{
    struct statistics *stats = p->statistics;
    stats->norms = norms;
    const struct totals totals = over_rows(workers, p, sum_norms, p);
    stats->mean_norm = cluster_total(workers->cluster, p->n ? totals.sum[0] / (double)p->n : 0);
    stats->max_norm = totals.max[1];
}

void statistics_init(struct workers *workers, const struct problem *p)
{
    *p->statistics = (struct statistics){.largest_scale = 1};
    set_norms(workers, p, p->matrix->norms);
    p->statistics->plain_mean_norm = p->statistics->mean_norm;
}

double *scaled_norms(struct workers *workers, const struct problem *p, const double *scales,
                     struct pool *pool)
{
    double *inverses = POOL_NEW(pool, double, p->width);
    double *norms = shared_doubles(workers, pool, p->rows->count);
    if (pool->failed)
        return NULL;
    for (int64_t column = 0; column < p->width - p->has_intercept; column++)
        inverses[column] = scales[column] > TINY ? 1 / scales[column] : 0;
    struct problem scalar = *p;
    scalar.outputs = 1;
    pass_run(workers, &scalar,
             &(struct pass){.w = inverses, .w_form = ENTRY_SQUARE, .new_scores = norms});
    pool_release(pool, inverses);
    return norms;
}

/* ---- Smoothness ---- */

/* The search may halve a curvature of 1 until it is lost in the rounding of that. */
static void search_curvature(const void *context, const struct pass_block *b)
{
    const struct problem *p = b->problem;
    p->loss->gradients(&b->terms, b->z, b->g);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double curvature = loss_search_curvature(p->loss, &term, b->z + i * p->outputs,
                                                       b->g + i * p->outputs, 1, DBL_MANT_DIG);
        p->statistics->row_curvatures[b->rows[i]] = (float)curvature;
        b->sums[0] += b->weights[i] * curvature;
    }
}

/* A sparse term stands for a row of length 1 along its gradient. That may be 0 where the term does
 * curve, so EVEN_PART of the row is spread evenly. */
static void add_gradient_squares(const void *context, const struct pass_block *b)
{
    static const double EVEN_PART = 0.01;
    const int64_t count = b->problem->outputs;
    double norm = 0, *c = b->c;
    b->problem->loss->gradients(&b->terms, b->z, c);
#pragma omp simd reduction(+ : norm)
    for (int64_t k = 0; k < count; k++)
        norm += c[k] = square(c[k]);
    const double share = norm > TINY && isfinite(norm) ? (1 - EVEN_PART) / norm : 0;
    const double even = (share > 0 ? EVEN_PART : 1) / (double)max64(1, count);
    for (int64_t k = 0; k < count; k++)
        c[k] = *b->weights * (even + (share > 0 ? share * c[k] : 0));
}

static void search_curvatures(struct workers *workers, const struct problem *p, const double *w,
                              int64_t spacing)
{
    const struct pass pass = {
        .w = w, .may_stop = true, .spacing = spacing, .visit = search_curvature};
    p->statistics->smoothness = pass_run(workers, p, &pass).sum[0];
    p->statistics->are_curvatures_sampled = spacing > 1;
}

/* Under a log link phi'' has no bound. It is taken where the row is fitted exactly, or the mean
 * target if that is more. */
static void fit_curvatures(const void *context, const struct pass_block *b)
{
    const struct problem *p = b->problem;
    const struct loss *loss = p->parameters.offsets.loss ? p->parameters.offsets.loss : p->loss;
    const double *mean = context;
    double targets[MAX_BLOCK], z[MAX_BLOCK];
    const struct terms terms = {&p->parameters, NULL, targets, b->terms.count};
    EACH_ROW (b, i)
        z[i] = loss->best_constant(targets[i] = dmax(*mean, problem_target(p, b->rows[i])));
    loss->gradients(&terms, z, b->g);
    loss->curvatures(&terms, z, b->g, b->c);
    EACH_ROW (b, i)
        p->statistics->row_curvatures[b->rows[i]] =
            (float)clamp(b->c[i], (double)FLT_MIN, (double)FLT_MAX);
    b->sums[0] += block_weighted_sum(b, b->c);
}

/* Of a regression loss's two slopes. Over the loss, that is as if its change of slope were spread
 * over a typical residual. */
static double slope_product(const struct problem *p)
{
    double slopes[2] = {-HUGE_VAL, HUGE_VAL};
    p->loss->clip_to_domain(&(struct terms){&p->parameters, NULL, (double[2]){0}, 2}, slopes);
    return -slopes[0] * slopes[1];
}

bool statistics_find_smoothness(struct workers *workers, const struct problem *p, const double *w,
                                double loss)
{
    struct statistics *stats = p->statistics;
    const sumopt_sum *sum = p->parameters.sum;
    if (has_sparse_terms(p)) {
        if (!(stats->mean_squares = POOL_NEW(&stats->pool, double, p->width)))
            return false;
        pass_run(workers, p,
                 &(struct pass){.w = w,
                                .sum = stats->mean_squares,
                                .may_stop = true,
                                .visit = add_gradient_squares});
    }
    stats->smoothness = sum ? sum->smoothness : p->loss->smoothness;
    if (stats->smoothness > 0)
        return true;
    if (!sum && !p->loss->has_log_link) {
        stats->smoothness = p->loss->classifies || !(loss > 0) ? 1 : slope_product(p) / loss;
        return true;
    }
    if (!(stats->row_curvatures = POOL_NEW(&stats->pool, float, p->rows->count)))
        return false;
    if (sum) {
        search_curvatures(workers, p, w, min64(SAMPLE_SPACING, p->n / MIN_MOMENT_ROWS));
        return true;
    }
    const double mean = mean_target(workers, p);
    stats->smoothness =
        pass_run(workers, p, &(struct pass){.visit = fit_curvatures, .context = &mean}).sum[0];
    return true;
}

void statistics_find_row_curvatures(struct workers *workers, const struct problem *p,
                                    const double *w)
{
    if (p->statistics->are_curvatures_sampled)
        search_curvatures(workers, p, w, 1);
}

/* ---- Columns ---- */

int64_t moments_sample_size(const struct problem *p)
{
    return min64(p->n, max64(MIN_MOMENT_ROWS, p->n / SAMPLE_SPACING));
}

struct problem sample_problem(const struct problem *p, int64_t size, struct pool *pool)
{
    struct problem sample = *p;
    sample.n = size;
    int32_t *rows = POOL_NEW(pool, int32_t, sample.n);
    const int64_t run = sample_run(p->rows, sample.n);
    uint64_t random = 0;
    for (int64_t at = 0; rows && at < sample.n; at++) {
        const struct range stretch = range_part(p->n, at, sample.n);
        const int64_t position =
            run > 1 ? sample_position(at, sample.n, p->n, run)
                    : stretch.first + random_below(&random, stretch.end - stretch.first);
        rows[at] = (int32_t)listed_row(p->active, position);
    }
    sample.active = rows;
    return sample;
}

static void count_by_weight(const void *context, const struct pass_block *b)
{
    copy_doubles(b->c, b->weights, b->terms.count);
}

void column_means(struct workers *workers, const struct problem *p, enum entry_form form,
                  double *means)
{
    if (!p->weights && !p->active && matrix_stored_means(p->matrix, form, means, p->width)) {
        means[p->width - 1] += p->has_intercept;
        return;
    }
    pass_run(workers, p,
             &(struct pass){
                 .sum = means, .sum_form = form, .is_scalar = true, .visit = count_by_weight});
}

bool statistics_find_mean_squares(struct workers *workers, const struct problem *p)
{
    struct statistics *stats = p->statistics;
    if (!stats->mean_squares && (stats->mean_squares = POOL_NEW(&stats->pool, double, p->width)))
        column_means(workers, p, ENTRY_SQUARE, stats->mean_squares);
    return stats->mean_squares;
}

static void count_visits(const void *context, const struct pass_block *b)
{
    const double *rates = context;
    EACH_ROW (b, i)
        b->c[i] = rates ? rates[b->rows[i]] : 1;
}

void column_counts(struct workers *workers, const struct problem *p, const double *rates,
                   double *counts)
{
    pass_run(workers, p,
             &(struct pass){.sum = counts,
                            .sum_form = ENTRY_PRESENCE,
                            .is_scalar = true,
                            .visit = count_visits,
                            .context = rates});
}

static bool count_rare_columns(struct workers *workers, const struct problem *p)
{
    double *counts = POOL_NEW(&p->statistics->pool, double, p->width);
    if (!counts)
        return false;
    column_counts(workers, p, NULL, counts);
    for (int64_t column = 0; column < p->rows->columns; column++)
        p->statistics->rare_columns += counts[column] <= 1;
    pool_release(&p->statistics->pool, counts);
    return true;
}

/* Columns are ranked by the binary exponents of their mean squares. */
bool statistics_find_tail(struct workers *workers, const struct problem *p)
{
    struct statistics *stats = p->statistics;
    double left = (double)p->rows->columns - (double)MAX_ORDER / (double)p->outputs;
    if (stats->has_tail || is_user_sum(p))
        return true;
    stats->has_tail = true;
    if (!is_dense(p->rows->layout) && !count_rare_columns(workers, p))
        return false;
    if (left <= 0)
        return true;
    if (!statistics_find_mean_squares(workers, p))
        return false;
    double counts[EXPONENTS] = {0}, sums[EXPONENTS] = {0};
    for (int64_t column = 0; column < p->rows->columns; column++) {
        counts[exponent_of(stats->mean_squares[column])]++;
        sums[exponent_of(stats->mean_squares[column])] += stats->mean_squares[column];
    }
    for (int exponent = 0; left > 0; left -= counts[exponent++])
        stats->tail_norm += sums[exponent] * dmin(1, left / dmax(1, counts[exponent]));
    return true;
}

/* Turns each E|a| into the column's squared size. Returns the largest over the geometric mean of
 * all entries. */
static double size_columns(const struct problem *p, double *sizes, double *largest)
{
    const double *mean_squares = p->statistics->mean_squares;
    double log_sum = 0, entries = 0;
    *largest = 0;
    for (int64_t column = 0; column < p->rows->columns; column++) {
        if (!(mean_squares[column] > TINY)) {
            sizes[column] = 0;
            continue;
        }
        sizes[column] = squared_size(mean_squares[column], sizes[column]);
        const double frequency = mean_squares[column] / sizes[column];
        log_sum += frequency * log(sizes[column]);
        entries += frequency;
        *largest = dmax(*largest, sizes[column] * dmin(1, RARE_COLUMN * frequency));
    }
    const double typical = entries > 0 ? exp(log_sum / entries) : 1;
    for (int64_t column = 0; column < p->width; column++)
        if (column >= p->rows->columns || sizes[column] == 0)
            sizes[column] = typical;
    *largest = dmax(*largest, typical);
    return *largest / typical;
}

bool statistics_find_scales(struct workers *workers, const struct problem *p, double ratio)
{
    struct statistics *stats = p->statistics;
    const bool is_normalized =
        stats->max_norm < NORMALIZED_SPREAD * stats->mean_norm && stats->max_norm < NORMALIZED_NORM;
    if (stats->scales || is_user_sum(p) ||
        (ratio > 0 && (stats->are_scales_settled || is_normalized)))
        return true;
    stats->are_scales_settled = true;

    double *sizes = POOL_NEW(&stats->pool, double, p->width), largest;
    if (!sizes || !statistics_find_mean_squares(workers, p))
        return false;
    column_means(workers, p, ENTRY_MAGNITUDE, sizes);
    if (size_columns(p, sizes, &largest) < ratio) {
        pool_release(&stats->pool, sizes);
        return true;
    }

    const double *norms = scaled_norms(workers, p, sizes, &stats->pool);
    if (!norms)
        return false;
    stats->scales = sizes;
    stats->largest_scale = largest;
    set_norms(workers, p, norms);
    return true;
}

bool statistics_find_frequencies(struct workers *workers, const struct problem *p,
                                 const double *rates)
{
    struct statistics *stats = p->statistics;
    if (!stats->frequencies && !(stats->frequencies = POOL_NEW(&stats->pool, double, p->width)))
        return false;
    column_counts(workers, p, rates, stats->frequencies);
    for (int64_t column = 0; column < p->width; column++)
        stats->frequencies[column] /= (double)p->n;
    return true;
}

/* ---- Correlation ---- */

static void project_on_row(const void *context, const struct pass_block *b)
{
    const double *intercept_scale = context;
    const struct problem *p = b->problem;
    EACH_ROW (b, i) {
        const double norm =
            p->statistics->norms[b->rows[i]] + (p->has_intercept ? 1 / *intercept_scale : 0);
        b->c[i] = norm > 0 ? b->z[i] / norm / (double)p->n : 0;
    }
}

double row_correlation(struct workers *workers, const struct problem *p, double intercept_scale)
{
    const double *scales = p->statistics->scales;
    double *v = POOL_NEW(&workers->pool, double, 2 * p->width), length = 1;
    if (!v)
        return -1;
    double *image = v + p->width;
    uint64_t random = 0;
    for (int64_t column = 0; column < p->width; column++)
        v[column] = random_unit(&random);
    for (int iteration = 0; iteration < POWER_ITERATIONS && length > 0; iteration++) {
        pass_run(workers, p,
                 &(struct pass){.w = v,
                                .sum = image,
                                .is_scalar = true,
                                .visit = project_on_row,
                                .context = &intercept_scale});
        double squares = 0;
        for (int64_t column = 0; column < p->width; column++) {
            v[column] = image[column] / (is_intercept(p, column) ? intercept_scale
                                         : scales                ? scales[column]
                                                                 : 1);
            squares += v[column] * image[column];
        }
        length = sqrt(squares);
        for (int64_t column = 0; length > 0 && column < p->width; column++)
            v[column] /= length;
    }
    pool_release(&workers->pool, v);
    return clamp(POWER_MARGIN * length, 1 / (double)p->n, 1);
}
