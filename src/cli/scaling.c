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
    sumopt_report last; /* every run has its penalty */
    bool was_starved;
};

/* A run that takes this much longer than its critical path was waiting for cores. Barriers and a
 * noisy machine account for less. */
static const double STARVED_FACTOR = 1.5, STARVED_SECONDS = 0.02;

enum { SECONDS, EPOCHS, EPOCH_SECONDS, CPU, CRITICAL, SERIAL, FIGURES };

struct point {
    double median[FIGURES]; /* over the repeats */
    double fastest, slowest;
    int threads;
    sumopt_status status;
};

/* Fractions of the workers' time, on the critical path, that the serial run would not have needed.
 */
struct losses {
    double epochs, serial, waiting, overhead;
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
    options->measure_cpu = 1;
    if (options->mode != SUMOPT_MODE_LOCKFREE)
        options->flush_every = options->simulate = 0;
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
    double runs[FIGURES][MAX_REPEATS] = {{0}};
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
        runs[SECONDS][run] = report.solve_seconds;
        runs[EPOCHS][run] = (double)report.epochs;
        runs[EPOCH_SECONDS][run] = report.epoch_seconds / dmax(1, (double)report.epochs);
        runs[CPU][run] = report.cpu_seconds;
        runs[CRITICAL][run] = report.critical_seconds;
        runs[SERIAL][run] = report.serial_seconds;
        s->last = report;
        point->threads = report.threads;
        point->status = worse_status(point->status, report.status);
    }
    for (int figure = 0; figure < FIGURES; figure++)
        point->median[figure] = median(runs[figure], repeats);
    point->fastest = runs[SECONDS][0];
    point->slowest = runs[SECONDS][repeats - 1];
    s->worst = worse_status(s->worst, point->status);
    s->was_starved |=
        point->threads <= s->cores &&
        point->median[SECONDS] > STARVED_FACTOR * point->median[CRITICAL] + STARVED_SECONDS;
    return SUMOPT_OK;
}

/* With the projected efficiency, these add up to 1. */
static struct losses split_losses(const struct point *p, const struct point *serial)
{
    const double *m = p->median, all = p->threads * m[CRITICAL], parallel = m[CPU] - m[SERIAL];
    const double extra = parallel * dmax(0, 1 - serial->median[EPOCHS] / dmax(1, m[EPOCHS]));
    return (struct losses){
        .epochs = extra / all,
        .serial = (p->threads - 1) * m[SERIAL] / all,
        .waiting = (p->threads * (m[CRITICAL] - m[SERIAL]) - parallel) / all,
        .overhead = (m[CPU] - extra - serial->median[CPU]) / all,
    };
}

static void print_cell(int width, int digits, double value, const char *unit)
{
    if (isnan(value))
        printf(" %*s", width + (int)strlen(unit), "");
    else
        printf(" %*.*f%s", width, digits, value, unit);
}

static void report_point(const struct study *s, const char *method, const char *mode,
                         const struct point *p, const struct point *serial)
{
    const double *m = p->median, none = (double)NAN;
    const bool is_oversubscribed = p->threads > s->cores;
    const bool is_comparable =
        s->settings->options.tol == 0 || (is_solved(p->status) && is_solved(serial->status));
    const double timed = is_oversubscribed ? none : 1, compared = is_comparable ? 1 : none;
    const double baseline = compared * timed * serial->median[SECONDS];
    const double speedup = baseline / m[SECONDS];
    const double projected = compared * serial->median[CRITICAL] / m[CRITICAL];
    const struct losses lost = split_losses(p, serial);
    const double losses[] = {lost.epochs, lost.serial, lost.waiting, lost.overhead};
    const char *status = sumopt_name(SUMOPT_CHOICE_STATUS, (int)p->status);

    printf("%-16s %-9s %7d %6.0f", method, mode, p->threads, m[EPOCHS]);
    if (is_oversubscribed) {
        printf(" %-38s", " oversubscribed");
    } else {
        printf(" %8.4f %9.5f", m[SECONDS], m[EPOCH_SECONDS]);
        print_cell(8, 2, speedup, "");
        print_cell(9, 0, 100 * speedup / p->threads, "%");
    }
    print_cell(10, 2, projected, "");
    for (int i = 0; p != serial && i < COUNT_OF(losses); i++)
        print_cell(7, 0, 100 * compared * losses[i], "%");
    printf("%s%s\n", p->status ? "  " : "", p->status ? status : "");
    fflush(stdout);

    const double values[] = {m[EPOCHS],           timed * m[SECONDS],       timed * p->fastest,
                             timed * p->slowest,  timed * m[EPOCH_SECONDS], speedup,
                             speedup / p->threads};
    fprintf(s->csv, "%s,%s,%d,%s,", method, mode, p->threads, is_oversubscribed ? "yes" : "no");
    for (int i = 0; i < COUNT_OF(values); i++)
        print_csv_number(s->csv, values[i], ',');
    fprintf(s->csv, "%s,", status);
    print_csv_number(s->csv, m[CRITICAL], ',');
    print_csv_number(s->csv, projected, ',');
    for (int i = 0; i < COUNT_OF(losses); i++)
        print_csv_number(s->csv, compared * losses[i], i + 1 < COUNT_OF(losses) ? ',' : '\n');
    if (p != serial)
        fprintf(s->script, "%d %g %g %g %g %g\n", p->threads, m[EPOCHS], speedup,
                baseline / p->slowest, baseline / p->fastest, projected);
}

static sumopt_code measure_all(struct study *s, sumopt_error *error)
{
    fputs("method,mode,threads,oversubscribed,epochs,seconds,min_seconds,max_seconds,seconds_per_"
          "epoch,speedup,efficiency,status,projected_seconds,projected_speedup,lost_to_epochs,"
          "lost_to_serial,lost_to_waiting,lost_to_overhead\n",
          s->csv);
    printf("%-42s %-38s  from the critical path; efficiency lost to\n", "", "measured");
    printf("%-16s %-9s threads epochs  seconds   s/epoch speed-up efficiency  projected   epochs   "
           "serial  waiting overhead\n",
           "method", "mode");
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

/* Beyond the machine's cores the panel is shaded. */
static void begin_panel(const struct study *s, const char *shading, const char *y_label)
{
    int most = 1;
    fputs("set xtics ('1' 1", s->script);
    for (int t = 0; t < s->thread_counts; t++) {
        fprintf(s->script, ", '%d' %d", s->threads[t], s->threads[t]);
        most = (int)max64(most, s->threads[t]);
    }
    fprintf(s->script, ")\nset xrange [0.9:%g]\nset ylabel '%s'\nset xlabel 'workers%s'\n",
            1.1 * most, y_label, most > s->cores ? shading : "");
    if (most > s->cores)
        fprintf(s->script,
                "set object 1 rectangle from first %g, graph 0 to graph 1, graph 1 behind fc rgb "
                "'#eeeeee' fs solid noborder\n",
                1.1 * s->cores);
}

static void describe_plot(const struct study *s, const struct plot *plot)
{
    const int curves = s->methods.count * s->modes.count;
    plot_begin_panels(plot, name_data(s->settings).text);
    fputs("set key below height 1 samplen 2\nset logscale xy 2\n", s->script);
    begin_panel(s, " (shaded: projected, not measured)",
                "speed-up over serial (median, and range)");
    fputs("plot x dt 2 lw 1 lc rgb '#666666' title 'ideal', NaN dt 3 lw 2 lc rgb '#666666' title "
          "'projected'",
          s->script);
    for (int i = 0; i < curves; i++)
        fprintf(
            s->script,
            ", $run%d using 1:3:4:5 with yerrorlines lt %d title '%s, %s', $run%d using 1:6 with "
            "lines lt %d dt 3 notitle",
            i, i + 1, s->methods.items[i / s->modes.count], s->modes.items[i % s->modes.count], i,
            i + 1);

    fputs("\nunset logscale y\nset yrange [0:*]\nset offsets 0, 0, graph 0.05, 0\n", s->script);
    begin_panel(s, " (shaded: oversubscribed)", "epochs to the gap");
    for (int i = 0; i < curves; i++)
        fprintf(s->script, "%s $run%d using 1:2 with linespoints lt %d title '%s, %s'",
                i ? "," : "plot", i, i + 1, s->methods.items[i / s->modes.count],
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
    if (s.was_starved)
        note("sumopt: warning: the workers did not get their cores: some runs took far longer than "
             "their CPU time. Is the machine busy? The measured speed-ups are unreliable");
    if (!code) {
        describe_objective(&s.last, settings);
        *status = explain_status(s.worst, settings);
    }
    return plot_end(&plot, code, error);
}

sumopt_code run_scaling(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    char path[PATH_MAX];
    TRY(plan(&(struct study){.settings = settings}, error));
    TRY(path_in_folder(settings, "scaling.csv", path, error));
    return with_inputs(settings, scale, status, error);
}
