/* sumopt compare */
#include <inttypes.h>

#include "cli/study.h"

struct recording {
    FILE *csv, *script;
    const char *method;
    double optimum, error, seconds;
};

static sumopt_code list_methods(const struct settings *settings, struct list *methods,
                                sumopt_error *error)
{
    TRY(split_list("method",
                   settings->method_list ? settings->method_list : "sag,saga,svrg,sdca,point-saga",
                   methods, error));
    for (int i = 0; i < methods->count; i++) {
        sumopt_options options = settings->options;
        TRY(apply_method_name(methods->items[i], &options, error));
    }
    return SUMOPT_OK;
}

/* The certificates are there only for the plot, so their time is left out. */
static int record(void *context, const sumopt_progress *p)
{
    struct recording *r = context;
    if (!p->certified)
        return 0;
    r->seconds = p->seconds - p->check_seconds;
    r->error = dmax(1e-16, (p->objective - r->optimum) / dmax(1e-300, r->optimum));
    fprintf(r->csv, "%s,", r->method);
    const double values[] = {p->epochs, r->seconds, p->objective, p->gap, r->error};
    for (int i = 0; i < COUNT_OF(values); i++)
        print_csv_number(r->csv, values[i], i + 1 < COUNT_OF(values) ? ',' : '\n');
    if (isfinite(r->error))
        fprintf(r->script, "%g %g %g\n", p->epochs, r->seconds, r->error);
    return 0;
}

static sumopt_code find_optimum(const struct settings *settings, const sumopt_data *data,
                                double *optimum, sumopt_error *error)
{
    const sumopt_options *given = &settings->options, defaults = sumopt_default_options();
    sumopt_options options = *given;
    /* The objective is kept, and everything from the method on is left to the solver. */
    const size_t first = offsetof(sumopt_options, method), end = offsetof(sumopt_options, progress);
    memcpy((char *)&options + first, (const char *)&defaults + first, end - first);
    options.simulate = 0;
    options.threads = given->threads;
    options.max_seconds = given->max_seconds;
    options.tol = clamp(given->tol / 100, 1e-13, 1e-8);
    sumopt_model *model;
    sumopt_report report = sumopt_default_report();
    TRY(sumopt_train(data, &options, &model, &report, error));
    const int vectors = sumopt_model_vectors(model);
    sumopt_model_free(model);
    if (vectors > 1 && options.loss != SUMOPT_LOSS_MULTINOMIAL &&
        options.loss != SUMOPT_LOSS_CRAMMER_SINGER)
        return USAGE_ERROR(
            "these %d classes make %d problems, and compare follows one: use --loss multinomial",
            vectors, vectors);
    *optimum = report.objective;
    describe_objective(&report, settings);
    if (isnan(report.gap))
        note("sumopt: warning: the optimum is only an estimate, since this problem has no proof");
    else if (!is_solved(report.status))
        note("sumopt: warning: the optimum is known only to within %.1e", report.gap);
    return SUMOPT_OK;
}

static sumopt_code run_methods(const struct settings *settings, const sumopt_data *data,
                               const struct list *methods, struct recording *r,
                               enum exit_status *status, sumopt_error *error)
{
    fputs("method,epoch,seconds,objective,gap,error\n", r->csv);
    printf("%-28s  epochs   seconds  relative error  status\n", "method");
    for (int i = 0; i < methods->count; i++) {
        sumopt_options options = settings->options;
        TRY(apply_method_name(r->method = methods->items[i], &options, error));
        options.check_every = 1;
        options.progress = record;
        options.context = r;
        sumopt_model *model;
        sumopt_report report = sumopt_default_report();
        fprintf(r->script, "$run%d << END\n", i);
        TRY(sumopt_train(data, &options, &model, &report, error));
        fputs("END\n", r->script);
        sumopt_model_free(model);
        printf("%-28s  %6" PRId64 "  %8.3f  %14.1e  %s\n", r->method, report.epochs, r->seconds,
               r->error, sumopt_name(SUMOPT_CHOICE_STATUS, (int)report.status));
        fflush(stdout);
        if (report.status == SUMOPT_STATUS_INTERRUPTED)
            *status = EXIT_UNFINISHED;
    }
    return SUMOPT_OK;
}

static void describe_plot(const struct plot *plot, const struct settings *settings,
                          const struct list *methods)
{
    plot_begin_panels(plot, name_data(settings).text);
    fprintf(plot->script,
            "set logscale y\nset format y '%%.0e'\nset yrange [%g:*<1000]\nset xrange [0:*]\n"
            "set ylabel 'relative error of the objective'\nset key below height 1 samplen 2\n",
            dmax(1e-16, settings->options.tol / 10));
    for (int panel = 1; panel <= 2; panel++) {
        fprintf(plot->script, "set xlabel '%s'\nplot", panel == 1 ? "epochs" : "seconds");
        for (int i = 0; i < methods->count; i++)
            fprintf(plot->script, " $run%d using %d:3 with lines lt %d title '%s'%c", i, panel,
                    i + 1, methods->items[i], i + 1 < methods->count ? ',' : '\n');
    }
}

static sumopt_code compare(struct settings *settings, const sumopt_data *data, double load_seconds,
                           enum exit_status *status, sumopt_error *error)
{
    struct list methods;
    struct recording recording = {0};
    struct monitor monitor;
    TRY(list_methods(settings, &methods, error));
    monitor_begin(&monitor, settings);
    sumopt_code code = find_optimum(settings, data, &recording.optimum, error);
    monitor_end(&monitor);
    TRY(code);

    char path[PATH_MAX];
    struct replacement csv;
    struct plot plot;
    TRY(path_in_folder(settings, "convergence.csv", path, error));
    TRY(plot_begin(&plot, settings, "convergence.svg", error));
    if (!(code = output_begin(&csv, path, error))) {
        recording.csv = csv.file;
        recording.script = plot.script;
        code = output_end(&csv, run_methods(settings, data, &methods, &recording, status, error),
                          error);
    }
    describe_plot(&plot, settings, &methods);
    return plot_end(&plot, code, error);
}

sumopt_code run_compare(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    struct list methods;
    char path[PATH_MAX];
    TRY(list_methods(settings, &methods, error));
    TRY(path_in_folder(settings, "convergence.csv", path, error));
    return with_inputs(settings, compare, status, error);
}
