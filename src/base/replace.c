#include "base/replace.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

static int folder_length(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? (int)(slash + 1 - path) : 0;
}

enum { NO_DESCRIPTOR = -1, ANOTHERS_DESCRIPTOR = -2 };

/* The N of /dev/fd/N, by whatever name. */
static int find_descriptor(const char *path)
{
    char given[PATH_MAX + 1], folder[PATH_MAX], own[PATH_MAX], *end;
    const char *name = path + folder_length(path);
    const long number = strtol(name, &end, 10);
    snprintf(given, sizeof given, "%.*s.", folder_length(path), path);
    if (end == name || *end || number < 0 || number > INT_MAX || !realpath(given, folder) ||
        strncmp(folder, "/proc/", 6) != 0 || strcmp(strrchr(folder, '/'), "/fd") != 0)
        return NO_DESCRIPTOR;
    return realpath("/proc/self", own) && !strncmp(folder, own, strlen(own)) &&
                   folder[strlen(own)] == '/'
               ? (int)number
               : ANOTHERS_DESCRIPTOR;
}

/* Follows symbolic links, dangling ones too, to a file's own name or to a descriptor's. */
static bool find_target(const char *path, char target[PATH_MAX], int *descriptor)
{
    enum { MAX_LINKS = 40 }; /* as in Linux */
    int start = 0;
    char link[PATH_MAX];
    for (int links = 0; links <= MAX_LINKS; links++, path = link) {
        if (snprintf(target + start, (size_t)(PATH_MAX - start), "%s", path) >= PATH_MAX - start) {
            errno = ENAMETOOLONG;
            return false;
        }
        if ((*descriptor = find_descriptor(target)) != NO_DESCRIPTOR)
            return true;
        const ssize_t length = readlink(target, link, sizeof link - 1);
        if (length < 0)
            return *target && (errno == EINVAL || errno == ENOENT);
        link[length] = 0;
        start = *link == '/' ? 0 : folder_length(target);
    }
    errno = ELOOP;
    return false;
}

/* Not mkstemp, whose files only their owner may read. */
static int create_beside(struct replacement *r, mode_t mode)
{
    for (unsigned attempt = 0; attempt < 1000; attempt++) {
        snprintf(r->temporary, sizeof r->temporary, "%.*s.sumopt-%d-%u", folder_length(r->target),
                 r->target, (int)getpid(), attempt);
        const int file = open(r->temporary, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, mode);
        if (file >= 0)
            return file;
        if (errno != EEXIST)
            break;
    }
    *r->temporary = 0;
    return -1;
}

static int create_nameless(void)
{
    const char *folder = secure_getenv("TMPDIR");
    const int file = open(folder ? folder : P_tmpdir, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    return file >= 0 ? file : memfd_create("sumopt", MFD_CLOEXEC);
}

/* A new file starts with its folder's default ACL, which may admit more than the old file did. */
static bool copy_acl(const char *from, int to)
{
    static const char name[] = "system.posix_acl_access";
    char acl[1 << 12]; /* holds 500 entries */
    const ssize_t size = getxattr(from, name, acl, sizeof acl);
    if (size >= 0)
        return !fsetxattr(to, name, acl, (size_t)size, 0);
    return errno == ENOTSUP || (errno == ENODATA && (!fremovexattr(to, name) || errno == ENODATA));
}

/* Opens what will replace a regular file. */
static int create_successor(struct replacement *r, const struct stat *old)
{
    const int trial = open(r->target, O_WRONLY | O_CLOEXEC);
    if (trial < 0)
        return -1;
    close(trial);
    const int file = create_beside(r, 0600);
    if (file < 0 || r->handover == BY_COPYING || fchown(file, old->st_uid, old->st_gid) ||
        !copy_acl(r->target, file) || fchmod(file, old->st_mode & 0777))
        r->handover = BY_COPYING;
    return file >= 0 ? file : create_nameless();
}

static int open_output(struct replacement *r)
{
    int descriptor;
    struct stat old;
    if (!find_target(r->path, r->target, &descriptor))
        return -1;
    /* The system may refuse to follow a link that find_target has read. */
    if (stat(r->path, &old)) {
        r->handover = BY_RENAMING;
        return errno == ENOENT && descriptor == NO_DESCRIPTOR ? create_beside(r, 0666) : -1;
    }
    const int flags = descriptor >= 0 ? fcntl(descriptor, F_GETFL) : O_RDONLY;
    const bool is_regular = S_ISREG(old.st_mode);
    if ((flags & O_ACCMODE) != O_RDONLY &&
        (r->handover == BY_RENAMING || !is_regular || (flags & O_APPEND))) {
        *r->target = 0;
        return fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
    }
    if (!is_regular) {
        *r->target = 0;
        return open(r->path, O_WRONLY | O_CLOEXEC);
    }
    if (descriptor != NO_DESCRIPTOR)
        r->handover = BY_COPYING;
    return create_successor(r, &old);
}

sumopt_code replace_begin(struct replacement *r, const char *path, enum handover handover,
                          sumopt_error *error)
{
    *r = (struct replacement){.path = path, .handover = handover};
    const int file = open_output(r);
    if (file >= 0 && (r->file = fdopen(file, "w")))
        return SUMOPT_OK;
    describe_errno(error, path, "cannot write");
    if (file >= 0)
        close(file);
    if (*r->temporary)
        unlink(r->temporary);
    return SUMOPT_ERROR_IO;
}

static bool copy_bytes(int from, int to)
{
    char buffer[1 << 14];
    const off_t size = lseek(from, 0, SEEK_END);
    /* A full disk should show before the old bytes are gone. */
    if (size > 0 && fallocate(to, FALLOC_FL_KEEP_SIZE, 0, size) &&
        (errno == ENOSPC || errno == EDQUOT || errno == EFBIG))
        return false;
    for (off_t at = 0; at < size;) {
        const ssize_t got = pread(from, buffer, sizeof buffer, at);
        const ssize_t put = got > 0 ? pwrite(to, buffer, (size_t)got, at) : -1;
        if (put < 0 && (!got || errno != EINTR))
            return false;
        at += max64(0, put);
    }
    return !ftruncate(to, size) && (!fsync(to) || errno == EINVAL);
}

/* Until then, a crash can undo a renaming. Some folders cannot be opened, or synced. */
static bool sync_folder(const char *path)
{
    char name[PATH_MAX + 1];
    snprintf(name, sizeof name, "%.*s.", folder_length(path), path);
    const int folder = open(name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return true;
    const bool is_synced = !fsync(folder) || errno == EINVAL;
    close(folder);
    return is_synced;
}

static bool hand_over(struct replacement *r)
{
    const int file = fileno(r->file);
    if (r->handover == BY_RENAMING) {
        if (fsync(file))
            return false;
        if (!rename(r->temporary, r->target)) {
            *r->temporary = 0;
            return sync_folder(r->target);
        }
    }
    const int cause = errno, old = open(r->target, O_WRONLY | O_CLOEXEC);
    if (old < 0) {
        errno = r->handover == BY_RENAMING ? cause : errno;
        return false;
    }
    const bool is_copied = copy_bytes(file, old);
    return !close(old) && is_copied;
}

sumopt_code replace_commit(struct replacement *r, sumopt_error *error)
{
    const bool failed = fflush(r->file) || ferror(r->file) || (*r->target && !hand_over(r));
    if (failed)
        describe_errno(error, r->path, "cannot write");
    replace_abandon(r);
    return failed ? SUMOPT_ERROR_IO : SUMOPT_OK;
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

sumopt_code replace_check(const char *path, sumopt_error *error)
{
    struct replacement trial;
    struct stat old;
    int descriptor;
    /* Opening a named pipe would wait for its reader, and closing it would end the reading. */
    if (!stat(path, &old) && S_ISFIFO(old.st_mode) &&
        find_target(path, trial.target, &descriptor) && descriptor < 0)
        return access(path, W_OK) ? fail_errno(error, path, "cannot write") : SUMOPT_OK;
    TRY(replace_begin(&trial, path, BY_RENAMING, error));
    replace_abandon(&trial);
    return SUMOPT_OK;
}
