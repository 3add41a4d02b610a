/* The inside of the LIBLINEAR replacement. `sumopt liblinear-train` uses it too, to train on the
 * reader's rows without turning them into nodes first. */
#pragma once

#include <stdio.h>

#include "base/error.h"
#include "base/memory.h"
#include "compat/linear.h"

/* One of LIBLINEAR's -s numbers. */
struct solver_type {
    const char *name; /* as in model files */
    sumopt_loss loss;
    bool is_l1, is_regression, is_one_class;
    bool is_newton; /* in LIBLINEAR; only these take a starting point or search for C */
    double default_eps;
    double default_tol; /* the relative gap that stands for default_eps */
};

enum { SOLVER_TYPES = 22 };

/* NULL for an unknown number. */
const struct solver_type *solver_type_find(int number);

/* Drops the settings that the solver has no use for. Programs that never call check_parameter
 * leave them at anything. */
struct parameter effective_parameter(const struct problem *problem, struct parameter parameter);

/* The parts of the structs that 2.30 lacks. */
bool has_free_bias(const struct parameter *parameter);
double nu_of(const struct parameter *parameter);
double rho_of(const struct model *model);
void set_rho(struct model *model, double rho);

int model_weight_vectors(const struct model *model);
int64_t model_weight_rows(const struct model *model);
/* The prediction for scores that lack only rho. */
double decide(const struct model *model, double *scores);

PRINTF_LIKE(1, 2) void inform(const char *text, ...);

/* Training rows in CSR form. A free bias is left out, and is sumopt's intercept. The offsets have
 * one more, empty row at their end. */
struct examples {
    sumopt_data data;
    int columns; /* with the bias column */
    double bias;
    int threads;
    bool is_quiet;
    struct bytes values, indices, offsets;
};

sumopt_code examples_from_nodes(struct examples *examples, const struct problem *problem,
                                const struct parameter *parameter, sumopt_error *error);
/* Borrows the reader's arrays, unless a bias column has to be added. */
sumopt_code examples_from_data(struct examples *examples, const sumopt_data *data, double bias,
                               const struct parameter *parameter, sumopt_error *error);
void examples_free(struct examples *examples);
double examples_largest_norm(const struct examples *examples);

/* Trains on the rows whose fold is not `held_out`; on all if `folds` is NULL. */
sumopt_code examples_train(const struct examples *examples, const struct parameter *parameter,
                           const int *folds, int held_out, struct model **model,
                           sumopt_error *error);
sumopt_code examples_cross_validate(const struct examples *examples,
                                    const struct parameter *parameter, int folds,
                                    double *predictions, sumopt_error *error);

struct best_parameters {
    double c, p, score;
};

sumopt_code examples_search(const struct examples *examples, const struct parameter *parameter,
                            int folds, double start_c, double start_p, struct best_parameters *best,
                            sumopt_error *error);

void model_print(const struct model *model, FILE *file);
sumopt_code model_scan(FILE *file, const char *name, struct model **model, sumopt_error *error);
