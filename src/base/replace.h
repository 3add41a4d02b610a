/* Writing a file so that the old one stays whole until the new one is complete. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "base/error.h"

struct replacement {
    FILE *file;
    const char *path;
    char target[PATH_MAX], temporary[PATH_MAX + 32]; /* both empty for a device or a pipe */
};

sumopt_code replace_begin(struct replacement *r, const char *path, sumopt_error *error);
/* Each ends the replacement. */
sumopt_code replace_commit(struct replacement *r, sumopt_error *error);
void replace_abandon(struct replacement *r);
