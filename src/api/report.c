#include "api/report.h"

#include "modes/mode.h"

void report_add(sumopt_report *report, const struct context *context, sumopt_penalty penalty,
                const struct outcome *outcome, double seconds)
{
    const struct workers *workers = context->workers;
    struct counters counters = *context->counters;
    counters_round_up(&counters);
    /* A warm start can be certified before any method begins. */
    const sumopt_method method = counters.method ? counters.method : context->options->method;
    const bool is_first = !report->size;
    report->size = sizeof *report;
    report->status = is_first ? outcome->status : worse_status(report->status, outcome->status);
    report->method = method > report->method ? method : report->method;
    if (!report->first_method)
        report->first_method = counters.first_method ? counters.first_method : method;
    report->outer = counters.outer > report->outer ? counters.outer : report->outer;
    if (!report->outer)
        report->outer = SUMOPT_OUTER_NONE;
    report->mode = resolved_mode(context->options, workers->count);
    report->isa = workers->isa;
    report->pin = team_binding(workers->team);
    report->threads = workers->count;
    report->objective += outcome->objective;
    report->gap += outcome->gap;
    report->l1 = penalty.l1;
    report->l2 = penalty.l2;
    report->epochs = max64(report->epochs, (int64_t)counters.epochs);
    report->solve_seconds += seconds;
    report->epoch_seconds += counters.epoch_seconds;
}
