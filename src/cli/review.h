/* Before training: the default loss, and inputs that look like mistakes. */
#pragma once

#include "cli/cli.h"

/* Prints the classes and, without --loss, chooses the loss or refuses labels that are amounts. */
sumopt_code review_data(const sumopt_data *data, struct settings *settings, sumopt_error *error);
