/* Centring. A column whose mean dwarfs its spread is nearly parallel to the intercept, which ruins
 * the conditioning. With a free intercept, any centre gives the same objective. */
#include "base/random.h"
#include "matrix/budget.h"
#include "matrix/rewrite.h"
#include "parallel/ranks.h"

/* The copy pays if some squared mean is MAX_COLUMN_RATIO times its variance, or if their sum is
 * MAX_TOTAL_RATIO times that of the variances. Both ratios multiply the condition number. */
static const double MAX_COLUMN_RATIO = 1000, MAX_TOTAL_RATIO = 20;
/* Rows with a squared norm of at most SCALED_NORM were scaled by the user, and have no large means.
 */
static const double SCALED_NORM = 16;

static int64_t subtract_centre(const struct rewriting *how, struct row row, struct sink sink)
{
    int64_t next = 0; /* in the list of centred columns */
    for (int64_t k = 0; k <= row.count; k++) {
        const int64_t column = k < row.count ? row_column(row, k) : how->columns;
        for (; next < how->listed && how->list[next] <= column; next++)
            if (how->list[next] < column)
                emit(&sink, how->list[next], -how->centre[how->list[next]]);
        if (k < row.count)
            emit(&sink, (int32_t)column, row_value(row, k) - how->centre[column]);
    }
    return sink.count;
}

struct sampling {
    const struct rows *rows;
    const double *weights;
    double *means, *variances;
    uint8_t *counts; /* of the rows that store each column */
};

/* Welford's recurrence, which gives a constant column its exact value and a variance of 0. Any
 * other centre would leave a tiny copy of the intercept. */
static void sample_moments(const void *context, struct range columns, double *totals)
{
    const struct sampling job = *(const struct sampling *)context;
    const struct rows *rows = job.rows;
    double taken = 0, *means = job.means, *variances = job.variances;
    for (int64_t draw = 0; draw < min64(SAMPLE, rows->count); draw++) {
        const struct range stretch = range_part(rows->count, draw, min64(SAMPLE, rows->count));
        uint64_t random = (uint64_t)draw;
        const int64_t i = stretch.first + random_below(&random, stretch.end - stretch.first);
        if (job.weights && job.weights[i] == 0)
            continue;
        const struct row row = rows_get(rows, i);
        for (int64_t k = is_dense(row.layout)
                             ? columns.first
                             : search_sorted(row.indices, row.count, columns.first);
             k < row.count && row_column(row, k) < columns.end; k++) {
            const int64_t column = row_column(row, k);
            const double deviation = row_value(row, k) - means[column];
            means[column] += deviation / ++job.counts[column];
            variances[column] += deviation * (row_value(row, k) - means[column]);
        }
        taken++;
        if (rows->paging)
            rows_release(rows, stretch);
    }
    for (int64_t column = columns.first; taken > 0 && column < columns.end; column++) {
        const double stored = job.counts[column] / taken;
        variances[column] =
            variances[column] / taken + stored * (1 - stored) * square(means[column]);
        means[column] *= stored;
    }
}

/* On wide data the moments cost more than a pass, so they are taken only if some row is long.
 * So they do in a cluster, where they are exchanged. */
static bool may_have_large_means(const struct matrix *matrix, bool is_in_cluster)
{
    const struct rows *rows = &matrix->rows;
    if (rows->layout == SPARSE_CONSTANT)
        return false;
    if (!is_in_cluster && SAMPLE * rows->columns <= rows_values(rows))
        return true;
    for (int64_t i = 0; i < rows->count; i++)
        if (matrix->norms[i] > SCALED_NORM)
            return true;
    return false;
}

/* Only a column that is nonzero in most rows can have a mean above its spread. So centring just
 * those keeps sparse data sparse, and the others would gain less than a factor of two. */
bool matrix_centre(struct matrix *matrix, struct workers *workers, const double *weights)
{
    if (!ranks_any(workers, may_have_large_means(matrix, workers->cluster)))
        return true;
    const struct rows rows = matrix->rows;
    struct pool scratch = {0};
    double *means = POOL_NEW(&matrix->pool, double, rows.columns);
    double *variances = POOL_NEW(&scratch, double, rows.columns);
    uint8_t *counts = POOL_NEW(&scratch, uint8_t, rows.columns);
    int32_t *list = POOL_NEW(&scratch, int32_t, rows.columns);
    bool ok = means && !scratch.failed;
    if (ok) {
        /* One reader of paged rows lets each go when it is done. */
        const double effort = 1 + SAMPLE * rows_mean_length(&rows) / (double)(rows.columns + 1);
        parallel_for(workers, rows.columns, rows.paging ? 0 : effort, sample_moments,
                     &(struct sampling){&rows, weights, means, variances, counts});
        ranks_follow_largest(workers, rows.count, means, rows.columns);
        ranks_follow_largest(workers, rows.count, variances, rows.columns);
        int64_t listed = 0;
        double offset = 0, spread = 0, worst = 0;
        for (int64_t column = 0; column < rows.columns; column++) {
            const double squared_mean = square(means[column]), variance = variances[column];
            spread += variance;
            if (squared_mean <= variance) {
                means[column] = 0;
                continue;
            }
            list[listed++] = (int32_t)column;
            offset += squared_mean;
            if (variance > 0)
                worst = dmax(worst, squared_mean / variance);
        }
        const double values = dmin((double)(rows_values(&rows) + rows.count * listed),
                                   (double)rows.count * (double)rows.columns);
        if ((worst > MAX_COLUMN_RATIO || offset > MAX_TOTAL_RATIO * spread) &&
            copy_bytes(&rows, values) <= copy_room(matrix)) {
            matrix->centre = means;
            ok = matrix_rewrite(matrix, workers,
                                &(struct rewriting){.from = &rows,
                                                    .columns = rows.columns,
                                                    .rewrite = subtract_centre,
                                                    .list = list,
                                                    .listed = listed,
                                                    .centre = means});
        }
    }
    if (!matrix->centre)
        pool_release(&matrix->pool, means);
    pool_clear(&scratch);
    return ok;
}
