#pragma once

#include "model/model.h"

/* The AUC takes a sort. NULL if memory is short. */
sumopt_meter *meter_create(const sumopt_model *model, bool has_auc);

/* From 1 to MAX_BLOCK rows of some data, of positive weight. */
struct labelled {
    int count;
    const int64_t *rows;
    const double *labels, *weights;
};

/* The scores of one row are `stride` from those of the next. */
void meter_add_scores(sumopt_meter *meter, const sumopt_data *data, const struct labelled *block,
                      const double *scores, int64_t stride);
/* Row i, which is sound, of `data` and of the `rows` that are made from it. */
void meter_add_row(sumopt_meter *meter, const struct rows *rows, const sumopt_data *data, int64_t i,
                   double weight);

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
