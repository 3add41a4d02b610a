#include "base/memory.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/spill.h"

enum { HUGE_PAGE = 2 << 20, SLACK = 32 };

struct block {
    struct block *next;
    char *array;
    size_t size;
    size_t mapped; /* 0: the array follows the block */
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

/* Aligned, or the ends of an array of a few megabytes would be most of it. Recycled heap memory
 * would have small pages throughout. */
static char *map_huge_pages(size_t bytes)
{
    char *start =
        mmap(NULL, bytes + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    const size_t before = -(uintptr_t)start % HUGE_PAGE;
    if (before)
        munmap(start, before);
    munmap(start + before + bytes, HUGE_PAGE - before);
    madvise(start + before, bytes, MADV_HUGEPAGE);
    return start + before;
}

bool pool_maps(size_t bytes)
{
    return bytes >= HUGE_PAGE / 4;
}

static struct block *new_block(size_t bytes)
{
    const bool is_large = pool_maps(bytes);
    struct block *block = calloc(1, sizeof *block + (is_large ? 0 : CACHE_LINE + bytes));
    if (!block)
        return NULL;
    block->size = bytes;
    char *start = (char *)(block + 1);
    block->array = start + -(uintptr_t)start % CACHE_LINE;
    if (!is_large)
        return block;
    /* A huge page takes its whole size, so the last part gets one only if it fills half of that. */
    const size_t page =
        bytes % HUGE_PAGE < HUGE_PAGE / 2 ? (size_t)sysconf(_SC_PAGESIZE) : HUGE_PAGE;
    block->mapped = bytes + -bytes % page;
    if ((block->array = map_huge_pages(block->mapped)))
        return block;
    free(block);
    return NULL;
}

static void free_block(struct block *block)
{
    if (block->mapped)
        munmap(block->array, block->mapped);
    free(block);
}

static void *add_block(struct pool *pool, struct block *block)
{
    if (!block) {
        pool->failed = true;
        return NULL;
    }
    block->next = pool->blocks;
    pool->blocks = block;
    return block->array;
}

void *pool_array(struct pool *pool, int64_t count, size_t size)
{
    size_t bytes;
    struct block *block = NULL;
    if (count >= 0 && !__builtin_mul_overflow((size_t)count, size, &bytes) && bytes < SIZE_MAX / 2)
        block = new_block(bytes);
    return add_block(pool, block);
}

void *pool_file_array(struct pool *pool, int64_t bytes)
{
    struct block *block = calloc(1, sizeof *block);
    if (block && !(block->array = spill_map(block->mapped = (size_t)bytes + SLACK))) {
        free(block);
        block = NULL;
    }
    return add_block(pool, block);
}

void pool_release(struct pool *pool, const void *array)
{
    for (struct block **link = &pool->blocks; *link; link = &(*link)->next) {
        struct block *block = *link;
        if (block->array == array) {
            *link = block->next;
            free_block(block);
            return;
        }
    }
}

void pool_adopt(struct pool *pool, struct pool *other)
{
    struct block **end = &pool->blocks;
    while (*end)
        end = &(*end)->next;
    *end = other->blocks;
    other->blocks = NULL;
}

int64_t pool_bytes(const struct pool *pool)
{
    size_t bytes = 0;
    for (const struct block *block = pool->blocks; block; block = block->next)
        bytes += block->size;
    return (int64_t)bytes;
}

void pool_clear(struct pool *pool)
{
    /* The pool itself may live in one of its blocks. */
    struct block *block = pool->blocks;
    *pool = (struct pool){0};
    for (struct block *next; block; block = next) {
        next = block->next;
        free_block(block);
    }
}

static bool grow(struct bytes *bytes, size_t size)
{
    if (bytes->mapped || (bytes->spill && size > bytes->spill->threshold)) {
        if (!spill_grow(bytes, size + SLACK))
            return false;
        bytes->capacity = bytes->mapped - SLACK;
        return true;
    }
    const size_t capacity = size + bytes->size / 2;
    char *data = realloc(bytes->data, capacity + SLACK);
    if (!data)
        return false;
    prefer_huge_pages(data, capacity + SLACK + sizeof(size_t));
    bytes->data = data;
    bytes->capacity = capacity;
    return true;
}

void *bytes_reserve(struct bytes *bytes, size_t extra)
{
    if (!bytes->failed && (!bytes->data || extra > bytes->capacity - bytes->size))
        bytes->failed = extra >= SIZE_MAX / 4 || !grow(bytes, bytes->size + extra);
    return bytes->failed ? NULL : bytes->data + bytes->size;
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
    if (bytes->mapped) {
        munmap(bytes->data, bytes->mapped);
        close(bytes->file);
    } else {
        free(bytes->data);
    }
    *bytes = (struct bytes){0};
}
