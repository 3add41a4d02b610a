#include "certificate/screening.h"

#include "base/quantized.h"
#include "problem/precision.h"

/* A column within MAX_ERROR of l1 may count as violated, and so join the working set. */
static const double MAX_ERROR = 0.02;

/* The gap must grow with the size of each entry of the mean, whatever its sign. */
bool can_screen(struct workers *workers, const struct problem *p, struct restriction restriction)
{
    const struct penalty *h = &p->penalty;
    return restriction.problem && !workers->cluster && p->outputs == 1 && h->l1 > 0 &&
           !h->l1_factors && !penalty_has_bounds(h) && penalty_is_separable(h) && fits_float32(p) &&
           matrix_quantized_rows(p->matrix, workers);
}

struct bounding {
    const struct problem *quantized;
    const double *c;
    double error, *mean;
};

static void sum_row_errors(const void *context, struct range positions, double *totals)
{
    const struct bounding *job = context;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(job->quantized->active, at);
        totals[0] += MAX_QUANTIZATION_ERROR * fabs(job->c[row]) *
                     quantized_unit(rows_get(job->quantized->rows, row));
    }
}

static void enlarge_mean(const void *context, struct range columns, double *totals)
{
    const struct bounding job = *(const struct bounding *)context;
    for (int64_t column = columns.first; column < columns.end; column++)
        job.mean[column] += copysign(job.error, job.mean[column]);
}

bool screen(struct workers *workers, const struct problem *p, struct restriction restriction,
            const double *c, const double *known, double *mean)
{
    struct problem quantized = *p;
    quantized.rows = &p->matrix->quantized;
    struct bounding job = {&quantized, c, .mean = mean};
    job.error = over_rows(workers, p, sum_row_errors, &job).sum[0];
    if (!(job.error < MAX_ERROR * p->penalty.l1))
        return false;
    sum_multiples(workers, &quantized, c, mean);
    parallel_for(workers, p->rows->columns, 0.25, enlarge_mean, &job);
    for (int64_t at = 0; at < restriction.problem->rows->columns; at++)
        mean[restriction.columns[at]] = known[at];
    if (p->has_intercept)
        mean[p->width - 1] = known[restriction.problem->width - 1];
    return true;
}
