/* The entry point that trains a conditional random field. */
#include "api/options.h"
#include "api/report.h"
#include "modes/mode.h"
#include "sequences/solve.h"

#define REFUSE(...) FAIL(error, SUMOPT_ERROR_OPTION, __VA_ARGS__)

/* Before options_import, whose advice is for linear models. */
static sumopt_code check_options(const sumopt_options *o, sumopt_error *error)
{
    const struct {
        const char *name;
        bool is_set;
    } foreign[] = {
        {"bounds", o->nonnegative || o->lower != -HUGE_VAL || o->upper != HUGE_VAL ||
                       o->lower_bounds || o->upper_bounds},
        {"groups", o->groups},
        {"penalty factors", o->penalty_factors},
        {"scaling of attributes", o->standardize || o->scale},
        {"class weights", o->balance_classes || o->class_weight_count},
        {"warm start", o->warm_start},
        {"cluster or checkpoints", o->cluster || o->checkpoint},
        {"step or schedule", o->step != 0 || o->schedule},
        {"inner length", o->inner_length || o->random_inner_length},
        {"choice of outer loop or kappa", o->outer > SUMOPT_OUTER_AUTO || o->kappa != 0},
        {"synchronous mini-batch", !o->local_steps || o->batch_growth > 1},
        {"simulated workers", o->simulate},
        {"textbook form", o->textbook},
    };
    for (int i = 0; i < COUNT_OF(foreign); i++)
        if (foreign[i].is_set)
            return REFUSE("a CRF takes no %s", foreign[i].name);
    if (o->method != SUMOPT_METHOD_AUTO && o->method != SUMOPT_METHOD_SDCA)
        return REFUSE("a CRF is trained by method sdca: use that, or auto");
    if (o->sampling != SUMOPT_SAMPLING_AUTO && o->sampling != SUMOPT_SAMPLING_SHUFFLE &&
        o->sampling != SUMOPT_SAMPLING_ADAPTIVE)
        return REFUSE("a CRF takes sampling adaptive, which follows the gaps, or shuffle");
    return SUMOPT_OK;
}

static sumopt_code import_options(sumopt_options *options, const sumopt_options *given,
                                  sumopt_error *error)
{
    sumopt_options own = sumopt_default_options();
    if (given)
        TRY(import_struct(&own, given, SIZE_THROUGH(sumopt_options, context), "options", error));
    TRY(check_options(&own, error));
    const sumopt_sampling sampling = own.sampling;
    own.method = SUMOPT_METHOD_AUTO;
    own.sampling = SUMOPT_SAMPLING_AUTO;
    TRY(options_import(options, &own, NULL, error));
    options->sampling = sampling;
    return SUMOPT_OK;
}

static sumopt_code train(struct corpus *corpus, const sumopt_sequences *data,
                         const sumopt_options *options, struct workers *workers, struct pool *pool,
                         sumopt_report *result, sumopt_error *error)
{
    const sumopt_penalty penalty = resolved_penalty(options, (double)data->count);
    TRY(options_check_penalty(options, penalty, error));
    sumopt_report report = {
        .size = sizeof report,
        .method = SUMOPT_METHOD_SDCA,
        .first_method = SUMOPT_METHOD_SDCA,
        .outer = SUMOPT_OUTER_CATALYST,
        .mode = resolved_mode(options, workers->count),
        .isa = workers->isa,
        .pin = team_binding(workers->team),
        .threads = workers->count,
        .l1 = penalty.l1,
        .l2 = penalty.l2,
        .budget = options->memory,
    };
    TRY(corpus_plan(corpus, data, workers, pool, error));
    TRY(crf_solve(corpus, workers, options, pool, &report, error));
    if (!crf_set_names(corpus->features.model, data->attribute_names, data->label_names))
        return out_of_memory(error);
    report.solve_seconds = seconds_now() - workers->stop->start;
    report_counts(&report.plan, workers);
    report_cpu_times(&report, workers, options);
    export_struct(result, result ? result->size : 0, &report);
    return SUMOPT_OK;
}

sumopt_code sumopt_crf_train(const sumopt_sequences *given_data,
                             const sumopt_options *given_options, sumopt_crf **model,
                             sumopt_report *report, sumopt_error *error)
{
    if (!model)
        return REFUSE("training needs a place for the model");
    *model = NULL;
    sumopt_options options;
    sumopt_sequences data;
    struct stop stop;
    TRY(import_options(&options, given_options, error));
    stop_init(&stop, &options);
    TRY(sequences_import(&data, given_data, true, error));

    struct workers workers;
    struct corpus corpus = {0};
    struct pool pool = {0};
    const sumopt_code code = workers_open(&workers, &options, &stop, crf_useful_workers(&data))
                                 ? train(&corpus, &data, &options, &workers, &pool, report, error)
                                 : out_of_memory(error);
    pool_clear(&pool);
    workers_close(&workers);
    if (code)
        sumopt_crf_free(corpus.features.model);
    else
        *model = corpus.features.model;
    return code;
}
