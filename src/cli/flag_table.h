/* One table of flags serves parsing and --help. */
#pragma once

#include "cli/cli.h"

enum kind {
    HEADING,
    SET,   /* an int becomes 1 */
    CLEAR, /* an int becomes 0 */
    YES_NO,
    YES_NO_AUTO, /* 1, -1 or 0 */
    TEXT,
    CHARACTER,
    CHOICE,
    REAL,
    POSITIVE,
    COUNT, /* an int from 1 */
    SMALL, /* an int from 0 */
    LARGE, /* an int64_t from 1 */
    SIZE,  /* an int64_t of bytes */
    SEED
};

struct flag {
    unsigned commands;
    const char *name, *value;
    enum kind kind;
    size_t offset;
    const char *help;
    sumopt_choice choice;
    char letter;
};

extern const struct flag flags[];
extern const int flag_count;
