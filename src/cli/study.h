/* What compare and scaling share: the runs that their lists stand for, and the optimum. */
#pragma once

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/plot.h"

enum { MAX_REPEATS = 100 };

struct design {
    struct list methods, modes;
    int threads[COUNT_OF(((struct list *)0)->items)], thread_counts; /* 0 if none were given */
};

/* `methods` and `modes` are the default lists. */
sumopt_code read_design(const struct settings *settings, const char *methods, const char *modes,
                        struct design *design, sumopt_error *error);
/* A method may be "method+outer". Of several modes, each takes only its own options. */
sumopt_code configure_run(const struct settings *settings, const char *method, const char *mode,
                          bool has_other_modes, int threads, sumopt_options *options,
                          sumopt_error *error);

/* Of the objective, by the defaults and far more accurately than `tol`. */
sumopt_code find_optimum(const struct settings *settings, const sumopt_data *data, double tol,
                         double *optimum, sumopt_error *error);

/* At least one rounding error, so that it has a logarithm. */
static inline double relative_error(double objective, double optimum)
{
    return dmax(1e-16, (objective - optimum) / dmax(1e-300, optimum));
}

/* Sorts the values. */
double median(double *values, int count);
