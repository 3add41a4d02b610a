#pragma once

#include "sequences/corpus.h"

/* Trains corpus->features.model, and fills the part of the report that only the solver knows. */
sumopt_code crf_solve(struct corpus *corpus, struct workers *workers, const sumopt_options *options,
                      struct pool *pool, sumopt_report *report, sumopt_error *error);

/* The workers that the sequences can keep busy. */
int crf_useful_workers(const sumopt_sequences *data);
