/* sumopt compare */
#include <inttypes.h>

#include "base/number.h"
#include "cli/study.h"

enum { DASHES = 5, MAX_CURVES = COLOURS * DASHES }; /* that a reader can tell apart */

struct curve {
    sumopt_options options;
    const char *method;
    int method_number, variant; /* the latter counts the method's curves */
    char name[128];
    int median; /* of the repeats */
    bool has_diverged;
};

struct comparison {
    const struct settings *settings;
    struct design design;
    struct curve curves[MAX_CURVES];
    int count, variants; /* the most of one method */
    FILE *csv, *script;
    double optimum, start, lowest; /* the last two are errors */
};

/* One run. */
struct recording {
    struct bytes points; /* of sumopt_progress */
    sumopt_report report;
};

/* ---- The curves ---- */

static sumopt_code add_curve(struct comparison *c, struct curve curve, sumopt_error *error)
{
    if (c->count == MAX_CURVES)
        return USAGE_ERROR("these lists make over %d curves: shorten one", MAX_CURVES);
    const struct curve *last = c->count ? &c->curves[c->count - 1] : NULL;
    curve.variant = last && last->method_number == curve.method_number ? last->variant + 1 : 0;
    c->variants = (int)max64(c->variants, curve.variant + 1);
    c->curves[c->count++] = curve;
    return SUMOPT_OK;
}

/* A method that has no step gets one curve. */
static sumopt_code add_steps(struct comparison *c, struct curve curve, sumopt_error *error)
{
    struct list steps = {.count = 0};
    if (c->settings->step_list)
        TRY(split_list("step", c->settings->step_list, &steps, error));
    for (int i = 0; i < steps.count; i++) {
        double *step = &curve.options.step;
        if (!is_number(steps.items[i], '.', step) || !(*step > 0 && isfinite(*step)))
            return USAGE_ERROR("--step takes numbers above 0, not '%s'", steps.items[i]);
        if (sumopt_check_options(&curve.options, NULL)) {
            *step = steps.count = 0;
            break;
        }
        TRY(add_curve(c, curve, error));
    }
    return steps.count ? SUMOPT_OK : add_curve(c, curve, error);
}

static sumopt_code list_curves(struct comparison *c, sumopt_error *error)
{
    const struct settings *settings = c->settings;
    struct design *d = &c->design;
    TRY(read_design(settings,
                    settings->options.textbook ? "sgd,svrg,saga,sdca"
                                               : "sag,saga,svrg,sdca,point-saga",
                    "auto", d, error));
    for (int m = 0; m < d->methods.count; m++)
        for (int k = 0; k < d->modes.count; k++)
            for (int t = 0; t < max64(1, d->thread_counts); t++) {
                struct curve curve = {.method = d->methods.items[m], .method_number = m};
                TRY(configure_run(settings, curve.method, d->modes.items[k], d->modes.count > 1,
                                  d->thread_counts ? d->threads[t] : 0, &curve.options, error));
                const sumopt_mode mode = curve.options.mode;
                if (!t || (mode != SUMOPT_MODE_SERIAL && mode != SUMOPT_MODE_REFERENCE))
                    TRY(add_steps(c, curve, error));
            }
    bool has_step = !settings->step_list;
    for (int i = 0; i < c->count; i++)
        has_step |= c->curves[i].options.step > 0;
    return has_step ? SUMOPT_OK : USAGE_ERROR("none of these methods has a step to set");
}

static void name_curve(struct curve *curve, const sumopt_report *r)
{
    char step[32] = "";
    if (curve->options.step > 0)
        snprintf(step, sizeof step, ", step %g", curve->options.step);
    snprintf(curve->name, sizeof curve->name, "%s, %s, %d thread%s%s", curve->method,
             sumopt_name(SUMOPT_CHOICE_MODE, (int)r->mode), r->threads, r->threads > 1 ? "s" : "",
             step);
}

/* ---- Running ---- */

/* The certificates are there only for the plot, so their time is left out. The start was known
 * before any time had passed. */
static int record(void *context, const sumopt_progress *p)
{
    struct recording *r = context;
    sumopt_progress point = *p;
    point.seconds = r->points.size ? p->seconds - p->check_seconds : 0;
    if (p->certified)
        bytes_append(&r->points, &point, sizeof point);
    return 0;
}

static void write_run(struct comparison *c, int index, int repeat, const struct recording *r)
{
    const sumopt_progress *points = BYTES_AS(sumopt_progress, r->points);
    fprintf(c->script, "$run%d_%d << END\n", index, repeat);
    for (const sumopt_progress *p = points; p < points + BYTES_COUNT(sumopt_progress, r->points);
         p++) {
        const double error = relative_error(p->objective, c->optimum);
        const double values[] = {p->epochs, p->seconds, p->objective, p->gap, error};
        fprintf(c->csv, "%s,", c->curves[index].method);
        for (int i = 0; i < COUNT_OF(values); i++)
            print_csv_number(c->csv, values[i], ',');
        fprintf(c->csv, "%s,%d,%d,", sumopt_name(SUMOPT_CHOICE_MODE, (int)r->report.mode),
                r->report.threads, repeat + 1);
        print_csv_number(c->csv, r->report.plan.step > 0 ? r->report.plan.step : (double)NAN, '\n');
        fprintf(c->script, "%g %g %g\n", p->epochs, p->seconds,
                isfinite(p->objective) && error < 1e300 ? error : 1e300);
        c->start = p == points ? error : c->start;
        c->lowest = error < c->lowest ? error : c->lowest;
    }
    fputs("END\n", c->script);
}

static sumopt_code run_once(struct comparison *c, const sumopt_data *data, int index, int repeat,
                            sumopt_report *report, sumopt_progress *last, sumopt_error *error)
{
    struct recording r = {.report = sumopt_default_report()};
    sumopt_options options = c->curves[index].options;
    options.check_every = options.check_start = 1;
    options.progress = record;
    options.context = &r;
    options.seed += (uint64_t)repeat;
    sumopt_model *model;
    sumopt_code code = sumopt_train(data, &options, &model, &r.report, error);
    sumopt_model_free(model);
    if (!code && r.points.failed)
        code = out_of_memory(error);
    *last = (sumopt_progress){.objective = r.report.objective};
    if (!code && r.points.size)
        *last = BYTES_AS(sumopt_progress, r.points)[BYTES_COUNT(sumopt_progress, r.points) - 1];
    if (!code)
        write_run(c, index, repeat, &r);
    bytes_free(&r.points);
    *report = r.report;
    return code;
}

/* Repeats are ranked by the digits that they gain in a second. */
static sumopt_code run_curve(struct comparison *c, const sumopt_data *data, int index,
                             enum exit_status *status, sumopt_error *error)
{
    struct curve *curve = &c->curves[index];
    const int repeats = c->settings->repeats;
    sumopt_progress ends[MAX_REPEATS] = {0};
    sumopt_status worst = SUMOPT_STATUS_CONVERGED;
    sumopt_report report = {0};
    double rates[MAX_REPEATS] = {0}, sorted[MAX_REPEATS] = {0}, seconds[MAX_REPEATS] = {0};
    for (int i = 0; i < repeats; i++) {
        TRY(run_once(c, data, index, i, &report, &ends[i], error));
        const double gain = log(c->start / relative_error(ends[i].objective, c->optimum));
        seconds[i] = ends[i].seconds;
        sorted[i] = rates[i] = gain > 0 && seconds[i] > 0 ? gain / seconds[i] : 0;
        worst = worse_status(worst, report.status);
        curve->has_diverged |= report.status == SUMOPT_STATUS_DIVERGED;
        *status = report.status == SUMOPT_STATUS_INTERRUPTED ? EXIT_UNFINISHED : *status;
    }
    median(sorted, repeats);
    median(seconds, repeats);
    while (curve->median + 1 < repeats && rates[curve->median] != sorted[repeats / 2])
        curve->median++;
    name_curve(curve, &report);
    const sumopt_progress *end = &ends[curve->median];
    printf("%-48s  %6.0f  %8.3f  %8.3f  %8.3f  %14.1e  %s\n", curve->name, end->epochs,
           end->seconds, seconds[0], seconds[max64(0, repeats - 1)],
           relative_error(end->objective, c->optimum),
           sumopt_name(SUMOPT_CHOICE_STATUS, (int)worst));
    fflush(stdout);
    return SUMOPT_OK;
}

static sumopt_code run_curves(struct comparison *c, const sumopt_data *data,
                              enum exit_status *status, sumopt_error *error)
{
    fputs("method,epoch,seconds,objective,gap,error,mode,threads,repeat,step\n", c->csv);
    printf("%-48s  epochs   seconds   fastest   slowest  relative error  status\n", "median run");
    for (int i = 0; i < c->count; i++)
        TRY(run_curve(c, data, i, status, error));
    return SUMOPT_OK;
}

/* ---- The plot ---- */

/* Where they can, a method's curves share a colour. Marks show a curve that lies on another. */
static void draw_curve(const struct comparison *c, int index, int panel)
{
    const struct curve *curve = &c->curves[index];
    const int methods = c->design.methods.count;
    const bool is_by_method = methods > 1 && methods <= COLOURS && c->variants <= DASHES;
    const int colour = 1 + (is_by_method ? curve->method_number : index % COLOURS);
    const int dash = 1 + (is_by_method ? curve->variant : index / COLOURS);
    for (int repeat = 0; repeat < c->settings->repeats; repeat++)
        if (repeat != curve->median)
            fprintf(c->script,
                    ", $run%d_%d using %d:(shown($3)) with lines lt %d dt %d lw 0.4 notitle", index,
                    repeat, panel, colour, dash);
    fprintf(c->script,
            ", $run%d_%d using %d:(shown($3)) with linespoints lt %d dt %d pt %d ps 0.8 "
            "pointnumber %d title '%s%s'",
            index, curve->median, panel, colour, dash, 4 + 2 * (index % DASHES), 4 + index % 3,
            curve->name, curve->has_diverged ? " (diverged)" : "");
}

/* A curve that rises far above the start runs along the top. */
static void describe_plot(const struct comparison *c, const struct plot *plot)
{
    const double top = isfinite(c->start) ? 10 * c->start : 1;
    const double bottom = dmin(top / 100, dmax(c->lowest, c->settings->options.tol / 10));
    plot_begin_panels(plot, name_data(c->settings).text, c->count);
    fprintf(c->script,
            "set logscale y\nset format y '%%.0e'\nset yrange [%g:%g]\nset xrange [0:*]\n"
            "shown(e) = e > %g ? %g : e < %g ? %g : e\n"
            "set ylabel 'relative error of the objective%s'\n",
            bottom / 2, 2 * top, top, top, bottom, bottom,
            c->settings->repeats > 1 ? " (bold: the median run)" : "");
    for (int panel = 1; panel <= 2; panel++) {
        fprintf(c->script, "set xlabel '%s'\nplot NaN notitle", panel == 1 ? "epochs" : "seconds");
        for (int i = 0; i < c->count; i++)
            draw_curve(c, i, panel);
        fputs("\nunset key\n", c->script);
    }
}

static sumopt_code compare(struct settings *settings, const sumopt_data *data, double load_seconds,
                           enum exit_status *status, sumopt_error *error)
{
    struct comparison c = {settings, .lowest = HUGE_VAL};
    struct monitor monitor;
    monitor_begin(&monitor, settings);
    sumopt_code code = find_optimum(settings, data, settings->options.tol, &c.optimum, error);
    monitor_end(&monitor);
    TRY(code);
    TRY(list_curves(&c, error));

    char path[PATH_MAX];
    struct replacement csv;
    struct plot plot;
    TRY(path_in_folder(settings, "convergence.csv", path, error));
    TRY(plot_begin(&plot, settings, "convergence.svg", error));
    c.script = plot.script;
    if (!(code = output_begin(&csv, path, error))) {
        c.csv = csv.file;
        code = output_end(&csv, run_curves(&c, data, status, error), error);
    }
    describe_plot(&c, &plot);
    return plot_end(&plot, code, error);
}

/* Loading and the optimum take the most threads that a curve has. */
sumopt_code run_compare(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    struct comparison c = {settings};
    char path[PATH_MAX];
    TRY(list_curves(&c, error));
    for (int t = 0; t < c.design.thread_counts; t++)
        settings->options.threads = (int)max64(settings->options.threads, c.design.threads[t]);
    settings->source.threads = settings->options.threads;
    TRY(path_in_folder(settings, "convergence.csv", path, error));
    return with_inputs(settings, compare, status, error);
}
