#pragma once

#include "model/model.h"

/* Row i, which is sound, of `data` and of the `rows` that are made from it. */
void meter_add_row(sumopt_meter *meter, const struct rows *rows, const sumopt_data *data,
                   int64_t i);

/* NULL for an unknown number. */
const char *metric_name(int metric);
double metric_value(sumopt_metric metric, const sumopt_metrics *metrics);
/* False if either is NaN. */
bool metric_is_better(sumopt_metric metric, double value, double other);

static inline sumopt_metrics no_metrics(void)
{
    const double none = (double)NAN;
    return (sumopt_metrics){
        sizeof(sumopt_metrics), 0, none, none, none, none, none, none, none, none, none, none};
}
