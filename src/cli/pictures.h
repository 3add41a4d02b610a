/* The tables and plots of path and cv, in settings->folder. */
#pragma once

#include "cli/cli.h"

/* path.csv and path.svg: the largest weights, and how many are not 0, against the penalty. */
sumopt_code draw_path(const struct settings *settings, int count, const sumopt_penalty *penalties,
                      sumopt_model *const *models, sumopt_error *error);

/* cv.csv and cv.svg: the mean score with its deviation, and each fold's, against the penalty. */
sumopt_code draw_validation(const struct settings *settings, const sumopt_selection *selection,
                            sumopt_error *error);
