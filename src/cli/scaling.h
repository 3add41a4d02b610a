/* The parts of sumopt scaling. */
#pragma once

#include "cli/cli.h"

/* bandwidth.c: the bytes that all cores together read from memory in a second. 0 if memory is
 * short. */
double measure_bandwidth(void);

struct scaling_results {
    const char *table, *plans;
    const char *csv_path, *svg_path; /* the latter is NULL if none was drawn */
    const sumopt_data *data;
    const sumopt_topology *machine;
};

/* scaling_report.c: one page with the machine, the command and all results. */
sumopt_code write_scaling_report(const struct settings *settings, const char *path,
                                 const struct scaling_results *results, sumopt_error *error);
