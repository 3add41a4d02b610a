#include "core/geometry.h"

#include "base/random.h"

static void sum_norms(const void *context, struct range positions, double *totals)
{
    const struct geometry *g = context;
    double sum = 0, peak = 0;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(g->problem->active, at);
        const double norm = problem_weight(g->problem, row) * g->norms[row];
        sum += norm;
        peak = greater(peak, norm);
    }
    totals[0] = sum;
    totals[1] = peak;
}

static void summarize_norms(struct geometry *g)
{
    crew_for(g->crew, g->problem->n, sum_norms, g);
    g->mean_norm = crew_total(g->crew, 0) / (double)g->problem->n;
    g->max_norm = crew_peak(g->crew, 1);
}

void geometry_init(struct geometry *g, const struct problem *problem, struct crew *crew,
                   struct pool *pool)
{
    *g = (struct geometry){problem, crew, pool, .largest_scale = 1, .norms = problem->norms};
    summarize_norms(g);
    g->plain_mean_norm = g->mean_norm;
}

static void count_by_weight(const void *context, const struct pass_block *b)
{
    copy_doubles(b->c, b->weights, b->terms.count);
}

void column_means(struct crew *crew, const struct problem *problem, enum entry_form form,
                  double *means)
{
    pass_run(crew, problem,
             &(struct pass){
                 .sum = means, .sum_form = form, .is_scalar = true, .visit = count_by_weight});
}

bool geometry_find_mean_squares(struct geometry *g)
{
    if (!g->mean_squares && (g->mean_squares = POOL_NEW(g->pool, double, g->problem->width)))
        column_means(g->crew, g->problem, ENTRY_SQUARE, g->mean_squares);
    return g->mean_squares;
}

struct norm_store {
    double *norms, offset;
};

static void store_norm(const void *context, const struct pass_block *b)
{
    const struct norm_store *store = context;
    EACH_ROW (b, i)
        store->norms[b->rows[i]] = store->offset + b->z[i];
}

double *scaled_norms(struct crew *crew, const struct problem *p, const double *scales,
                     double offset, struct pool *pool)
{
    double *inverses = POOL_NEW(pool, double, p->width);
    const struct norm_store store = {crew_doubles(crew, pool, p->rows->count), offset};
    if (pool->failed)
        return NULL;
    for (int64_t column = 0; column < p->width - p->intercept; column++)
        inverses[column] = scales[column] > 1e-280 ? 1 / scales[column] : 0;
    pass_run(crew, p,
             &(struct pass){.w = inverses,
                            .w_form = ENTRY_SQUARE,
                            .is_scalar = true,
                            .visit = store_norm,
                            .context = &store});
    pool_release(pool, inverses);
    return store.norms;
}

/* Turns mean magnitudes into squared sizes, and returns the largest over that of a typical
 * entry. Dividing by a column's whole mean square would blow up the rare features of sparse data.
 */
static double size_columns(const struct geometry *g, double *sizes, double *largest)
{
    double log_sum = 0, entries = 0;
    *largest = 0;
    for (int64_t column = 0; column < g->problem->rows->columns; column++) {
        if (!(g->mean_squares[column] > 1e-280)) {
            sizes[column] = 0;
            continue;
        }
        sizes[column] = square(g->mean_squares[column] / sizes[column]);
        const double frequency = g->mean_squares[column] / sizes[column];
        log_sum += frequency * log(sizes[column]);
        entries += frequency;
        *largest = greater(*largest, sizes[column] * lesser(1, 100 * frequency));
    }
    const double typical = entries > 0 ? exp(log_sum / entries) : 1;
    for (int64_t column = 0; column < g->problem->width; column++)
        if (column >= g->problem->rows->columns || sizes[column] == 0)
            sizes[column] = typical;
    *largest = greater(*largest, typical);
    return *largest / typical;
}

bool geometry_find_scales(struct geometry *g, double ratio)
{
    const struct problem *p = g->problem;
    /* Rows of one length were scaled by someone. */
    const bool is_normalized = g->max_norm < 1.001 * g->mean_norm && g->max_norm < 100;
    if (g->scales || (ratio > 0 && (g->has_tried_scales || is_normalized)))
        return true;
    g->has_tried_scales = true;

    double *sizes = POOL_NEW(g->pool, double, p->width), largest;
    if (!sizes || !geometry_find_mean_squares(g))
        return false;
    column_means(g->crew, p, ENTRY_MAGNITUDE, sizes);
    if (size_columns(g, sizes, &largest) < ratio) {
        pool_release(g->pool, sizes);
        return true;
    }

    const double *norms = scaled_norms(g->crew, p, sizes, 0, g->pool);
    if (!norms)
        return false;
    g->scales = sizes;
    g->largest_scale = largest;
    g->norms = norms;
    summarize_norms(g);
    return true;
}

static void count_by_chance(const void *context, const struct pass_block *b)
{
    const double *chances = context;
    EACH_ROW (b, i)
        b->c[i] = (chances ? chances[b->rows[i]] : 1) / (double)b->terms.problem->n;
}

bool geometry_find_frequencies(struct geometry *g, const double *chances)
{
    if (!g->frequencies && !(g->frequencies = POOL_NEW(g->pool, double, g->problem->width)))
        return false;
    pass_run(g->crew, g->problem,
             &(struct pass){.sum = g->frequencies,
                            .sum_form = ENTRY_PRESENCE,
                            .is_scalar = true,
                            .visit = count_by_chance,
                            .context = chances});
    return true;
}

struct power_iteration {
    const struct geometry *geometry;
    double bias_scale;
};

static void project_on_row(const void *context, const struct pass_block *b)
{
    const struct power_iteration *job = context;
    const struct problem *p = b->terms.problem;
    EACH_ROW (b, i) {
        const double norm =
            job->geometry->norms[b->rows[i]] + (p->intercept ? 1 / job->bias_scale : 0);
        b->c[i] = norm > 0 ? b->z[i] / norm / (double)p->n : 0;
    }
}

double geometry_correlation(const struct geometry *g, double bias_scale)
{
    enum { ITERATIONS = 8 };
    const struct problem *p = g->problem;
    double *v = POOL_NEW(g->pool, double, 2 * p->width), *image = v + p->width, length = 1;
    if (!v)
        return -1;
    uint64_t random = 0;
    for (int64_t column = 0; column < p->width; column++)
        v[column] = random_unit(&random);
    for (int iteration = 0; iteration < ITERATIONS && length > 0; iteration++) {
        pass_run(g->crew, p,
                 &(struct pass){.w = v,
                                .sum = image,
                                .is_scalar = true,
                                .visit = project_on_row,
                                .context = &(struct power_iteration){g, bias_scale}});
        double squares = 0;
        for (int64_t column = 0; column < p->width; column++) {
            v[column] = image[column] / (is_intercept(p, column) ? bias_scale
                                         : g->scales             ? g->scales[column]
                                                                 : 1);
            squares += v[column] * image[column];
        }
        length = sqrt(squares);
        for (int64_t column = 0; length > 0 && column < p->width; column++)
            v[column] /= length;
    }
    pool_release(g->pool, v);
    /* The iteration approaches the eigenvalue from below. */
    return clamp(1.25 * length, 1 / (double)p->n, 1);
}
