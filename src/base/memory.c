#include "base/memory.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { HUGE_PAGE = 2 << 20, SLACK = 32 };

struct block {
    struct block *next;
    char *array;
};

/* The range is widened to whole pages: splitting malloc's mapping would stop it from growing in
 * place. */
static void prefer_huge_pages(char *memory, size_t size)
{
    if (size < 2 * (size_t)HUGE_PAGE)
        return;
    const size_t before = (uintptr_t)memory % (size_t)sysconf(_SC_PAGESIZE);
    madvise(memory - before, before + size, MADV_HUGEPAGE);
}

void *pool_array(struct pool *pool, int64_t count, size_t size)
{
    size_t bytes;
    struct block *block = NULL;
    if (count >= 0 && !__builtin_mul_overflow((size_t)count, size, &bytes) && bytes < SIZE_MAX / 2)
        block = calloc(1, sizeof *block + CACHE_LINE + bytes);
    if (!block) {
        pool->failed = true;
        return NULL;
    }
    char *start = (char *)(block + 1);
    prefer_huge_pages(start, bytes);
    *block = (struct block){pool->blocks, start + -(uintptr_t)start % CACHE_LINE};
    pool->blocks = block;
    return block->array;
}

void pool_release(struct pool *pool, const void *array)
{
    for (struct block **link = &pool->blocks; *link; link = &(*link)->next) {
        struct block *block = *link;
        if (block->array == array) {
            *link = block->next;
            free(block);
            return;
        }
    }
}

void pool_clear(struct pool *pool)
{
    /* The pool itself may live in one of its blocks. */
    struct block *block = pool->blocks;
    *pool = (struct pool){0};
    for (struct block *next; block; block = next) {
        next = block->next;
        free(block);
    }
}

void *bytes_reserve(struct bytes *bytes, size_t extra)
{
    if (bytes->failed)
        return NULL;
    if (!bytes->data || extra > bytes->capacity - bytes->size) {
        const size_t capacity = bytes->size + extra + bytes->size / 2;
        char *data = extra < SIZE_MAX / 4 ? realloc(bytes->data, capacity + SLACK) : NULL;
        if (!data) {
            bytes->failed = true;
            return NULL;
        }
        prefer_huge_pages(data, capacity + SLACK + sizeof(size_t));
        bytes->data = data;
        bytes->capacity = capacity;
    }
    return bytes->data + bytes->size;
}

void *bytes_extend(struct bytes *bytes, size_t extra)
{
    void *room = bytes_reserve(bytes, extra);
    if (room)
        bytes->size += extra;
    return room;
}

void bytes_append(struct bytes *bytes, const void *from, size_t size)
{
    void *room = bytes_extend(bytes, size);
    if (room && size)
        memcpy(room, from, size);
}

void bytes_free(struct bytes *bytes)
{
    free(bytes->data);
    *bytes = (struct bytes){0};
}
