/* Writing a file so that the old one stays whole until the new one is complete. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "base/error.h"

/* How the complete file takes the old one's place. Copying keeps the file that others hold open,
 * but a kill can interrupt it; it is also the way wherever renaming fails, or would change the
 * file's owner. */
enum handover { BY_RENAMING, BY_COPYING };

struct replacement {
    FILE *file;
    const char *path;
    enum handover handover;
    char target[PATH_MAX];         /* empty for a device, a pipe or a descriptor */
    char temporary[PATH_MAX + 32]; /* empty if it has no name */
};

sumopt_code replace_begin(struct replacement *r, const char *path, enum handover handover,
                          sumopt_error *error);
/* Each ends the replacement. */
sumopt_code replace_commit(struct replacement *r, sumopt_error *error);
void replace_abandon(struct replacement *r);

/* Finds out whether a path can be written, and leaves it as it is. */
sumopt_code replace_check(const char *path, sumopt_error *error);
