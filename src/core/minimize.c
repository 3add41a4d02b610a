/* The user's own sum, as a problem with one column of ones and an output per coordinate. */
#include "core/task.h"

static sumopt_code check_sum(const sumopt_sum *sum, const double *w, sumopt_error *error)
{
    if (sum->terms < 1 || sum->terms > SUMOPT_MAX_ROWS || sum->dimension < 1 ||
        sum->dimension > INT32_MAX || sum->fixed_batch < 0 || !(sum->smoothness >= 0))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a sum needs 1 to 2^31 - 1 terms and dimensions, and no negative setting");
    if (!sum->value || !sum->gradient || !w)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a sum needs value, gradient and a starting point");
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
    if (o->standardize || o->penalty_factors || o->balance_classes || o->class_weight_count ||
        o->warm_start)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "standardize, penalty factors, class weights and warm_start need rows of data");
    if (sum->penalty && (o->l1 > 0 || o->nonnegative))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a penalty of your own replaces l1 and nonnegative: include them in its prox");
    return SUMOPT_OK;
}

static bool describe(struct problem *p, struct design *design, const sumopt_sum *sum)
{
    static const double one = 1;
    const int64_t batches = divide_up(sum->terms, sum->fixed_batch);
    double *numbers = POOL_NEW(&design->pool, double, batches);
    double *weights = POOL_NEW(&design->pool, double, batches);
    design->norms = POOL_NEW(&design->pool, double, batches);
    if (design->pool.failed)
        return false;
    for (int64_t i = 0; i < batches; i++) {
        const int64_t terms = min64(sum->fixed_batch, sum->terms - i * sum->fixed_batch);
        numbers[i] = (double)i;
        weights[i] = (double)terms * (double)batches / (double)sum->terms;
        design->norms[i] = 1;
    }
    design->rows = (struct rows){DENSE_F64, batches, 1, &one, .stride = 0};
    *p = (struct problem){
        &design->rows, design->norms,          numbers,    weights,
        .n = batches,  .loss = &loss_user_sum, .sum = sum, .outputs = sum->dimension,
        .width = 1};
    return true;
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

    struct crew crew;
    struct design design = {0};
    struct problem problem;
    struct ledger ledger = {0};
    struct solver solver = {&problem, &design, &crew, &options, &ledger, .tol = options.tol};
    sumopt_status status;
    bool ok = crew_open(&crew, &options, (double)sum.terms * (32 + 8 * (double)sum.dimension)) &&
              describe(&problem, &design, &sum) && solver_init(&solver);
    if (ok) {
        problem.l1 = penalty.l1;
        problem.l2 = penalty.l2;
        problem.nonnegative = options.nonnegative;
        for (int64_t j = 0; j < sum.dimension; j++)
            solver.w[j] = greater(problem_floor(&problem, 0), w[j]);
        if (sum.penalty)
            sum.penalty_prox(sum.context, NEGLIGIBLE_STEP, solver.w);
        solver_warm(&solver);
        ok = solver_run(&solver, &status);
    }
    if (ok) {
        sumopt_report report = {0};
        report_add(&report, &solver, status, seconds_now() - crew.start);
        export_struct(result, result ? result->size : 0, &report);
        copy_doubles(w, solver.w, sum.dimension);
    }
    solver_free(&solver);
    pool_clear(&design.pool);
    crew_close(&crew);
    return ok ? SUMOPT_OK : out_of_memory(error);
}
