#pragma once

#include "driver/solve.h"

/* Both take the workers' counts since the last report. */
void report_counts(sumopt_plan *plan, struct workers *workers);
sumopt_report report_of(const struct context *context, sumopt_penalty penalty,
                        const struct outcome *outcome, double seconds);
/* Folds in the report of one more class. */
void report_add(sumopt_report *report, const sumopt_report *other);
/* Of the whole call so far, if the options ask for them. */
void report_cpu_times(sumopt_report *report, const struct workers *workers,
                      const sumopt_options *options);
