#include "base/mapping.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

bool is_sumdata(const char *path)
{
    char magic[sizeof SUMDATA_MAGIC - 1];
    struct stat status; /* opening a named pipe would disturb its writer */
    if (stat(path, &status) || !S_ISREG(status.st_mode))
        return false;
    const int file = open(path, O_RDONLY | O_CLOEXEC);
    const ssize_t got = file < 0 ? 0 : pread(file, magic, sizeof magic, 0);
    if (file >= 0)
        close(file);
    return got > 0 && !memcmp(magic, SUMDATA_MAGIC, (size_t)got);
}

uint64_t block_checksum(const char *bytes, size_t size, int64_t number)
{
    return XXH64(bytes, size, (uint64_t)number);
}

static int64_t block_end(const sumopt_mapping *mapping, int64_t block)
{
    return min64((block + 1) * CHECKED_BLOCK, mapping->size);
}

static bool matches_checksum(const sumopt_mapping *mapping, int64_t block)
{
    const int64_t start = block * CHECKED_BLOCK;
    return block_checksum(mapping->bytes + start, (size_t)(block_end(mapping, block) - start),
                          block) == mapping->checksums[block];
}

static int64_t checksum_bytes(const sumopt_mapping *mapping)
{
    return (int64_t)sizeof *mapping->checksums * divide_up(mapping->size, CHECKED_BLOCK);
}

static uint64_t take_fingerprint(const sumopt_mapping *mapping)
{
    return XXH64(mapping->checksums, (size_t)checksum_bytes(mapping), 0);
}

/* In nanoseconds; 0 in the clock's present tick, where one more write would leave it as it is. */
static int64_t change_time(const struct stat *status)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    const struct timespec then = status->st_ctim;
    return now.tv_sec == then.tv_sec && now.tv_nsec == then.tv_nsec
               ? 0
               : then.tv_sec * 1000000000 + then.tv_nsec;
}

void mapping_remember(sumopt_mapping *mapping)
{
    struct stat status;
    *mapping->good_time = fstat(mapping->file, &status) ? 0 : change_time(&status);
    mapping->fingerprint = take_fingerprint(mapping);
}

/* Renaming or removing a file moves its change time too, so then the bytes decide. */
sumopt_code mapping_check_unchanged(const sumopt_mapping *mapping, sumopt_error *error)
{
    struct stat status;
    if (!mapping)
        return SUMOPT_OK;
    if (fstat(mapping->file, &status))
        return fail_errno(error, "the mapped .sumdata file", "cannot read");
    const int64_t time = change_time(&status);
    bool is_same = status.st_size == mapping->size + checksum_bytes(mapping);
    if (is_same && time && time == *mapping->good_time)
        return SUMOPT_OK;
    is_same = is_same && take_fingerprint(mapping) == mapping->fingerprint;
    for (int64_t block = 0; is_same && block * CHECKED_BLOCK < mapping->size; block++)
        is_same = !mapping->is_verified[block] || matches_checksum(mapping, block);
    if (!is_same)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the .sumdata file has changed since it was opened: it was cut or overwritten; "
                    "open it again");
    *mapping->good_time = time;
    return SUMOPT_OK;
}

sumopt_code mapping_verify(const sumopt_mapping *mapping, const void *array, int64_t size,
                           sumopt_error *error)
{
    if (!mapping || size <= 0 ||
        (uintptr_t)array - (uintptr_t)mapping->bytes >= (uint64_t)mapping->size)
        return SUMOPT_OK;
    const int64_t first = (const char *)array - mapping->bytes;
    const int64_t blocks = divide_up(min64(first + size, mapping->size), CHECKED_BLOCK);
    for (int64_t block = first / CHECKED_BLOCK; block < blocks; block++) {
        if (atomic_load_explicit(&mapping->is_verified[block], memory_order_relaxed))
            continue;
        if (!matches_checksum(mapping, block))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "the file is damaged: bytes %" PRId64 " to %" PRId64
                        " do not match their checksum; convert the data again",
                        block * CHECKED_BLOCK, block_end(mapping, block) - 1);
        atomic_store_explicit(&mapping->is_verified[block], true, memory_order_relaxed);
    }
    return SUMOPT_OK;
}

sumopt_code mapping_verify_rows(const sumopt_mapping *mapping, const struct rows *rows,
                                struct range range, sumopt_error *error)
{
    struct area areas[ROW_AREAS];
    rows_areas(rows, range, areas);
    for (int i = 0; i < ROW_AREAS; i++)
        TRY(mapping_verify(mapping, areas[i].start, areas[i].size, error));
    return SUMOPT_OK;
}
