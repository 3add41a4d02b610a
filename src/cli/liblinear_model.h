/* Between sumopt's models and LIBLINEAR's model files. */
#pragma once

#include "cli/cli.h"

bool is_liblinear_model(const char *path);
/* `precedence`, unless NULL, receives the classes as ints, in the order in which they win a tie. */
sumopt_code import_liblinear_model(const char *path, sumopt_model **model, struct bytes *precedence,
                                   sumopt_error *error);
sumopt_code export_liblinear_model(const sumopt_model *model, FILE *to, sumopt_error *error);
