#include "distributed/vectors.h"

#include "kernels/dense.h"

enum { STRETCH = 512 };               /* of a sum, which stays in the first cache */
static const double PER_ENTRY = 0.25; /* simple operations, in a vector kernel */

struct job {
    const struct kernels *kernels;
    struct vectors v;
    const double *factors, *x;
    double *out;
};

static void dot_some(const void *context, struct range listed, double *totals)
{
    const struct job *job = context;
    for (int64_t k = listed.first; k < listed.end; k++) {
        double sum = 0;
        for (int64_t at = 0; at < job->v.size; at += INT32_MAX)
            sum += dense_dot(job->kernels, job->v.each[k] + at, job->x + at,
                             min64(INT32_MAX, job->v.size - at));
        job->out[k] = sum;
    }
}

void vectors_dot(struct workers *workers, struct vectors v, const double *x, double *out)
{
    parallel_for(workers, v.count, PER_ENTRY * (double)v.size, dot_some,
                 &(struct job){&workers->kernels, v, NULL, x, out});
}

static void combine_part(const void *context, struct range part, double *totals)
{
    const struct job *job = context;
    for (int64_t at = part.first; at < part.end; at += STRETCH) {
        const int64_t count = min64(STRETCH, part.end - at);
        struct row rows[MAX_LISTED];
        double sum[STRETCH];
        for (int k = 0; k < job->v.count; k++)
            rows[k] = (struct row){job->v.each[k] + at, NULL, (int32_t)count, DENSE_F64};
        zero_doubles(sum, count);
        if (job->v.count)
            job->kernels->accumulate(rows, job->v.count, (struct shape){1, count, -1}, ENTRY_VALUE,
                                     job->factors, sum);
        for (int64_t j = 0; j < count; j++)
            job->out[at + j] = sum[j] + (job->x ? job->x[at + j] : 0);
    }
}

void vectors_combine(struct workers *workers, struct vectors v, const double *factors,
                     const double *base, double *out)
{
    parallel_for(workers, v.size, PER_ENTRY * (v.count + 1), combine_part,
                 &(struct job){&workers->kernels, v, factors, base, out});
}
