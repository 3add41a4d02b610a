/* Telling the user what the classes are. */
#pragma once

#include "cli/cli.h"

struct class_list {
    char text[400];
};

/* "no, yes"; a long list ends in an ellipsis. */
struct class_list list_classes(const sumopt_schema *schema, const double *labels, int count);
struct class_list list_model_classes(const sumopt_model *model);
/* The position of the first of some increasing labels that is not below this one. */
int rank_label(const double *labels, int count, double label);
