/* sumopt train */
#include <inttypes.h>

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/text.h"

static void describe(const sumopt_report *r, double load_seconds)
{
    char gap[64] = "with no bound on its distance from the optimum", method[96];
    if (!isnan(r->gap))
        snprintf(gap, sizeof gap, "at most %.1e above the optimum", r->gap);
    else if (r->status == SUMOPT_STATUS_UNPROVED)
        snprintf(gap, sizeof gap, "within the tolerance by an estimate, not a proof");
    const bool switched = r->first_method != r->method, is_wrapped = r->outer != SUMOPT_OUTER_NONE;
    snprintf(method, sizeof method, "%s%s%s%s%s",
             switched ? sumopt_name(SUMOPT_CHOICE_METHOD, (int)r->first_method) : "",
             switched ? ", then " : "", sumopt_name(SUMOPT_CHOICE_METHOD, (int)r->method),
             is_wrapped ? " under " : "",
             is_wrapped ? sumopt_name(SUMOPT_CHOICE_OUTER, (int)r->outer) : "");
    note("%s: objective %.10g, %s", sumopt_name(SUMOPT_CHOICE_STATUS, (int)r->status), r->objective,
         gap);
    note("%" PRId64 " epochs of %s; %s, %d thread%s; %.3f s to load, %.3f s to solve", r->epochs,
         method, sumopt_name(SUMOPT_CHOICE_MODE, (int)r->mode), r->threads,
         r->threads > 1 ? "s" : "", load_seconds, r->solve_seconds);
    if (r->ranks)
        note("%" PRId64 " ranks, %" PRId64 " exchanges", r->ranks, r->exchanges);
}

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
    struct monitor monitor;
    struct replacement trace = {.file = stdout};
    monitor_begin(&monitor, settings);
    if (settings->trace) {
        TRY(output_begin(&trace, settings->trace, error));
        fputs("epoch,seconds,objective,gap\n", monitor.trace = trace.file);
        settings->options.check_every = 1;
    }
    const sumopt_code code = sumopt_train(data, &settings->options, model, report, error);
    monitor_end(&monitor);
    return output_end(&trace, code, error);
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
            describe(&report, load_seconds);
        if (!settings->quiet && sumopt_model_is_sparse(model))
            note("%d labels, with %" PRId64 " nonzero weights in all", sumopt_model_classes(model),
                 sumopt_model_nonzeros(model, NULL, NULL, NULL));
        *status = explain_status(report.status, settings);
        explain_report(&report, settings->options.loss, data->schema);
        explain_memory(&report, settings);
        const bool saves = settings->output && *status != EXIT_ERROR;
        if (saves && sumopt_model_save(model, settings->output, error))
            code = error->code;
        else if (saves && (!settings->quiet || *status))
            note("model written to %s", settings->output);
        else if (!settings->output && !settings->quiet && !settings->json && *status != EXIT_ERROR)
            note("the model was not saved; add -o MODEL to keep it");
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
    return with_inputs(settings, train_and_save, status, error);
}
