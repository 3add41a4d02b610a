/* Arrays in nameless files, for those that are too large for memory. */
#pragma once

#include "base/error.h"
#include "base/memory.h"

struct spill {
    const char *folder;
    size_t threshold; /* the most that one array holds in memory */
    int cause;        /* the errno of a failure */
};

/* For a reader that may take `memory` bytes, or any number if that is 0. Without a folder it takes
 * TMPDIR, or /var/tmp. */
struct spill spill_of(int64_t memory, const char *folder);
/* If a file was at fault, says so in place of "out of memory". Returns the code. */
sumopt_code spill_explain(const struct spill *spill, sumopt_code code, sumopt_error *error);

/* The free bytes in the usual folder; 0 if it cannot be written, or is itself in memory. */
double spill_room(void);
/* A shared mapping of a new file there, or NULL. */
char *spill_map(size_t size);

/* For bytes_reserve: makes bytes->data a mapping of a file, of at least `size` bytes. */
bool spill_grow(struct bytes *bytes, size_t size);
/* A loop over an array that may be in a file calls this with its count, so that only a few of the
 * pages are resident at a time. */
void bytes_pace(const struct bytes *bytes, int64_t count);
