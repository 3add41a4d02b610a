/* Along any direction, the slope of a convex term lies between its backward and its forward
 * difference, at a kink too. That of a smooth one does once the step is short. So only a wrong
 * gradient stays outside them as the step shrinks. */
#include "api/gradient_check.h"

#include <inttypes.h>

#include "base/error.h"
#include "base/random.h"
#include "problem/pass.h"

/* A fault in one term of a few hundred is then in the sample. */
enum { SAMPLED_TERMS = 2048 };
/* Steps are relative to the weights. The range covers terms of any curvature that doubles can. */
static const double FIRST_STEP = 1e-3, LAST_STEP = 1e-12, STEP_DIVISOR = 8;
/* The callbacks may compute in single precision, or approximate their functions. */
static const double VALUE_ERROR = 1e-6, SLOPE_ERROR = 1e-3;

struct line {
    struct term term;
    const double *w, *direction;
    double *point;
    double value, slope;
    double size; /* of the numbers whose rounding is in the value */
};

/* A quotient of differences: forward for a positive step, and backward for a negative one. */
static double difference(const struct line *line, double step)
{
    for (int64_t j = 0; j < term_outputs(&line->term); j++)
        line->point[j] = line->w[j] + step * line->direction[j];
    return (loss_user_sum.value(&line->term, line->point) - line->value) / step;
}

/* How far the slope is outside the differences, at two steps in a row. */
static double slope_error(const struct line *line)
{
    double last = 0, step = FIRST_STEP;
    while (step > LAST_STEP) {
        const double forward = difference(line, step), backward = difference(line, -step);
        const double middle = fabs((forward + backward) / 2 - line->slope);
        const double outside =
            middle - fabs(forward - backward) / 2 - VALUE_ERROR * line->size / step;
        if (middle <= SLOPE_ERROR * fabs(line->slope))
            break;
        if (outside > 0 && last > 0)
            return dmin(last, outside);
        last = outside;
        step /= STEP_DIVISOR;
    }
    return 0;
}

struct finding {
    alignas(CACHE_LINE) double error;
    int64_t row;
};

struct job {
    struct finding *worst; /* of each worker */
};

enum { ERRORS, SLOPES };

static void check_terms(const void *context, const struct pass_block *b)
{
    const struct job *job = context;
    const int64_t dimension = b->problem->outputs;
    const double *w = b->z;
    double *gradient = b->g, *direction = b->c;
    EACH_ROW (b, i) {
        struct line line = {block_term(b, i), w, direction, b->terms.scratch + dimension};
        uint64_t random = scramble((uint64_t)b->rows[i]);
        loss_user_sum.gradient(&line.term, w, gradient);
        line.size = fabs(line.value = loss_user_sum.value(&line.term, w));
        for (int64_t j = 0; j < dimension; j++) {
            direction[j] = (2 * random_unit(&random) - 1) * (1 + fabs(w[j]));
            line.slope += gradient[j] * direction[j];
            line.size += fabs(gradient[j] * w[j]);
        }
        const double error = slope_error(&line);
        b->sums[ERRORS] += error;
        b->sums[SLOPES] += fabs(line.slope);
        if (error > job->worst[b->worker].error)
            job->worst[b->worker] = (struct finding){error, b->rows[i]};
    }
}

sumopt_code check_gradients(struct workers *workers, const struct problem *p, const double *w,
                            sumopt_error *error)
{
    const int64_t batch = p->parameters.sum->fixed_batch;
    const struct job job = {POOL_NEW(&workers->pool, struct finding, workers->count)};
    if (!job.worst)
        return out_of_memory(error);
    const struct totals totals =
        pass_run(workers, p,
                 &(struct pass){.w = w,
                                .spacing = min64(p->n, p->n * batch / SAMPLED_TERMS),
                                .may_stop = true,
                                .visit = check_terms,
                                .context = &job});
    struct finding worst = {0};
    for (int worker = 0; worker < workers->count; worker++)
        worst = job.worst[worker].error > worst.error ? job.worst[worker] : worst;
    pool_release(&workers->pool, job.worst);
    if (!(totals.sum[ERRORS] > SLOPE_ERROR * totals.sum[SLOPES]))
        return SUMOPT_OK;
    return FAIL(error, SUMOPT_ERROR_OPTION,
                "the gradient is wrong: for %s %" PRId64
                ", its slope along a random direction differs by %.3g from that of the values",
                batch > 1 ? "the batch that starts at term" : "term", worst.row * batch,
                worst.error);
}
