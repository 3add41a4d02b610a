/* Little-endian fields, for model files. */
#pragma once

#include <endian.h>

#include "base/memory.h"

static inline void put_u32(struct bytes *out, int64_t value)
{
    BYTES_PUSH(out, uint32_t, htole32((uint32_t)value));
}

static inline void put_u64(struct bytes *out, uint64_t value)
{
    BYTES_PUSH(out, uint64_t, htole64(value));
}

static inline void put_double(struct bytes *out, double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    put_u64(out, bits);
}

static inline void put_string(struct bytes *out, const char *text)
{
    bytes_append(out, text, strlen(text) + 1);
}

/* Reading past the end gives zeros and sets `failed`. */
struct cursor {
    const char *at, *end;
    bool failed;
    bool is_too_new; /* it failed at a part that a later release has added */
    bool has_unknown_parts;
};

/* Checks that `count` items of `size` bytes could follow, before any are allocated. */
static inline bool has_room(struct cursor *in, int64_t count, int64_t size)
{
    in->failed |= count < 0 || count > (in->end - in->at) / size;
    return !in->failed;
}

static inline uint64_t get_bytes(struct cursor *in, int size)
{
    uint64_t value = 0;
    if (has_room(in, 1, size)) {
        memcpy(&value, in->at, (size_t)size);
        in->at += size;
    }
    return le64toh(value);
}

static inline int64_t get_u32(struct cursor *in)
{
    return (int64_t)get_bytes(in, 4);
}

/* Only finite numbers are ever written. */
static inline double get_double(struct cursor *in)
{
    const uint64_t bits = get_bytes(in, 8);
    double value;
    memcpy(&value, &bits, sizeof value);
    in->failed |= !isfinite(value);
    return value;
}

static inline const char *get_string(struct cursor *in)
{
    const char *text = in->at, *end = memchr(text, 0, (size_t)(in->end - text));
    in->failed |= !end;
    if (in->failed)
        return "";
    in->at = end + 1;
    return text;
}

/* ---- Parts: a tag of four letters, a u64 size and that many bytes. A zero byte ends a list of
 * them. A reader passes over an unknown part if its tag starts in lower case. ---- */

/* Returns what end_part needs. */
static inline size_t begin_part(struct bytes *out, const char *tag)
{
    bytes_append(out, tag, 4);
    put_u64(out, 0);
    return out->size;
}

static inline void end_part(struct bytes *out, size_t start)
{
    if (!out->failed)
        memcpy(out->data + start - 8, &(uint64_t){htole64(out->size - start)}, 8);
}

static inline void end_parts(struct bytes *out)
{
    bytes_append(out, "", 1);
}

struct part {
    char tag[5];
    struct cursor content;
};

/* False at the end of the list. */
static inline bool get_part(struct cursor *in, struct part *part)
{
    *part = (struct part){.tag = {(char)get_bytes(in, 1)}};
    if (!part->tag[0])
        return false;
    for (int i = 1; i < 4; i++)
        part->tag[i] = (char)get_bytes(in, 1);
    const int64_t size = (int64_t)get_bytes(in, 8);
    if (!has_room(in, size, 1))
        return false;
    part->content = (struct cursor){in->at, in->at + size};
    in->at += size;
    return true;
}

static inline void pass_unknown_part(struct cursor *in, const struct part *part)
{
    in->has_unknown_parts = true;
    in->is_too_new |= part->tag[0] < 'a' || part->tag[0] > 'z';
    in->failed |= in->is_too_new;
}

/* After the content has been read. */
static inline void close_part(struct cursor *in, const struct part *part)
{
    in->failed |= part->content.failed || part->content.at != part->content.end;
}
