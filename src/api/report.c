#include "api/report.h"

#include "modes/mode.h"

void report_counts(sumopt_plan *plan, struct workers *workers)
{
    const struct counts counts = workers_take_counts(workers);
    plan->barriers = counts.barriers;
    plan->bytes = (int64_t)counts.bytes;
    plan->cycles = counts.cycles;
    plan->critical_cycles = counts.critical_cycles;
    plan->barrier_cycles = (double)counts.barriers * barrier_cycles(workers->count);
}

sumopt_report report_of(const struct context *context, sumopt_penalty penalty,
                        const struct outcome *outcome, double seconds)
{
    const struct workers *workers = context->workers;
    const struct workers *all = workers->outer ? workers->outer : workers;
    struct counters counters = *context->counters;
    counters_round_up(&counters);
    report_counts(&counters.plan, context->workers);
    /* A warm start can be certified before any method begins. */
    const sumopt_method method = counters.method ? counters.method : context->options->method;
    return (sumopt_report){
        .size = sizeof(sumopt_report),
        .status = outcome->status,
        .method = method,
        .first_method = counters.first_method ? counters.first_method : method,
        .outer = counters.outer ? counters.outer : SUMOPT_OUTER_NONE,
        .mode = resolved_mode(context->options, workers->count),
        .isa = workers->isa,
        .pin = team_binding(all->team),
        .threads = all->count,
        .objective = outcome->objective,
        .gap = outcome->gap,
        .l1 = penalty.l1,
        .l2 = penalty.l2,
        .epochs = (int64_t)counters.epochs,
        .solve_seconds = seconds,
        .epoch_seconds = counters.epoch_seconds,
        .separable = outcome->is_separable,
        .inconsistent = outcome->is_inconsistent,
        .ranks = workers->cluster ? workers->cluster->ranks : 0,
        .exchanges = workers->exchanges,
        .plan = counters.plan,
    };
}

void report_add(sumopt_report *report, const sumopt_report *other)
{
    report->status = worse_status(report->status, other->status);
    report->method = other->method > report->method ? other->method : report->method;
    report->first_method = report->first_method ? report->first_method : other->first_method;
    report->outer = other->outer > report->outer ? other->outer : report->outer;
    report->objective += other->objective;
    report->gap += other->gap;
    report->separable |= other->separable;
    report->inconsistent |= other->inconsistent;
    report->stall_feature = report->stall_feature ? report->stall_feature : other->stall_feature;
    report->memory = max64(report->memory, other->memory);
    report->budget = max64(report->budget, other->budget);
    report->epochs = max64(report->epochs, other->epochs);
    report->exchanges = max64(report->exchanges, other->exchanges); /* a running count */
    report->solve_seconds += other->solve_seconds;
    report->epoch_seconds += other->epoch_seconds;
    report->plan.restarts += other->plan.restarts;
    report->plan.momentum_restarts += other->plan.momentum_restarts;
    report->plan.barriers += other->plan.barriers;
    report->plan.bytes += other->plan.bytes;
    report->plan.cycles += other->plan.cycles;
    report->plan.critical_cycles += other->plan.critical_cycles;
    report->plan.barrier_cycles += other->plan.barrier_cycles;
}

void report_cpu_times(sumopt_report *report, const struct workers *workers,
                      const sumopt_options *options)
{
    if (!options->measure_cpu)
        return;
    const struct cpu_times times = team_cpu_times(workers->team);
    report->cpu_seconds = times.total;
    report->critical_seconds = times.critical;
    report->serial_seconds = times.serial;
}
