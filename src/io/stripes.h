/* An input that yields only some stretches of its text, end to end: one rank's part. */
#pragma once

#include "base/error.h"

struct input;

/* Whole records. Positions are in the text, once it is decoded. */
struct stripe {
    struct range bytes, lines;
};

struct stripes {
    struct stripe *list; /* in order; NULL: all the text */
    int64_t count;

    bool are_entered;   /* until the input starts again */
    int64_t first_line; /* from this one on, the input counts only the lines that it yields */
    int64_t next;       /* the first stripe that has text to come */
    int64_t fetched;    /* the position after all that was read */
};

/* Leaves other ranks' text out from `start` in the window on, where `line` begins. */
void stripes_enter(struct input *in, size_t start, int64_t line);
/* Before a read: skips to the next stripe if the file can, and then lowers *size to what it has. */
sumopt_code stripes_seek(struct input *in, size_t *size, sumopt_error *error);
/* After it: takes other ranks' text out of the window, from `start` on. */
void stripes_filter(struct input *in, size_t start);
/* The number in the file of a line that the input has counted. */
int64_t stripes_true_line(const struct stripes *stripes, int64_t line);
