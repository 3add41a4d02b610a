/* Following a solve: live progress, the trace, Ctrl-C, and what to say at the end. */
#pragma once

#include "cli/cli.h"

struct monitor {
    bool is_live, has_drawn;
    double next_draw;
    FILE *trace; /* or NULL */
};

/* Hooks the monitor into the options, and takes over SIGINT and SIGTERM. */
void monitor_begin(struct monitor *monitor, struct settings *settings);
/* Clears the progress line. */
void monitor_end(struct monitor *monitor);

/* A monitor, and the file of --trace. */
struct watch {
    struct monitor monitor;
    struct replacement trace;
};

sumopt_code watch_begin(struct watch *watch, struct settings *settings, sumopt_error *error);
/* Takes the solve's code, and returns the first error. */
sumopt_code watch_end(struct watch *watch, sumopt_code code, sumopt_error *error);

/* The summary's line on the loss and the penalty. */
void describe_objective(const sumopt_report *report, const struct settings *settings);
/* Its lines on the result and on the work. */
void describe_solve(const sumopt_report *report, double load_seconds);
/* Its line on where the model went. */
void describe_saving(enum exit_status status, const struct settings *settings);
/* Warns about a solve that did not converge, and says what to try. */
enum exit_status explain_status(sumopt_status status, const struct settings *settings);
/* Warns of separable classes and inconsistent systems, and names the feature that caused a stall.
 */
void explain_report(const sumopt_report *report, sumopt_loss loss, const sumopt_schema *schema);
/* As a JSON object. */
void print_plan(FILE *to, const sumopt_plan *plan);
/* The report's keys, without the braces. */
void print_report_keys(const sumopt_report *report);
