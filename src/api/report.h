#pragma once

#include "driver/solve.h"

/* Folds one more solve into a report that began zeroed. */
void report_add(sumopt_report *report, const struct context *context, sumopt_penalty penalty,
                const struct outcome *outcome, double seconds);
