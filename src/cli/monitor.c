#include "cli/monitor.h"

#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "cli/text.h"

static atomic_bool was_signalled;

static void on_signal(int number)
{
    atomic_store(&was_signalled, true);
}

static int poll_signal(void *context)
{
    return atomic_load(&was_signalled);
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
    /* A second signal ends the program at once. */
    const struct sigaction action = {.sa_handler = on_signal,
                                     .sa_flags = (int)SA_RESETHAND | SA_RESTART};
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
        note("sumopt: warning: stalled before the tolerance; raise --tol, or try --standardize or "
             "a stronger penalty%s",
             or_auto);
        break;
    case SUMOPT_STATUS_INTERRUPTED:
        note("sumopt: warning: interrupted before the tolerance; keeping the results so far");
        break;
    case SUMOPT_STATUS_DIVERGED:
        note("sumopt: the method diverged, and no model was written; %s",
             options->step > 0 ? "lower --step, or leave it out"
                               : "try --method auto, or rescale the data");
        return EXIT_ERROR;
    }
    return EXIT_UNFINISHED;
}

void explain_report(const sumopt_report *report, sumopt_loss loss, const sumopt_schema *schema)
{
    if (report->separable)
        note(
            "sumopt: warning: %s, so without a penalty the weights grow without limit; add --l2",
            loss == SUMOPT_LOSS_POISSON || loss == SUMOPT_LOSS_TWEEDIE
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
    printf("\"budget\": %" PRId64 ", ", r->budget);
    printf("\"epochs\": %" PRId64 ", \"threads\": %d", r->epochs, r->threads);
}
