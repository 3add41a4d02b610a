/* sumopt scaling */
#include "cli/scaling.h"

#include <stdlib.h>

#include "cli/study.h"

/* A text in memory. */
struct text {
    FILE *file;
    char *data;
    size_t size;
};

struct study {
    struct settings *settings;
    const sumopt_data *data;
    struct design design;
    sumopt_topology machine;
    int cores;        /* that can really run at once */
    double bandwidth; /* in bytes a second */
    double optimum;   /* under --error */
    FILE *csv, *script;
    struct text table, plans;
    size_t printed; /* of the table */
    struct monitor monitor;
    sumopt_status worst;
    sumopt_report last; /* every run has its penalty */
    bool was_starved;
    struct interval misses; /* projected over measured, where both exist */
};

/* A run that takes this much longer than its critical path was waiting for cores. Barriers and a
 * noisy machine account for less. */
static const double STARVED_FACTOR = 1.5, STARVED_SECONDS = 0.02;

enum { SECONDS, EPOCHS, EPOCH_SECONDS, CYCLES, CRITICAL, BARRIER_CYCLES, BARRIERS, BYTES, FIGURES };

struct point {
    double median[FIGURES]; /* over the repeats */
    double fastest, slowest;
    int threads;
    sumopt_status status;
};

/* ---- Runs ---- */

static sumopt_code plan(struct study *s, sumopt_error *error)
{
    struct design *d = &s->design;
    const sumopt_topology *machine = &s->machine;
    s->machine.size = sizeof s->machine;
    TRY(sumopt_describe_topology(1, SUMOPT_PIN_NONE, &s->machine, NULL, 0, error));
    s->cores = machine->quota ? (int)min64(machine->quota, machine->cpus) : machine->cpus;
    if (machine->simulated)
        s->cores = 1; /* nothing is known about the real ones */
    TRY(read_design(s->settings, "sdca", "lockfree,minibatch", d, error));
    for (int threads = 1; !s->settings->thread_list && threads < 2 * s->cores; threads *= 2)
        d->threads[d->thread_counts++] = (int)min64(threads, s->cores);

    sumopt_options options;
    for (int i = 0; i < d->methods.count * d->modes.count; i++)
        TRY(configure_run(s->settings, d->methods.items[i / d->modes.count],
                          d->modes.items[i % d->modes.count], true, 1, &options, error));
    return SUMOPT_OK;
}

/* Under --error, every epoch is certified until one is accurate enough. */
struct finish {
    const struct study *study;
    bool is_reached;
    double seconds; /* without the certificates */
};

static int watch_error(void *context, const sumopt_progress *p)
{
    struct finish *f = context;
    if (f->is_reached)
        return 1;
    f->seconds = p->seconds - p->check_seconds;
    return f->is_reached = p->certified && relative_error(p->objective, f->study->optimum) <=
                                               f->study->settings->target_error;
}

static sumopt_code run_once(struct study *s, sumopt_options options, sumopt_report *report,
                            sumopt_error *error)
{
    struct finish finish = {s};
    const bool has_target = s->settings->target_error > 0;
    if (has_target) {
        options.tol = dmin(options.tol, s->settings->target_error);
        options.check_every = 1;
        options.progress = watch_error;
        options.context = &finish;
    }
    sumopt_model *model;
    *report = sumopt_default_report();
    const sumopt_code code = sumopt_train(s->data, &options, &model, report, error);
    monitor_end(&s->monitor);
    TRY(code);
    sumopt_model_free(model);
    s->was_starved |=
        options.measure_cpu &&
        report->solve_seconds > STARVED_FACTOR * report->critical_seconds + STARVED_SECONDS;
    if (has_target)
        report->solve_seconds = finish.seconds;
    if (finish.is_reached)
        report->status = SUMOPT_STATUS_CONVERGED;
    return SUMOPT_OK;
}

/* Workers without cores of their own are simulated, so that they are as stale as with them. */
static sumopt_code measure(struct study *s, const char *method, const char *mode, int threads,
                           struct point *point, sumopt_error *error)
{
    sumopt_options options;
    double runs[FIGURES][MAX_REPEATS] = {{0}};
    const int repeats = s->settings->repeats;
    TRY(configure_run(s->settings, method, mode, true, threads, &options, error));
    options.simulate |= options.mode == SUMOPT_MODE_LOCKFREE && threads > s->cores;
    options.measure_cpu = threads <= s->cores;
    *point = (struct point){0};
    for (int run = 0; run < repeats; run++, options.seed++) {
        const sumopt_report *r = &s->last;
        TRY(run_once(s, options, &s->last, error));
        runs[SECONDS][run] = r->solve_seconds;
        runs[EPOCHS][run] = (double)r->epochs;
        runs[EPOCH_SECONDS][run] = r->epoch_seconds / dmax(1, (double)r->epochs);
        runs[CYCLES][run] = r->plan.cycles;
        runs[CRITICAL][run] = r->plan.critical_cycles;
        runs[BARRIER_CYCLES][run] = r->plan.barrier_cycles;
        runs[BARRIERS][run] = (double)r->plan.barriers;
        runs[BYTES][run] = (double)r->plan.bytes;
        point->threads = r->threads;
        point->status = worse_status(point->status, r->status);
    }
    for (int figure = 0; figure < FIGURES; figure++)
        point->median[figure] = median(runs[figure], repeats);
    point->fastest = runs[SECONDS][0];
    point->slowest = runs[SECONDS][repeats - 1];
    s->worst = worse_status(s->worst, point->status);
    fprintf(s->plans.file, "%s, %s, %d: ", method, mode, point->threads);
    print_plan(s->plans.file, &s->last.plan);
    fputc('\n', s->plans.file);
    return SUMOPT_OK;
}

/* ---- Projections. The serial run's time says what a counted cycle is worth ---- */

struct projection {
    double seconds;
    double ceiling; /* on the speed-up, from the bandwidth */
    /* Parts of the workers' time. With the projected efficiency, they add up to 1. */
    double lost[4];
};

enum { TO_EPOCHS, TO_SERIAL, TO_WAITING, TO_OVERHEAD };

/* Rows that stay in a cache can be read faster than memory, as the serial run then shows. */
static struct projection project(const struct study *s, const struct point *p,
                                 const struct point *serial)
{
    const double *m = p->median, *one = serial->median;
    const double per_cycle = one[SECONDS] / one[CYCLES];
    const double reading = m[BYTES] / dmax(s->bandwidth, one[BYTES] / one[SECONDS]);
    const double seconds = dmax(reading, per_cycle * (m[CRITICAL] + m[BARRIER_CYCLES]));
    const double all = p->threads * seconds / per_cycle;
    const double extra = m[CYCLES] * dmax(0, 1 - one[EPOCHS] / dmax(1, m[EPOCHS]));
    return (struct projection){seconds,
                               one[SECONDS] / reading,
                               {[TO_EPOCHS] = extra / all,
                                [TO_SERIAL] = (p->threads * m[CRITICAL] - m[CYCLES]) / all,
                                [TO_WAITING] = 1 - p->threads * m[CRITICAL] / all,
                                [TO_OVERHEAD] = (m[CYCLES] - extra - one[CYCLES]) / all}};
}

/* ---- The table ---- */

static void show_table(struct study *s)
{
    if (!fflush(s->table.file))
        s->printed += fwrite(s->table.data + s->printed, 1, s->table.size - s->printed, stdout);
    fflush(stdout);
}

static void print_cell(FILE *to, int width, int digits, double value, const char *unit)
{
    if (isnan(value))
        fprintf(to, " %*s", width + (int)strlen(unit), "");
    else
        fprintf(to, " %*.*f%s", width, digits, value, unit);
}

static void report_point(struct study *s, const char *method, const char *mode,
                         const struct point *p, const struct point *serial)
{
    const double *m = p->median, none = (double)NAN;
    const bool is_oversubscribed = p->threads > s->cores;
    const bool is_comparable = (s->settings->options.tol == 0 && s->settings->target_error == 0) ||
                               (is_solved(p->status) && is_solved(serial->status));
    const double timed = is_oversubscribed ? none : 1, compared = is_comparable ? 1 : none;
    const double baseline = compared * timed * serial->median[SECONDS];
    const double speedup = baseline / m[SECONDS];
    const struct projection future = project(s, p, serial);
    const double projected = compared * serial->median[SECONDS] / future.seconds;
    const char *status = sumopt_name(SUMOPT_CHOICE_STATUS, (int)p->status);
    if (p->threads > 1 && !isnan(speedup))
        s->misses = (struct interval){dmin(s->misses.low, projected / speedup),
                                      dmax(s->misses.high, projected / speedup)};

    FILE *table = s->table.file;
    fprintf(table, "%-16s %-9s %7d %6.0f", method, mode, p->threads, m[EPOCHS]);
    if (is_oversubscribed) {
        fprintf(table, " %-38s", " oversubscribed");
    } else {
        fprintf(table, " %8.4f %9.5f", m[SECONDS], m[EPOCH_SECONDS]);
        print_cell(table, 8, 2, speedup, "");
        print_cell(table, 9, 0, 100 * speedup / p->threads, "%");
    }
    print_cell(table, 10, 2, projected, "");
    print_cell(table, 8, 1, compared * future.ceiling, "");
    for (int i = 0; p != serial && i < COUNT_OF(future.lost); i++)
        print_cell(table, 7, 0, 100 * compared * future.lost[i], "%");
    fprintf(table, "%s%s\n", p->status ? "  " : "", p->status ? status : "");
    show_table(s);

    const double values[] = {m[EPOCHS],           timed * m[SECONDS],       timed * p->fastest,
                             timed * p->slowest,  timed * m[EPOCH_SECONDS], speedup,
                             speedup / p->threads};
    fprintf(s->csv, "%s,%s,%d,%s,", method, mode, p->threads, is_oversubscribed ? "yes" : "no");
    for (int i = 0; i < COUNT_OF(values); i++)
        print_csv_number(s->csv, values[i], ',');
    fprintf(s->csv, "%s,", status);
    print_csv_number(s->csv, future.seconds, ',');
    print_csv_number(s->csv, projected, ',');
    for (int i = 0; i < COUNT_OF(future.lost); i++)
        print_csv_number(s->csv, compared * future.lost[i], ',');
    print_csv_number(s->csv, compared * future.ceiling, ',');
    print_csv_number(s->csv, m[BARRIERS], ',');
    print_csv_number(s->csv, m[BYTES], '\n');
    if (p != serial)
        fprintf(s->script, "%d %g %g %g %g %g\n", p->threads, m[EPOCHS], speedup,
                baseline / p->slowest, baseline / p->fastest, projected);
}

static sumopt_code measure_all(struct study *s, sumopt_error *error)
{
    const struct design *d = &s->design;
    FILE *table = s->table.file;
    fputs("method,mode,threads,oversubscribed,epochs,seconds,min_seconds,max_seconds,seconds_per_"
          "epoch,speedup,efficiency,status,projected_seconds,projected_speedup,lost_to_epochs,"
          "lost_to_serial,lost_to_waiting,lost_to_overhead,bandwidth_ceiling,barriers,bytes\n",
          s->csv);
    fprintf(table, "%-42s %-38s  from counted work;  efficiency lost to\n", "", "measured");
    fprintf(table,
            "%-16s %-9s threads epochs  seconds   s/epoch speed-up efficiency  projected  ceiling  "
            " epochs   "
            "serial  waiting overhead\n",
            "method", "mode");
    for (int m = 0; m < d->methods.count; m++) {
        const char *method = d->methods.items[m];
        struct point serial, point;
        TRY(measure(s, method, "serial", 1, &serial, error));
        report_point(s, method, "serial", &serial, &serial);
        for (int i = 0; i < d->modes.count; i++) {
            fprintf(s->script, "$run%d << END\n", m * d->modes.count + i);
            for (int t = 0; t < d->thread_counts && s->worst != SUMOPT_STATUS_INTERRUPTED; t++) {
                TRY(measure(s, method, d->modes.items[i], d->threads[t], &point, error));
                report_point(s, method, d->modes.items[i], &point, &serial);
            }
            fputs("END\n", s->script);
        }
    }
    fprintf(table, "The ceiling is for a memory bandwidth of %.3g GB/s, as %s.\n",
            s->bandwidth / 1e9,
            s->settings->bandwidth > 0 ? "given" : "measured here; --bandwidth sets another");
    if (s->misses.high > 0)
        fprintf(table,
                "Where the speed-up was measured, the projection was %.2f to %.2f times that.\n",
                s->misses.low, s->misses.high);
    show_table(s);
    return SUMOPT_OK;
}

/* ---- The plot ---- */

/* Beyond the machine's cores the panel is shaded. */
static void begin_panel(const struct study *s, const char *shading, const char *y_label)
{
    int most = 1;
    fputs("set xtics ('1' 1", s->script);
    for (int t = 0; t < s->design.thread_counts; t++) {
        fprintf(s->script, ", '%d' %d", s->design.threads[t], s->design.threads[t]);
        most = (int)max64(most, s->design.threads[t]);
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
    const int curves = s->design.methods.count * s->design.modes.count;
    plot_begin_panels(plot, name_data(s->settings).text, curves + 2);
    fputs("set logscale xy 2\n", s->script);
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
            i, i + 1, s->design.methods.items[i / s->design.modes.count],
            s->design.modes.items[i % s->design.modes.count], i, i + 1);

    fputs("\nunset key\nunset logscale y\nset yrange [0:*]\nset offsets 0, 0, graph 0.05, 0\n",
          s->script);
    begin_panel(s, " (shaded: oversubscribed)",
                s->settings->target_error > 0 ? "epochs to the error" : "epochs to the gap");
    for (int i = 0; i < curves; i++)
        fprintf(s->script, "%s $run%d using 1:2 with linespoints lt %d title '%s, %s'",
                i ? "," : "plot", i, i + 1, s->design.methods.items[i / s->design.modes.count],
                s->design.modes.items[i % s->design.modes.count]);
    fputc('\n', s->script);
}

static sumopt_code write_results(struct study *s, sumopt_error *error)
{
    const struct settings *settings = s->settings;
    char path[PATH_MAX], report[PATH_MAX];
    struct replacement csv;
    struct plot plot;
    TRY(path_in_folder(settings, "scaling.csv", path, error));
    TRY(path_in_folder(settings, "report.html", report, error));
    TRY(plot_begin(&plot, settings, "scaling.svg", error));
    s->script = plot.script;
    sumopt_code code = output_begin(&csv, path, error);
    s->csv = csv.file;
    if (!code)
        code = output_end(&csv, measure_all(s, error), error);
    describe_plot(s, &plot);
    TRY(plot_end(&plot, code, error));
    if (s->was_starved) {
        const char *warning =
            "the workers did not get their cores: some runs took far longer than "
            "their CPU time. Is the machine busy? The measured speed-ups are unreliable";
        note("sumopt: warning: %s", warning);
        fprintf(s->table.file, "Warning: %s.\n", warning);
    }
    if (fflush(s->table.file) || fflush(s->plans.file))
        return out_of_memory(error);
    const struct scaling_results results = {
        s->table.data, s->plans.data, path, plot.is_drawn ? plot.path : NULL, s->data, &s->machine};
    return write_scaling_report(settings, report, &results, error);
}

static bool open_text(struct text *text)
{
    return (text->file = open_memstream(&text->data, &text->size));
}

static void close_text(struct text *text)
{
    if (text->file)
        fclose(text->file);
    free(text->data);
}

static sumopt_code scale(struct settings *settings, const sumopt_data *data, double load_seconds,
                         enum exit_status *status, sumopt_error *error)
{
    struct study s = {settings, data, .misses = {HUGE_VAL, 0}};
    TRY(plan(&s, error));
    s.bandwidth = settings->bandwidth > 0 ? 1e9 * settings->bandwidth : measure_bandwidth();
    monitor_begin(&s.monitor, settings);
    if (settings->target_error > 0)
        TRY(find_optimum(settings, data, settings->target_error, &s.optimum, error));
    const sumopt_code code = s.bandwidth > 0 && open_text(&s.table) && open_text(&s.plans)
                                 ? write_results(&s, error)
                                 : out_of_memory(error);
    close_text(&s.table);
    close_text(&s.plans);
    TRY(code);
    if (settings->target_error == 0)
        describe_objective(&s.last, settings);
    *status = explain_status(s.worst, settings);
    return SUMOPT_OK;
}

sumopt_code run_scaling(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    char path[PATH_MAX];
    TRY(plan(&(struct study){.settings = settings}, error));
    TRY(path_in_folder(settings, "scaling.csv", path, error));
    return with_inputs(settings, scale, status, error);
}
