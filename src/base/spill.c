#include "base/spill.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

/* A reader has a few arrays, and each needs room to grow. */
enum { ARRAYS_PER_BUDGET = 8 };
/* A file grows by STEP_BYTES at a time, and as much of it is resident. */
enum { STEP_BYTES = 1 << 22 };

/* /tmp is often in memory. */
static const char *usual_folder(void)
{
    const char *folder = secure_getenv("TMPDIR");
    return folder && *folder ? folder : "/var/tmp";
}

double spill_room(void)
{
    struct statfs disk;
    if (access(usual_folder(), W_OK) || statfs(usual_folder(), &disk) || disk.f_type == TMPFS_MAGIC)
        return 0;
    return (double)disk.f_bavail * (double)disk.f_frsize;
}

struct spill spill_of(int64_t memory, const char *folder)
{
    return (struct spill){folder ? folder : usual_folder(),
                          memory > 0 ? (size_t)memory / ARRAYS_PER_BUDGET : SIZE_MAX};
}

sumopt_code spill_explain(const struct spill *spill, sumopt_code code, sumopt_error *error)
{
    if (code != SUMOPT_ERROR_MEMORY || !spill->cause)
        return code;
    errno = spill->cause;
    return fail_errno(error, spill->folder, "cannot write a temporary file there");
}

static int create_in(const char *folder)
{
    char path[PATH_MAX + 32];
    int file = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    snprintf(path, sizeof path, "%s/.sumopt-XXXXXX", folder);
    if (file < 0 && (file = mkostemp(path, O_CLOEXEC)) >= 0) /* as on NFS */
        unlink(path);
    return file;
}

/* The space is allocated first, because a full disk would end a write to the mapping with a signal.
 */
static char *map_more(const struct bytes *bytes, int file, size_t size)
{
    if ((errno = posix_fallocate(file, (off_t)bytes->mapped, (off_t)(size - bytes->mapped))))
        return MAP_FAILED;
    if (!bytes->mapped)
        return mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    bytes_pace(bytes, 0);
    return mremap(bytes->data, bytes->mapped, size, MREMAP_MAYMOVE);
}

char *spill_map(size_t size)
{
    const int file = create_in(usual_folder());
    if (file < 0)
        return NULL;
    char *data = map_more(&(struct bytes){0}, file, size);
    close(file);
    return data == MAP_FAILED ? NULL : data;
}

bool spill_grow(struct bytes *bytes, size_t size)
{
    size += -size % STEP_BYTES;
    const int file = bytes->mapped ? bytes->file : create_in(bytes->spill->folder);
    char *data = file < 0 ? MAP_FAILED : map_more(bytes, file, size);
    if (data == MAP_FAILED) {
        bytes->spill->cause = errno == ENOMEM ? 0 : errno;
        if (file >= 0 && !bytes->mapped)
            close(file);
        return false;
    }
    if (!bytes->mapped && bytes->data) {
        memcpy(data, bytes->data, bytes->size);
        free(bytes->data);
    }
    bytes->data = data;
    bytes->mapped = size;
    bytes->file = file;
    return true;
}

void bytes_pace(const struct bytes *bytes, int64_t count)
{
    if (bytes->mapped && count % (STEP_BYTES / (int64_t)sizeof(double)) == 0)
        madvise(bytes->data, bytes->mapped, MADV_DONTNEED);
}
