/* sumopt scaling */
#include <stdlib.h>

#include "cli/study.h"

enum { MAX_REPEATS = 100 };

struct study {
    struct settings *settings;
    const sumopt_data *data;
    struct list methods, modes;
    int threads[64], thread_counts;
    int cores; /* that can really run at once */
    FILE *csv, *script;
    struct monitor monitor;
    sumopt_status worst;
};

/* Medians over the repeats, with the extremes of the time. */
struct point {
    double seconds, fastest, slowest, epochs, epoch_seconds;
    int threads;
    sumopt_status status;
};

/* Each mode takes only its own options. */
static sumopt_code configure(const struct study *s, const char *method, const char *mode,
                             int threads, sumopt_options *options, sumopt_error *error)
{
    int value;
    TRY(sumopt_lookup(SUMOPT_CHOICE_MODE, mode, &value, error));
    *options = s->settings->options;
    options->mode = (sumopt_mode)value;
    options->threads = threads;
    if (options->mode != SUMOPT_MODE_LOCKFREE)
        options->flush_every = 0;
    if (options->mode != SUMOPT_MODE_MINIBATCH) {
        options->batch = 0;
        options->batch_growth = 0;
        options->local_steps = 1;
    }
    return apply_method_name(method, options, error);
}

static sumopt_code plan(struct study *s, sumopt_error *error)
{
    const struct settings *settings = s->settings;
    sumopt_topology machine = {.size = sizeof machine};
    TRY(sumopt_describe_topology(1, SUMOPT_PIN_NONE, &machine, NULL, 0, error));
    s->cores = machine.quota ? (int)min64(machine.quota, machine.cpus) : machine.cpus;
    if (machine.simulated)
        s->cores = 1; /* nothing is known about the real ones */
    TRY(split_list("method", settings->method_list ? settings->method_list : "sdca", &s->methods,
                   error));
    TRY(split_list("mode", settings->mode_list ? settings->mode_list : "lockfree,minibatch",
                   &s->modes, error));
    if (settings->repeats > MAX_REPEATS)
        return USAGE_ERROR("--repeats can be at most %d", MAX_REPEATS);

    struct list counts = {.count = 0};
    if (settings->thread_list)
        TRY(split_list("threads", settings->thread_list, &counts, error));
    for (int i = 0; i < counts.count; i++) {
        int64_t threads;
        TRY(parse_whole_number("threads", counts.items[i], 1, SUMOPT_MAX_THREADS, &threads, error));
        s->threads[s->thread_counts++] = (int)threads;
    }
    for (int threads = 1; !counts.count && threads < 2 * s->cores; threads *= 2)
        s->threads[s->thread_counts++] = (int)min64(threads, s->cores);

    sumopt_options options;
    for (int i = 0; i < s->methods.count * s->modes.count; i++)
        TRY(configure(s, s->methods.items[i / s->modes.count], s->modes.items[i % s->modes.count],
                      1, &options, error));
    return SUMOPT_OK;
}

static int by_size(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

/* Sorts the values. */
static double median(double *values, int count)
{
    qsort(values, (size_t)count, sizeof *values, by_size);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static sumopt_code measure(struct study *s, const char *method, const char *mode, int threads,
                           struct point *point, sumopt_error *error)
{
    sumopt_options options;
    double seconds[MAX_REPEATS] = {0}, epochs[MAX_REPEATS], epoch_seconds[MAX_REPEATS];
    const int repeats = s->settings->repeats;
    TRY(configure(s, method, mode, threads, &options, error));
    *point = (struct point){0};
    for (int run = 0; run < repeats; run++, options.seed++) {
        sumopt_model *model;
        sumopt_report report = sumopt_default_report();
        const sumopt_code code = sumopt_train(s->data, &options, &model, &report, error);
        monitor_end(&s->monitor);
        TRY(code);
        sumopt_model_free(model);
        seconds[run] = report.solve_seconds;
        epochs[run] = (double)report.epochs;
        epoch_seconds[run] = report.epoch_seconds / dmax(1, epochs[run]);
        point->threads = report.threads;
        point->status = worse_status(point->status, report.status);
    }
    point->seconds = median(seconds, repeats);
    point->fastest = seconds[0];
    point->slowest = seconds[repeats - 1];
    point->epochs = median(epochs, repeats);
    point->epoch_seconds = median(epoch_seconds, repeats);
    s->worst = worse_status(s->worst, point->status);
    return SUMOPT_OK;
}

static void report_point(const struct study *s, const char *method, const char *mode,
                         const struct point *p, const struct point *serial)
{
    const bool is_oversubscribed = p->threads > s->cores;
    const bool is_comparable = s->settings->options.tol == 0 || (!p->status && !serial->status);
    const double timed = is_oversubscribed ? (double)NAN : 1;
    const double baseline = is_comparable ? timed * serial->seconds : (double)NAN,
                 speedup = baseline / p->seconds;
    const char *status = sumopt_name(SUMOPT_CHOICE_STATUS, (int)p->status);

    printf("%-22s %-10s %7d %7.0f ", method, mode, p->threads, p->epochs);
    if (is_oversubscribed)
        printf(" oversubscribed");
    else
        printf("%9.4f %9.5f", p->seconds, p->epoch_seconds);
    if (!isnan(speedup))
        printf(" %9.2f %10.0f%%", speedup, 100 * speedup / p->threads);
    printf("%s%s\n", p->status ? "  " : "", p->status ? status : "");
    fflush(stdout);

    const double values[] = {p->epochs,           timed * p->seconds,       timed * p->fastest,
                             timed * p->slowest,  timed * p->epoch_seconds, speedup,
                             speedup / p->threads};
    fprintf(s->csv, "%s,%s,%d,%s,", method, mode, p->threads, is_oversubscribed ? "yes" : "no");
    for (int i = 0; i < COUNT_OF(values); i++)
        print_csv_number(s->csv, values[i], ',');
    fprintf(s->csv, "%s\n", status);
    if (p != serial)
        fprintf(s->script, "%d %g %g %g %g\n", p->threads, p->epochs, speedup,
                baseline / p->slowest, baseline / p->fastest);
}

static sumopt_code measure_all(struct study *s, sumopt_error *error)
{
    fputs("method,mode,threads,oversubscribed,epochs,seconds,min_seconds,max_seconds,seconds_per_"
          "epoch,speedup,efficiency,status\n",
          s->csv);
    printf("%-22s %-10s threads  epochs   seconds   s/epoch  speed-up  efficiency\n", "method",
           "mode");
    for (int m = 0; m < s->methods.count; m++) {
        const char *method = s->methods.items[m];
        struct point serial, point;
        TRY(measure(s, method, "serial", 1, &serial, error));
        report_point(s, method, "serial", &serial, &serial);
        for (int i = 0; i < s->modes.count; i++) {
            fprintf(s->script, "$run%d << END\n", m * s->modes.count + i);
            for (int t = 0; t < s->thread_counts && s->worst != SUMOPT_STATUS_INTERRUPTED; t++) {
                TRY(measure(s, method, s->modes.items[i], s->threads[t], &point, error));
                report_point(s, method, s->modes.items[i], &point, &serial);
            }
            fputs("END\n", s->script);
        }
    }
    return SUMOPT_OK;
}

static void set_thread_axis(const struct study *s, int limit)
{
    int most = 1;
    fputs("set xtics ('1' 1", s->script);
    for (int t = 0; t < s->thread_counts; t++)
        if (s->threads[t] <= limit) {
            fprintf(s->script, ", '%d' %d", s->threads[t], s->threads[t]);
            most = (int)max64(most, s->threads[t]);
        }
    fprintf(s->script, ")\nset xrange [0.9:%g]\n", 1.1 * most);
}

static void describe_plot(const struct study *s, const struct plot *plot)
{
    plot_begin_panels(plot, s->settings->operands[0]);
    fputs("set key below height 1 samplen 2\nset yrange [0:*]\nset offsets 0, 0, graph 0.05, "
          "0\nset xlabel "
          "'threads'\n"
          "set ylabel 'speed-up over serial (median, and range)'\n",
          s->script);
    set_thread_axis(s, s->cores);
    fputs("plot x dt 2 lw 1 lc rgb '#666666' title 'ideal'", s->script);
    for (int i = 0; i < s->methods.count * s->modes.count; i++)
        fprintf(s->script, ", $run%d using 1:3:4:5 with yerrorlines lt %d title '%s, %s'", i, i + 1,
                s->methods.items[i / s->modes.count], s->modes.items[i % s->modes.count]);

    fputs("\nset logscale x 2\nset xlabel 'workers (shaded: oversubscribed)'\nset ylabel 'epochs "
          "to the gap'\n",
          s->script);
    set_thread_axis(s, SUMOPT_MAX_THREADS);
    fprintf(s->script,
            "set object rectangle from first %g, graph 0 to graph 1, graph 1 behind fc rgb "
            "'#eeeeee' fs solid noborder\nplot",
            1.1 * s->cores);
    for (int i = 0; i < s->methods.count * s->modes.count; i++)
        fprintf(s->script, "%s $run%d using 1:2 with linespoints lt %d title '%s, %s'",
                i ? "," : "", i, i + 1, s->methods.items[i / s->modes.count],
                s->modes.items[i % s->modes.count]);
    fputc('\n', s->script);
}

static sumopt_code scale(struct settings *settings, const sumopt_data *data, double load_seconds,
                         enum exit_status *status, sumopt_error *error)
{
    struct study s = {settings, data, .thread_counts = 0};
    char path[PATH_MAX];
    struct replacement csv;
    struct plot plot;
    TRY(plan(&s, error));
    TRY(path_in_folder(settings, "scaling.csv", path, error));
    TRY(plot_begin(&plot, settings, "scaling.svg", error));
    monitor_begin(&s.monitor, settings);
    s.script = plot.script;
    sumopt_code code = output_begin(&csv, path, error);
    s.csv = csv.file;
    if (!code)
        code = output_end(&csv, measure_all(&s, error), error);
    describe_plot(&s, &plot);
    if (!code)
        *status = explain_status(s.worst, settings);
    return plot_end(&plot, code, error);
}

sumopt_code run_scaling(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    char path[PATH_MAX];
    TRY(plan(&(struct study){.settings = settings}, error));
    TRY(path_in_folder(settings, "scaling.csv", path, error));
    return with_inputs(settings, scale, status, error);
}
