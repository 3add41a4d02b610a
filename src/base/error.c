#include "base/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/utf8.h"

void make_printable(char *text)
{
    for (; *text; text += utf8_length(text))
        if ((unsigned char)*text < ' ' || *text == 0x7f || !utf8_length(text))
            *text = '?';
}

void describe_error(sumopt_error *error, sumopt_code code, const char *text, ...)
{
    if (!error)
        return;
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(error->message, sizeof error->message, text, arguments);
    va_end(arguments);
    error->code = code;
    make_printable(error->message);
}

void describe_errno(sumopt_error *error, const char *path, const char *what)
{
    const int cause = errno;
    describe_error(error, SUMOPT_ERROR_IO, "%s: %s: %s", path, what, strerror(cause));
}

sumopt_code import_struct(void *ours, const void *theirs, size_t oldest, const char *name,
                          sumopt_error *error)
{
    if (!theirs)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the %s argument is NULL", name);
    const size_t known = *(size_t *)ours, given = *(const size_t *)theirs;
    if (given < oldest || given > known)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "sumopt_%s has size %zu, not %zu: start it from sumopt_default_%s(), and use a "
                    "library at least as new as the header",
                    name, given, known, name);
    memcpy((size_t *)ours + 1, (const size_t *)theirs + 1, given - sizeof given);
    return SUMOPT_OK;
}

void export_struct(void *theirs, size_t room, const void *ours)
{
    const size_t known = *(const size_t *)ours;
    if (!theirs || room < sizeof room)
        return;
    memcpy(theirs, ours, room < known ? room : known);
    *(size_t *)theirs = room;
}
