#include "base/replace.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* Not mkstemp, whose files only their owner may read. */
static int create_beside(struct replacement *r)
{
    const char *slash = strrchr(r->target, '/');
    const int folder = slash ? (int)(slash + 1 - r->target) : 0;
    for (unsigned attempt = 0; attempt < 1000; attempt++) {
        snprintf(r->temporary, sizeof r->temporary, "%.*s.sumopt-%d-%u", folder, r->target,
                 (int)getpid(), attempt);
        const int file = open(r->temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
        if (file >= 0 || errno != EEXIST)
            return file;
    }
    return -1;
}

sumopt_code replace_begin(struct replacement *r, const char *path, sumopt_error *error)
{
    *r = (struct replacement){.path = path};
    struct stat old;
    const bool exists = !stat(path, &old);
    if (!*path || (!exists && errno != ENOENT) || (exists && access(path, W_OK)))
        return fail_errno(error, path, "cannot write");
    if (exists && !S_ISREG(old.st_mode)) {
        r->file = fopen(path, "we");
        return r->file ? SUMOPT_OK : fail_errno(error, path, "cannot write");
    }
    /* A symbolic link stays one. */
    if (!exists || !realpath(path, r->target))
        snprintf(r->target, sizeof r->target, "%s", path);
    const int file = create_beside(r);
    if (file < 0)
        return fail_errno(error, path, "cannot write");
    if (exists)
        fchmod(file, old.st_mode & 0777);
    if ((r->file = fdopen(file, "w")))
        return SUMOPT_OK;
    describe_errno(error, path, "cannot write");
    close(file);
    unlink(r->temporary);
    return SUMOPT_ERROR_IO;
}

sumopt_code replace_commit(struct replacement *r, sumopt_error *error)
{
    const bool is_regular = *r->temporary;
    if (fflush(r->file) || ferror(r->file) || (is_regular && fsync(fileno(r->file)))) {
        describe_errno(error, r->path, "cannot write");
        replace_abandon(r);
        return SUMOPT_ERROR_IO;
    }
    const bool failed = fclose(r->file) || (is_regular && rename(r->temporary, r->target));
    r->file = NULL;
    if (!failed)
        return SUMOPT_OK;
    describe_errno(error, r->path, "cannot write");
    if (is_regular)
        unlink(r->temporary);
    return SUMOPT_ERROR_IO;
}

void replace_abandon(struct replacement *r)
{
    if (!r->file)
        return;
    fclose(r->file);
    r->file = NULL;
    if (*r->temporary)
        unlink(r->temporary);
}
