/* Small problems, and an objective and a gap that owe nothing to the library. */
#pragma once

#include <criterion/criterion.h>

#include "base/common.h"
#include "base/memory.h"
#include "base/random.h"
#include "methods/method.h"
#include "solvers/solver.h"

/* Methods and losses come from their registries, so that a new one is tested too. Kaczmarz takes
 * hardly any problem, and has tests of its own. */
#define EACH_METHOD(method)                                                                        \
    for (sumopt_method method = SUMOPT_METHOD_AUTO;                                                \
         sumopt_name(SUMOPT_CHOICE_METHOD, (int)method); method++)
#define EACH_INCREMENTAL(method)                                                                   \
    EACH_METHOD (method)                                                                           \
        if (is_incremental(method) && method != SUMOPT_METHOD_KACZMARZ)
#define EACH_METHOD_OF(options)                                                                    \
    for ((options).method = SUMOPT_METHOD_AUTO;                                                    \
         sumopt_name(SUMOPT_CHOICE_METHOD, (int)(options).method); (options).method++)             \
        if (!is_for_least_squares((options).method) || is_allowed(&(options)))
#define EACH_PRECISE_METHOD_OF(options)                                                            \
    EACH_METHOD_OF (options)                                                                       \
        if (!is_noisy((options).method))
#define EACH_LOSS(loss) for (sumopt_loss loss = 0; loss_find((int)loss); loss++)

static inline bool is_incremental(sumopt_method method)
{
    return method_find(method, SUMOPT_ISA_PORTABLE);
}

static inline bool is_for_least_squares(sumopt_method method)
{
    return method &&
           (method_traits(method).needs_squared_loss || method_traits(method).needs_exact_fit);
}

/* Whether a method has no variance reduction, and so cannot reach a tight tolerance. */
static inline bool is_noisy(sumopt_method method)
{
    return is_incremental(method) && method_find(method, SUMOPT_ISA_PORTABLE)->needs_schedule;
}

static inline bool is_allowed(const sumopt_options *options)
{
    return !sumopt_check_options(options, NULL);
}

/* Sanitized and emulated code is many times slower, so there the largest tables of cases are
 * sampled. */
#if defined __SANITIZE_ADDRESS__ || defined IS_EMULATED
enum { THINNING = 7 };
#else
enum { THINNING = 1 };
#endif

static inline bool is_sampled(void)
{
    static int cases;
    return cases++ % THINNING == 0;
}

/* One matrix in both layouts. Everything lives until the test's process ends. */
struct sample {
    int rows, features;
    double *x, *y, *weights;
    sumopt_data dense, sparse;
    double *offsets;
};

void *keep(int64_t count, size_t size);
#define KEEP(type, count) ((type *)keep(count, sizeof(type)))

double gaussian(uint64_t *random);

/* In place of a number of classes. */
enum { REAL_LABELS = 0, POSITIVE_LABELS = -1, COUNT_LABELS = -2 };

/* Rows of about unit length, labelled by a noisy linear model. */
struct sample sample_new(int rows, int features, double density, int classes, uint64_t seed);
struct sample sample_from(int rows, int features, const double *x, const double *y);
/* Call after changing x, weights or offsets. */
void sample_refresh(struct sample *s);
void sample_weigh(struct sample *s);
int classes_for(sumopt_loss loss);

struct fit {
    sumopt_report report;
    sumopt_model *model;
    int vectors;
    double *w; /* vector by vector */
    const double *b;
};

/* Keeps the model. */
struct fit fit_of(sumopt_model *model, sumopt_report report);
/* Fails the test if the call does. */
struct fit train(const sumopt_data *data, sumopt_options options);
/* The same, and the run must converge with an honest report. */
struct fit solve(const struct sample *s, const sumopt_data *data, sumopt_options options);
sumopt_options tight(sumopt_loss loss, double l1, double l2, bool intercept, double tol);

double objective_of(const struct sample *s, const sumopt_options *options, const struct fit *fit);
/* Only for smooth losses and l2 > 0: bounds the error over w by strong convexity, and adds the
 * squared gradient of the intercept over l2. */
double gap_of(const struct sample *s, const sumopt_options *options, const struct fit *fit);
double distance(const double *a, const double *b, int64_t count);

#define assert_near(a, b, tolerance)                                                               \
    cr_assert(fabs((a) - (b)) <= (tolerance), "%s = %.17g, but %s = %.17g", #a, a, #b, (double)(b))
#define assert_mentions(text, part)                                                                \
    cr_assert(strstr(text, part) != NULL, "'%s' lacks '%s'", text, part)

/* A source that reads from memory, in pieces of at most `step` bytes. */
struct text {
    const char *at;
    size_t left, step;
};

sumopt_source text_source(const char *bytes, size_t size);
/* The dense value of a cell. */
double cell(const sumopt_data *data, int64_t row, int64_t feature);
const char *scratch_path(const char *name);
