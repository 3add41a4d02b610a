/* What sumopt predict keeps from one block of rows to the next. */
#pragma once

#include "cli/inputs.h"

struct prediction {
    const struct settings *settings;
    sumopt_model *model;
    sumopt_output output;
    int width;      /* results per row */
    int top;        /* if not 0, the results are the `top` best labels */
    sumopt_key ids; /* of the block's rows that are yet to be written, under --id */
    struct replacement out;
    bool is_for_spreadsheet;
    struct bytes results, scores, zeros;
    struct bytes precedence;                /* of a LIBLINEAR model's classes, in a tie */
    struct loaded weights, offsets, labels; /* from files */
    int64_t rows;                           /* before the block */

    sumopt_meter *meter;
    int64_t labelled, unknown; /* labels, and those of them that the model lacks */
    int64_t outside;           /* 1 + the first row whose label the loss cannot have, or 0 */
    /* Rankings are scored here: the rows, their weight, and that of those with a true label in each
     * place. A LIBLINEAR model's decisions count as rankings of one. */
    int64_t ranked;
    double ranked_weight;
    struct bytes hits;
};

/* ---- predict_metrics.c ---- */

/* Scores a row's best labels against its true ones. */
void score_ranking(struct prediction *p, const sumopt_data *block, int64_t row, const double *best,
                   int count);
/* Adds a block that has labels to the other metrics. */
sumopt_code score_block(struct prediction *p, const sumopt_data *block, sumopt_error *error);
void describe_metrics(const struct prediction *p);
