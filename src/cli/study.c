#include "cli/study.h"

#include <stdlib.h>

sumopt_code read_design(const struct settings *settings, const char *methods, const char *modes,
                        struct design *design, sumopt_error *error)
{
    struct list counts = {.count = 0};
    TRY(split_list("method", settings->method_list ? settings->method_list : methods,
                   &design->methods, error));
    TRY(split_list("mode", settings->mode_list ? settings->mode_list : modes, &design->modes,
                   error));
    if (settings->thread_list)
        TRY(split_list("threads", settings->thread_list, &counts, error));
    for (int i = 0; i < counts.count; i++) {
        int64_t threads;
        TRY(parse_whole_number("threads", counts.items[i], 1, SUMOPT_MAX_THREADS, &threads, error));
        design->threads[i] = (int)threads;
    }
    design->thread_counts = counts.count;
    if (settings->repeats > MAX_REPEATS)
        return USAGE_ERROR("--repeats can be at most %d", MAX_REPEATS);
    return SUMOPT_OK;
}

static sumopt_code apply_method_name(const char *name, sumopt_options *options, sumopt_error *error)
{
    char method[64];
    int value;
    const size_t length = strcspn(name, "+");
    snprintf(method, sizeof method, "%.*s", (int)length, name);
    TRY(sumopt_lookup(SUMOPT_CHOICE_METHOD, method, &value, error));
    options->method = (sumopt_method)value;
    if (name[length]) {
        TRY(sumopt_lookup(SUMOPT_CHOICE_OUTER, name + length + 1, &value, error));
        options->outer = (sumopt_outer)value;
    }
    return sumopt_check_options(options, error);
}

sumopt_code configure_run(const struct settings *settings, const char *method, const char *mode,
                          bool has_other_modes, int threads, sumopt_options *options,
                          sumopt_error *error)
{
    int value;
    TRY(sumopt_lookup(SUMOPT_CHOICE_MODE, mode, &value, error));
    *options = settings->options;
    options->mode = (sumopt_mode)value;
    options->threads = threads;
    if (has_other_modes && options->mode != SUMOPT_MODE_LOCKFREE)
        options->flush_every = options->simulate = 0;
    if (has_other_modes && options->mode != SUMOPT_MODE_MINIBATCH) {
        options->batch = 0;
        options->batch_growth = 0;
        options->local_steps = 1;
    }
    return apply_method_name(method, options, error);
}

sumopt_code find_optimum(const struct settings *settings, const sumopt_data *data, double tol,
                         double *optimum, sumopt_error *error)
{
    const sumopt_options *given = &settings->options, defaults = sumopt_default_options();
    sumopt_options options = *given;
    /* The objective is kept, and everything from the method on is left to the solver. */
    const size_t first = offsetof(sumopt_options, method), end = offsetof(sumopt_options, progress);
    memcpy((char *)&options + first, (const char *)&defaults + first, end - first);
    options.simulate = options.textbook = 0;
    options.threads = given->threads;
    options.max_seconds = given->max_seconds;
    options.tol = clamp(tol / 100, 1e-13, 1e-8);
    sumopt_model *model;
    sumopt_report report = sumopt_default_report();
    TRY(sumopt_train(data, &options, &model, &report, error));
    const int vectors = sumopt_model_vectors(model);
    sumopt_model_free(model);
    if (vectors > 1 && options.loss != SUMOPT_LOSS_MULTINOMIAL &&
        options.loss != SUMOPT_LOSS_CRAMMER_SINGER)
        return USAGE_ERROR(
            "these %d classes make %d problems, and a curve follows one: use --loss multinomial",
            vectors, vectors);
    *optimum = report.objective;
    describe_objective(&report, settings);
    if (isnan(report.gap))
        note("sumopt: warning: the optimum is only an estimate, since this problem has no proof");
    else if (!is_solved(report.status))
        note("sumopt: warning: the optimum is known only to within %.1e", report.gap);
    return SUMOPT_OK;
}

static int by_size(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

double median(double *values, int count)
{
    qsort(values, (size_t)count, sizeof *values, by_size);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}
