#include "api/support.h"

#include <inttypes.h>

#include "base/error.h"

static struct row support_of(const sumopt_sum *sum, int64_t term)
{
    const int64_t *offsets = sum->support_offsets + term;
    return (struct row){.indices = sum->support + offsets[0],
                        .count = (int32_t)(offsets[1] - offsets[0])};
}

/* ---- Checking ---- */

enum { LONGEST, DISORDER };

static void survey_terms(const void *context, struct range terms, double *totals)
{
    const sumopt_sum *sum = context;
    for (int64_t term = terms.first; term < terms.end; term++) {
        const struct row row = support_of(sum, term);
        int faults =
            row.count && (row.indices[0] < 0 || row.indices[row.count - 1] >= sum->dimension);
        for (int32_t k = 1; k < row.count; k++)
            faults |= row.indices[k] <= row.indices[k - 1];
        totals[LONGEST] = dmax(totals[LONGEST], row.count);
        totals[DISORDER] += faults;
    }
}

/* `marks` has the last term that named each coordinate, from 1. */
static sumopt_code check_any_order(const sumopt_sum *sum, int32_t *marks, sumopt_error *error)
{
    for (int64_t term = 0; term < sum->terms; term++) {
        const struct row row = support_of(sum, term);
        for (const int32_t *j = row.indices; j < row.indices + row.count; j++) {
            if (*j < 0 || *j >= sum->dimension)
                return FAIL(error, SUMOPT_ERROR_DATA,
                            "term %" PRId64 " names coordinate %d, but there are %" PRId64, term,
                            *j, sum->dimension);
            if (marks[*j] == term + 1)
                return FAIL(error, SUMOPT_ERROR_DATA, "term %" PRId64 " names coordinate %d twice",
                            term, *j);
            marks[*j] = (int32_t)(term + 1);
        }
    }
    return SUMOPT_OK;
}

sumopt_code support_check(struct workers *workers, const sumopt_sum *sum, int64_t *longest,
                          sumopt_error *error)
{
    const int64_t *offsets = sum->support_offsets;
    for (int64_t term = 0; term < sum->terms; term++)
        if (offsets[0] || offsets[term + 1] < offsets[term] ||
            offsets[term + 1] - offsets[term] > sum->dimension)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "support_offsets must rise from 0, by at most the dimension, which fails "
                        "at term %" PRId64,
                        term);
    const double length = (double)offsets[sum->terms] / (double)sum->terms;
    const struct totals totals = parallel_for(workers, sum->terms, 1 + length, survey_terms, sum);
    *longest = (int64_t)totals.max[LONGEST];
    if (totals.sum[DISORDER] == 0)
        return SUMOPT_OK;
    int32_t *marks = POOL_NEW(&workers->pool, int32_t, sum->dimension);
    const sumopt_code code = marks ? check_any_order(sum, marks, error) : out_of_memory(error);
    pool_release(&workers->pool, marks);
    return code;
}

/* ---- Spreading ---- */

struct spread {
    sumopt_sum dense;
    const sumopt_sum *sparse;
    double *x, *gradient; /* packed */
};

static struct row pack(const struct spread *s, int64_t term, const double *w)
{
    const struct row row = support_of(s->sparse, term);
    for (int32_t k = 0; k < row.count; k++)
        s->x[k] = w[row.indices[k]];
    return row;
}

static double spread_term(void *context, int64_t term, const double *w, double *gradient)
{
    const struct spread *s = context;
    const struct row row = pack(s, term, w);
    const double value = s->sparse->term(s->sparse->context, term, s->x, s->gradient);
    zero_doubles(gradient, s->dense.dimension);
    for (int32_t k = 0; k < row.count; k++)
        gradient[row.indices[k]] = s->gradient[k];
    return value;
}

static void spread_prox(void *context, int64_t term, double step, double *w)
{
    const struct spread *s = context;
    const struct row row = pack(s, term, w);
    s->sparse->prox(s->sparse->context, term, step, s->x);
    for (int32_t k = 0; k < row.count; k++)
        w[row.indices[k]] = s->x[k];
}

const sumopt_sum *support_spread(const sumopt_sum *sparse, struct pool *pool)
{
    struct spread *s = POOL_NEW(pool, struct spread, 1);
    double *x = POOL_NEW(pool, double, 2 * sparse->dimension);
    if (pool->failed)
        return NULL;
    *s = (struct spread){*sparse, sparse, x, x + sparse->dimension};
    s->dense.context = s;
    s->dense.support_offsets = NULL;
    s->dense.support = NULL;
    s->dense.term = spread_term;
    s->dense.prox = sparse->prox ? spread_prox : NULL;
    return &s->dense;
}
