#include "cli/monitor.h"

#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "cli/text.h"

/* `timeout` signals the program and then its group, so a signal can come twice in an instant. */
static const double ECHO_SECONDS = 0.25;

static _Atomic double first_signal; /* its time; 0: none yet */

/* Only a person's second Ctrl-C ends the program without a model. */
static void on_signal(int number)
{
    const double now = seconds_now();
    double first = 0;
    if (!atomic_compare_exchange_strong(&first_signal, &first, now) && number == SIGINT &&
        now > first + ECHO_SECONDS) {
        signal(SIGINT, SIG_DFL);
        raise(SIGINT);
    }
}

static int poll_signal(void *context)
{
    return atomic_load(&first_signal) > 0;
}

static int show_progress(void *context, const sumopt_progress *p)
{
    struct monitor *monitor = context;
    if (monitor->trace && p->certified) {
        print_csv_number(monitor->trace, p->epochs, ',');
        print_csv_number(monitor->trace, p->seconds, ',');
        print_csv_number(monitor->trace, p->objective, ',');
        print_csv_number(monitor->trace, p->gap, '\n');
    }
    if (monitor->is_live &&
        (p->seconds >= monitor->next_draw || p->seconds < monitor->next_draw - 1)) {
        const char *about = p->certified ? "" : "~";
        fputc('\r', stderr);
        if (p->problem)
            fprintf(stderr, "problem %d  ", p->problem + 1);
        fprintf(stderr, "epoch %.0f  objective %s%.8g  ", p->epochs, about, p->objective);
        if (!isnan(p->gap))
            fprintf(stderr, "gap %s%.1e  ", about, p->gap);
        fprintf(stderr, "%.1f s\033[K", p->seconds);
        monitor->next_draw = p->seconds + 0.1;
        monitor->has_drawn = true;
    }
    return 0;
}

void monitor_begin(struct monitor *monitor, struct settings *settings)
{
    *monitor = (struct monitor){.is_live = !settings->quiet && isatty(STDERR_FILENO)};
    settings->options.progress = show_progress;
    settings->options.interrupt = poll_signal;
    settings->options.context = monitor;
    const struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

void monitor_end(struct monitor *monitor)
{
    if (monitor->has_drawn)
        fputs("\r\033[K", stderr);
    monitor->has_drawn = false;
    monitor->next_draw = 0;
}

sumopt_code watch_begin(struct watch *watch, struct settings *settings, sumopt_error *error)
{
    monitor_begin(&watch->monitor, settings);
    watch->trace = (struct replacement){.file = stdout};
    if (settings->trace) {
        TRY(output_begin(&watch->trace, settings->trace, error));
        fputs("epoch,seconds,objective,gap\n", watch->monitor.trace = watch->trace.file);
        settings->options.check_every = 1;
    }
    return SUMOPT_OK;
}

sumopt_code watch_end(struct watch *watch, sumopt_code code, sumopt_error *error)
{
    monitor_end(&watch->monitor);
    return output_end(&watch->trace, code, error);
}

void describe_objective(const sumopt_report *report, const struct settings *settings)
{
    static const char *const scalings[] = {[SUMOPT_SCALE_NONE] = "",
                                           [SUMOPT_SCALE_NUMBERS] = ", on scaled numbers",
                                           [SUMOPT_SCALE_ALL] = ", on scaled columns"};
    const sumopt_options *options = &settings->options;
    const bool is_default = options->l2 == SUMOPT_DEFAULT_L2 && options->C == 0 && report->l2 > 0;
    if (!settings->quiet)
        note("loss %s; penalty l1 = %g, l2 = %g%s%s",
             settings->is_crf ? "crf" : sumopt_name(SUMOPT_CHOICE_LOSS, (int)options->loss),
             report->l1, report->l2, is_default ? " (the default)" : "", scalings[options->scale]);
}

void describe_solve(const sumopt_report *r, double load_seconds)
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

void describe_saving(enum exit_status status, const struct settings *settings)
{
    if (status == EXIT_ERROR)
        return;
    if (settings->output && (!settings->quiet || status))
        note("model written to %s", settings->output);
    else if (!settings->output && !settings->quiet && !settings->json)
        note("the model was not saved; add -o MODEL to keep it");
}

/* What to try when the numbers are too much for the solver. */
static const char *remedy(const struct settings *settings)
{
    if (settings->doubts_offsets)
        return "--exposure in place of --offset";
    return settings->options.scale || settings->is_crf ? "a stronger penalty"
                                                       : "--scale numbers or a stronger penalty";
}

enum exit_status explain_status(sumopt_status status, const struct settings *settings)
{
    const sumopt_options *options = &settings->options;
    const char *or_auto =
        options->method || options->mode ? "; or leave out --method and --mode" : "";
    switch (status) {
    case SUMOPT_STATUS_CONVERGED:
    case SUMOPT_STATUS_UNPROVED:
        return EXIT_DONE;
    case SUMOPT_STATUS_MAX_EPOCHS:
        if (options->tol == 0)
            return EXIT_DONE;
        note("sumopt: warning: stopped at the epoch limit, before the tolerance; raise "
             "--max-epochs or --tol%s",
             or_auto);
        break;
    case SUMOPT_STATUS_MAX_SECONDS:
        note("sumopt: warning: stopped at the time limit, before the tolerance; raise "
             "--max-seconds or --tol%s",
             or_auto);
        break;
    case SUMOPT_STATUS_STALLED:
        note("sumopt: warning: stalled before the tolerance; raise --tol, or try %s%s",
             remedy(settings), or_auto);
        break;
    case SUMOPT_STATUS_INTERRUPTED:
        note("sumopt: warning: interrupted before the tolerance; keeping the results so far");
        break;
    case SUMOPT_STATUS_DIVERGED:
        note("sumopt: the method diverged, and no model was written; try %s%s",
             options->step > 0 ? "a lower --step, or none" : remedy(settings), or_auto);
        return EXIT_ERROR;
    }
    return EXIT_UNFINISHED;
}

void explain_report(const sumopt_report *report, sumopt_loss loss, const sumopt_schema *schema)
{
    if (report->separable)
        note(
            "sumopt: warning: %s, so without a penalty the weights grow without limit; add --l2",
            takes_counts(loss)
                ? "some targets of 0 are separable from the rest, as in a level that has only zeros"
                : "the classes are separable, wholly or in part");
    if (report->inconsistent)
        note("sumopt: the system %s inconsistent: no model fits every row, and kaczmarz needs one "
             "that does; leave out --method for least squares",
             isnan(report->gap) ? "seems" : "is");
    if (!report->stall_feature)
        return;
    note("sumopt: feature '%s' adds so much to each score that double precision cannot resolve the "
         "tolerance; the label may be computed from it",
         name_feature(schema, report->stall_feature - 1).text);
}

void print_plan(FILE *to, const sumopt_plan *plan)
{
    const struct {
        const char *key;
        double value;
    } numbers[] = {
        {"step", plan->step},
        {"kappa", plan->kappa},
        {"shards", plan->shards},
        {"sigma", plan->sigma},
        {"rows_per_round", plan->rows_per_round},
        {"precision", plan->precision},
        {"restarts", plan->restarts},
        {"momentum_restarts", plan->momentum_restarts},
        {"change_count", plan->change_count},
        {"cycles", plan->cycles},
        {"critical_cycles", plan->critical_cycles},
        {"barrier_cycles", plan->barrier_cycles},
    };
    if (plan->sampling)
        fprintf(to, "{\"sampling\": \"%s\", ",
                sumopt_name(SUMOPT_CHOICE_SAMPLING, (int)plan->sampling));
    else
        fputs("{\"sampling\": null, ", to);
    fprintf(to, "\"skips_rows\": %s, \"damping\": \"%s\", ", plan->skips_rows ? "true" : "false",
            sumopt_name(SUMOPT_CHOICE_DAMPING, (int)plan->damping));
    for (int i = 0; i < COUNT_OF(numbers); i++) {
        fprintf(to, "\"%s\": ", numbers[i].key);
        print_json_number(to, numbers[i].value);
        fputs(", ", to);
    }
    fprintf(to, "\"barriers\": %" PRId64 ", \"bytes\": %" PRId64 ", \"changes\": [", plan->barriers,
            plan->bytes);
    for (int i = 0; i < min64(plan->change_count, SUMOPT_MAX_CHANGES); i++) {
        const sumopt_change *change = &plan->changes[i];
        fprintf(to, "%s{\"from\": \"%s\", \"to\": \"%s\", \"reason\": \"%s\", \"epochs\": ",
                i ? ", " : "", sumopt_name(SUMOPT_CHOICE_METHOD, (int)change->from),
                sumopt_name(SUMOPT_CHOICE_METHOD, (int)change->to),
                sumopt_name(SUMOPT_CHOICE_REASON, (int)change->reason));
        print_json_number(to, change->epochs);
        fputc('}', to);
    }
    fputs("]}", to);
}

void print_report_keys(const sumopt_report *r)
{
    const struct {
        const char *key;
        sumopt_choice choice;
        unsigned value;
    } names[] = {
        {"status", SUMOPT_CHOICE_STATUS, r->status},
        {"method", SUMOPT_CHOICE_METHOD, r->method},
        {"first_method", SUMOPT_CHOICE_METHOD, r->first_method},
        {"outer", SUMOPT_CHOICE_OUTER, r->outer},
        {"mode", SUMOPT_CHOICE_MODE, r->mode},
        {"isa", SUMOPT_CHOICE_ISA, r->isa},
        {"pin", SUMOPT_CHOICE_PIN, r->pin},
    };
    const struct {
        const char *key;
        double value;
    } numbers[] = {
        {"objective", r->objective},
        {"gap", r->gap},
        {"l1", r->l1},
        {"l2", r->l2},
        {"solve_seconds", r->solve_seconds},
        {"epoch_seconds", r->epoch_seconds},
    };
    for (int i = 0; i < COUNT_OF(names); i++)
        printf("\"%s\": \"%s\", ", names[i].key, sumopt_name(names[i].choice, (int)names[i].value));
    for (int i = 0; i < COUNT_OF(numbers); i++) {
        printf("\"%s\": ", numbers[i].key);
        print_json_number(stdout, numbers[i].value);
        fputs(", ", stdout);
    }
    fputs("\"plan\": ", stdout);
    print_plan(stdout, &r->plan);
    printf(", \"budget\": %" PRId64 ", ", r->budget);
    printf("\"epochs\": %" PRId64 ", \"threads\": %d", r->epochs, r->threads);
}
