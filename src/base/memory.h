/* Allocation. Failures are sticky, so a function allocates all it needs and checks once. */
#pragma once

#include "base/common.h"

/* Owns any number of arrays, which are released together. */
struct pool {
    struct block *blocks;
    bool failed;
};

/* Zeroed and aligned to a cache line. Large arrays get huge pages, and stay untouched. */
void *pool_array(struct pool *pool, int64_t count, size_t size);
/* The same in a temporary file, as a shared mapping: see spill.h. */
void *pool_file_array(struct pool *pool, int64_t bytes);
/* Whether an array of that size is a mapping of its own, and not part of the heap. */
bool pool_maps(size_t bytes);
void pool_release(struct pool *pool, const void *array);
/* Moves all of another pool's arrays to this one. */
void pool_adopt(struct pool *pool, struct pool *other);
/* Of the arrays that it holds in memory. */
int64_t pool_bytes(const struct pool *pool);
void pool_clear(struct pool *pool);

#define POOL_NEW(pool, type, count) ((type *)pool_array(pool, count, sizeof(type)))

/* A growing array of bytes. */
struct bytes {
    char *data;
    size_t size, capacity;
    bool failed;
    struct spill *spill; /* optional: see spill.h */
    size_t mapped;       /* of `file`; 0 while the array is in memory */
    int file;
};

/* Room for `extra` more bytes, and a little slack after them; NULL if memory is short. */
void *bytes_reserve(struct bytes *bytes, size_t extra);
/* The same, but the bytes count towards the size. */
void *bytes_extend(struct bytes *bytes, size_t extra);
void bytes_append(struct bytes *bytes, const void *from, size_t size);
void bytes_free(struct bytes *bytes);

#define BYTES_AS(type, bytes) ((type *)(void *)(bytes).data)
#define BYTES_COUNT(type, bytes) ((int64_t)((bytes).size / sizeof(type)))
#define BYTES_PUSH(bytes, type, ...) bytes_append(bytes, &(type){__VA_ARGS__}, sizeof(type))
