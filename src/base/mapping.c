#include "base/mapping.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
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
        const int64_t start = block * CHECKED_BLOCK;
        const int64_t end = min64(start + CHECKED_BLOCK, mapping->size);
        if (block_checksum(mapping->bytes + start, (size_t)(end - start), block) !=
            mapping->checksums[block])
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "the file is damaged: bytes %" PRId64 " to %" PRId64
                        " do not match their checksum; convert the data again",
                        start, end - 1);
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
