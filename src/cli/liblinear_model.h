/* Between sumopt's models and LIBLINEAR's model files. */
#pragma once

#include "cli/cli.h"

bool is_liblinear_model(const char *path);
sumopt_code import_liblinear_model(const char *path, sumopt_model **model, sumopt_error *error);
sumopt_code export_liblinear_model(const sumopt_model *model, FILE *to, sumopt_error *error);
