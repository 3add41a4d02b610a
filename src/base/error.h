#pragma once

#include "base/common.h"

/* Messages quote files, whose control characters must not reach a terminal. */
void make_printable(char *text);

PRINTF_LIKE(3, 4) void describe_error(sumopt_error *error, sumopt_code code, const char *text, ...);

/* Describes an error and yields its code: `return FAIL(...)`. */
#define FAIL(error, code, ...) (describe_error(error, code, __VA_ARGS__), (sumopt_code)(code))

/* Passes an error up from a function that has nothing to release. */
#define TRY(call)                                                                                  \
    do {                                                                                           \
        const sumopt_code tried = (call);                                                          \
        if (tried)                                                                                 \
            return tried;                                                                          \
    } while (0)

static inline sumopt_code out_of_memory(sumopt_error *error)
{
    return FAIL(error, SUMOPT_ERROR_MEMORY, "out of memory");
}

/* "path: what: the text of errno" */
void describe_errno(sumopt_error *error, const char *path, const char *what);

static inline sumopt_code fail_errno(sumopt_error *error, const char *path, const char *what)
{
    describe_errno(error, path, what);
    return SUMOPT_ERROR_IO;
}

/* Copies a caller's size-tagged struct over ours, which holds the defaults of newer fields.
 * `oldest` is the size that the struct had in its first release. */
sumopt_code import_struct(void *ours, const void *theirs, size_t oldest, const char *name,
                          sumopt_error *error);
/* Copies as much of ours as the caller's struct has room for. */
void export_struct(void *theirs, size_t room, const void *ours);

#define SIZE_THROUGH(type, field) (offsetof(type, field) + sizeof(__typeof__(((type *)0)->field)))
