/* sumopt train */
#include <inttypes.h>

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/text.h"

static void explain_memory(const sumopt_report *r, const struct settings *settings)
{
    if (r->is_paged && !settings->quiet)
        note("the rows do not fit in memory, and were read in chunks");
    if (r->budget && r->budget != settings->options.memory && !settings->quiet)
        note("the run was planned for the memory that is free; --memory %" PRId64 " repeats it",
             r->budget);
    if (settings->options.memory && r->memory > settings->options.memory)
        note("sumopt: warning: the solver's own arrays took %" PRId64
             "M, which is more than --memory allows",
             divide_up(r->memory, 1 << 20));
}

static sumopt_code fit(struct settings *settings, const sumopt_data *data, sumopt_model **model,
                       sumopt_report *report, sumopt_error *error)
{
    struct watch watch;
    TRY(watch_begin(&watch, settings, error));
    return watch_end(&watch, sumopt_train(data, &settings->options, model, report, error), error);
}

static sumopt_code train_and_save(struct settings *settings, const sumopt_data *data,
                                  double load_seconds, enum exit_status *status,
                                  sumopt_error *error)
{
    sumopt_model *model = NULL;
    sumopt_report report = sumopt_default_report();
    sumopt_code code = fit(settings, data, &model, &report, error);
    if (model) { /* even if the trace could not be written */
        describe_objective(&report, settings);
        if (!settings->quiet)
            describe_solve(&report, load_seconds);
        if (!settings->quiet && sumopt_model_is_sparse(model))
            note("%d labels, with %" PRId64 " nonzero weights in all", sumopt_model_classes(model),
                 sumopt_model_nonzeros(model, NULL, NULL, NULL));
        *status = explain_status(report.status, settings);
        explain_report(&report, settings->options.loss, data->schema);
        explain_memory(&report, settings);
        const bool saves = settings->output && *status != EXIT_ERROR;
        if (saves && sumopt_model_save(model, settings->output, error))
            code = error->code;
        else
            describe_saving(*status, settings);
    }
    if (!code && settings->json) {
        fputc('{', stdout);
        print_report_keys(&report);
        const sumopt_cluster *cluster = settings->options.cluster;
        if (cluster)
            printf(", \"ranks\": %d, \"exchanges\": %" PRId64 ", \"messages\": %" PRId64
                   ", \"bytes\": %" PRId64,
                   cluster->ranks, report.exchanges, cluster->messages, cluster->bytes);
        printf(", \"rows\": %" PRId64 ", \"features\": %" PRId64 ", \"load_seconds\": %.6f}\n",
               settings->total_rows, data->features, load_seconds);
    }
    sumopt_model_free(model);
    return code;
}

sumopt_code run_train(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    TRY(sumopt_check_options(&settings->options, error));
    if (is_same_file(settings->trace, settings->output) ||
        is_same_file(settings->trace, settings->warm_start))
        return USAGE_ERROR("a model and the trace cannot share one file");
    TRY(check_model_output(settings, error));
    TRY(check_output(settings->trace, settings, error));
    if (settings->is_crf)
        return train_sequences(settings, status, error);
    if (settings->all_states || settings->all_transitions || settings->min_frequency > 0)
        return USAGE_ERROR(
            "--all-transitions, --all-states and --min-frequency belong to --loss crf");
    return with_inputs(settings, train_and_save, status, error);
}
