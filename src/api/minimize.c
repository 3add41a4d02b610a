/* The user's own sum, as a problem with one column of ones and an output per coordinate.
 * Under sparse terms it has a column for each coordinate, and their supports are its rows. */
#include "api/gradient_check.h"
#include "api/options.h"
#include "api/report.h"
#include "api/support.h"
#include "problem/cost.h"

/* For each coordinate, a callback takes about as long as a built-in loss for CALLBACK_VALUES. */
enum { CALLBACK_VALUES = 8 };
/* Beside a table, a solve keeps about SHARED_VECTORS of the model's size, WORKER_VECTORS more for
 * each worker, and TERM_BYTES for each term. */
enum { SHARED_VECTORS = 12, WORKER_VECTORS = 16, TERM_BYTES = 64 };

static sumopt_code check_sum(const sumopt_sum *sum, const double *w, sumopt_error *error)
{
    if (sum->terms < 1 || sum->terms > SUMOPT_MAX_ROWS || sum->dimension < 1 ||
        sum->dimension > INT32_MAX || sum->fixed_batch < 0 || !(sum->smoothness >= 0))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a sum needs 1 to 2^31 - 1 terms and dimensions, and no negative setting");
    if ((!sum->term && (!sum->value || !sum->gradient)) || !w)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a sum needs term, or value and gradient, and a starting point");
    if (!sum->support != !sum->support_offsets || (sum->support && !sum->term))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "sparse terms need support, support_offsets and term");
    if (sum->support && (sum->penalty || sum->fixed_batch > 1))
        return FAIL(
            error, SUMOPT_ERROR_OPTION,
            "sparse terms take no fixed_batch, and no penalty of your own: use l1, l2 and bounds");
    if (!sum->penalty != !sum->penalty_prox)
        return FAIL(error, SUMOPT_ERROR_OPTION, "give both penalty and penalty_prox, or neither");
    for (int64_t j = 0; j < sum->dimension; j++)
        if (!isfinite(w[j]))
            return FAIL(error, SUMOPT_ERROR_DATA, "the starting point must be finite");
    return SUMOPT_OK;
}

static sumopt_code check_options(const sumopt_options *o, const sumopt_sum *sum,
                                 sumopt_error *error)
{
    if (o->scale || o->penalty_factors || o->balance_classes || o->class_weight_count ||
        o->warm_start)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "standardize, penalty factors, class weights and warm_start need rows of data");
    if (sum->penalty && (o->l1 > 0 || o->lower > -HUGE_VAL || o->upper < HUGE_VAL))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a penalty of your own replaces l1 and bounds: include them in its prox");
    return SUMOPT_OK;
}

static bool describe(struct problem *p, struct matrix *matrix, const sumopt_sum *sum,
                     int64_t longest, const sumopt_options *options)
{
    const int64_t batches = divide_up(sum->terms, sum->fixed_batch);
    double *numbers = POOL_NEW(&matrix->pool, double, batches);
    double *weights = POOL_NEW(&matrix->pool, double, batches);
    matrix->norms = POOL_NEW(&matrix->pool, double, batches);
    double *scratch = sum->penalty ? POOL_NEW(&matrix->pool, double, sum->dimension) : NULL;
    double *value = POOL_NEW(&matrix->pool, double, 1);
    if (matrix->pool.failed)
        return false;
    for (int64_t i = 0; i < batches; i++) {
        const int64_t terms = min64(sum->fixed_batch, sum->terms - i * sum->fixed_batch);
        numbers[i] = (double)i;
        weights[i] = (double)terms * (double)batches / (double)sum->terms;
        matrix->norms[i] = 1;
    }
    matrix->rows = sum->support ? (struct rows){SPARSE_CONSTANT, batches,      sum->dimension,
                                                value,           sum->support, sum->support_offsets}
                                : (struct rows){DENSE_F64, batches, 1, value};
    /* Columns are then measured as if each term depended on one direction, of length 1. */
    *value = 1 / sqrt(dmax(1, rows_mean_length(&matrix->rows)));
    *p = (struct problem){
        .targets = numbers,
        .weights = weights,
        .n = batches,
        .loss = sum->support ? &loss_sparse_terms : &loss_user_sum,
        .parameters = {.outputs = sum->support ? 1 : sum->dimension, .sum = sum},
        .penalty = {.ops = sum->penalty ? &penalty_user : &penalty_elastic_net,
                    .common = options_common_bounds(options),
                    .sum = sum,
                    .scratch = scratch},
    };
    problem_set_matrix(p, matrix);
    p->parameters.outputs = max64(p->outputs, longest);
    return true;
}

/* Refuses a budget that the vectors, or a named method's table, would break. */
static sumopt_code set_budget(const struct problem *p, const sumopt_options *options, int workers,
                              sumopt_error *error)
{
    const double vectors =
        8 * (double)problem_size(p) * (SHARED_VECTORS + WORKER_VECTORS * workers) +
        TERM_BYTES * (double)p->n;
    const struct traits traits =
        options->method ? method_traits(options->method) : (struct traits){0};
    const bool has_table = traits.has_table && traits.is_incremental;
    const double needed = vectors + (has_table ? table_bytes(p) : 0);
    p->matrix->budget = (struct budget){.limit = (double)options->memory,
                                        .spent = vectors,
                                        .solves = 1,
                                        .is_tight = options->memory};
    if (!options->memory || needed <= (double)options->memory)
        return SUMOPT_OK;
    return FAIL(error, SUMOPT_ERROR_MEMORY,
                "the memory budget is too small: this takes about %.0fM%s",
                ceil(needed / (1 << 20)),
                has_table ? "; svrg needs no table, and fixed_batch makes it smaller" : "");
}

/* The check of the start shows how long the last will take, and the deadline leaves time for it. */
static bool run_from_start(struct solve *solve, struct stop *stop, const struct goal *goal,
                           struct outcome *outcome)
{
    sumopt_status status = SUMOPT_STATUS_STALLED;
    if (!solve_begin(solve, goal))
        return false;
    const double start = seconds_now();
    const bool is_done = solve_check(solve, NULL, (struct restriction){0});
    stop->deadline -= seconds_now() - start;
    return (is_done || solve_continue(solve, &status)) && solve_end(solve, status, outcome);
}

/* A gradient can be right at the start and wrong at the result, where the proof relies on it. */
static sumopt_code minimize(const struct context *context, const struct problem *p,
                            sumopt_penalty penalty, double *w, sumopt_report *result,
                            sumopt_error *error)
{
    struct workers *workers = context->workers;
    TRY(set_budget(p, context->options, workers->count, error));
    struct iterate iterate;
    struct outcome outcome;
    struct solve *solve = solve_create(context, p, &iterate);
    if (!solve)
        return out_of_memory(error);
    copy_doubles(iterate.w, w, p->parameters.sum->dimension);
    penalty_project(&p->penalty, iterate.w);
    iterate.holds = HOLDS_MODEL;
    const struct goal goal = {.penalty = penalty, .tol = context->options->tol};
    sumopt_code code = check_gradients(workers, p, iterate.w, error);
    if (!code)
        code = run_from_start(solve, workers->stop, &goal, &outcome)
                   ? check_gradients(workers, p, iterate.w, error)
                   : out_of_memory(error);
    if (!code) {
        sumopt_report report =
            report_of(context, penalty, &outcome, seconds_now() - workers->stop->start);
        report.memory = outcome.bytes;
        report_cpu_times(&report, workers, context->options);
        export_struct(result, result ? result->size : 0, &report);
        copy_doubles(w, iterate.w, p->parameters.sum->dimension);
    }
    solve_destroy(solve);
    return code;
}

sumopt_code sumopt_minimize(const sumopt_sum *given_sum, const sumopt_options *given_options,
                            double *w, sumopt_report *result, sumopt_error *error)
{
    sumopt_sum sum = sumopt_default_sum();
    sumopt_options options;
    TRY(import_struct(&sum, given_sum, SIZE_THROUGH(sumopt_sum, fixed_batch), "sum", error));
    TRY(check_sum(&sum, w, error));
    sum.fixed_batch = max64(1, min64(sum.fixed_batch, sum.terms));
    TRY(options_import(&options, given_options, &sum, error));
    TRY(check_options(&options, &sum, error));
    if (options.C == 0 && options.l2 == SUMOPT_DEFAULT_L2)
        options.l2 = 0;
    const sumopt_penalty penalty = resolved_penalty(&options, (double)sum.terms);
    TRY(options_check_penalty(&options, penalty, error));

    struct stop stop;
    struct workers workers;
    struct matrix matrix = {0};
    struct problem problem;
    const struct context context = {&workers, &options, &(struct counters){0}};
    const double values = sum.support ? (double)sum.support_offsets[sum.terms]
                                      : (double)sum.terms * (double)sum.dimension;
    /* What a term costs is not known, so a caller who names the threads gets them. */
    const int wanted =
        sum.term && options.threads
            ? options.threads
            : workers_for_work(SWEEP_ROW_VALUES * (double)sum.terms + CALLBACK_VALUES * values);
    stop_init(&stop, &options);
    int64_t longest = 0;
    sumopt_code code = !workers_open(&workers, &options, &stop, wanted) ? out_of_memory(error)
                       : sum.support ? support_check(&workers, &sum, &longest, error)
                                     : SUMOPT_OK;
    const sumopt_sum *solved = sum.support && options.mode == SUMOPT_MODE_REFERENCE
                                   ? support_spread(&sum, &matrix.pool)
                                   : &sum;
    if (!code)
        code = solved && describe(&problem, &matrix, solved, longest, &options)
                   ? minimize(&context, &problem, penalty, w, result, error)
                   : out_of_memory(error);
    pool_clear(&matrix.pool);
    workers_close(&workers);
    return code;
}
