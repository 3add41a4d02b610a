#include "base/mapping.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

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

static const uint64_t PRIMES[] = {0x9e3779b185ebca87u, 0xc2b2ae3d27d4eb4fu, 0x165667b19e3779f9u,
                                  0x85ebca77c2b2ae63u};

static uint64_t rotate(uint64_t x, int bits)
{
    return x << bits | x >> (64 - bits);
}

static uint64_t absorb(uint64_t lane, uint64_t word)
{
    return rotate(lane + word * PRIMES[1], 31) * PRIMES[0];
}

/* Files come in whole cache lines, so the hash's rules for a shorter tail never apply. */
uint64_t block_checksum(const char *bytes, size_t size, int64_t number)
{
    const uint64_t seed = (uint64_t)number;
    uint64_t a = seed + PRIMES[0] + PRIMES[1], b = seed + PRIMES[1], c = seed, d = seed - PRIMES[0];
    for (uint64_t words[4], at = 0; at < size; at += sizeof words) {
        memcpy(words, bytes + at, sizeof words);
        a = absorb(a, words[0]);
        b = absorb(b, words[1]);
        c = absorb(c, words[2]);
        d = absorb(d, words[3]);
    }
    const uint64_t lanes[] = {a, b, c, d};
    uint64_t hash = rotate(a, 1) + rotate(b, 7) + rotate(c, 12) + rotate(d, 18);
    for (int lane = 0; lane < COUNT_OF(lanes); lane++)
        hash = (hash ^ absorb(0, lanes[lane])) * PRIMES[0] + PRIMES[3];
    hash += size;
    hash = (hash ^ hash >> 33) * PRIMES[1];
    hash = (hash ^ hash >> 29) * PRIMES[2];
    return hash ^ hash >> 32;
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
