/* A mapped .sumdata file, whose blocks are compared with their checksums when they are first used.
 */
#pragma once

#include <stdatomic.h>

#include "base/error.h"
#include "base/rows.h"

#define SUMDATA_MAGIC "\x89SUMDAT\n"

enum { CHECKED_BLOCK = 1 << 16 }; /* bytes; part of the file format */

/* The stored means of each column: of its values, their squares and their magnitudes. */
enum { STORED_MEANS = 3 };

struct sumopt_mapping {
    const char *bytes;
    int64_t size; /* without the checksums */
    const uint64_t *checksums;
    atomic_bool *is_verified; /* per block */

    int file;                   /* open for as long as it is mapped */
    uint64_t fingerprint;       /* of the checksums, as they were at first */
    _Atomic int64_t *good_time; /* the file's change time when it was last known to be the same */

    struct rows rows;           /* all of them */
    const double *column_means; /* STORED_MEANS for each column, or NULL */
};

/* By its first bytes. */
bool is_sumdata(const char *path);

/* XXH64, with the block's number as its seed. */
uint64_t block_checksum(const char *bytes, size_t size, int64_t number);

/* Sets the fingerprint and the good time, once the other fields are. */
void mapping_remember(sumopt_mapping *mapping);
/* Refuses a file that has been cut or overwritten since. `mapping` may be NULL. */
sumopt_code mapping_check_unchanged(const sumopt_mapping *mapping, sumopt_error *error);

/* These pass over arrays that lie outside the mapping, which may be NULL. Any number of threads may
 * call them at once. */
sumopt_code mapping_verify(const sumopt_mapping *mapping, const void *array, int64_t size,
                           sumopt_error *error);
sumopt_code mapping_verify_rows(const sumopt_mapping *mapping, const struct rows *rows,
                                struct range range, sumopt_error *error);
