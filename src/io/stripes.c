#include "io/stripes.h"

#include <unistd.h>

#include "io/input.h"

void stripes_enter(struct input *in, size_t start, int64_t line)
{
    struct stripes *s = &in->stripes;
    if (!s->list)
        return;
    *s = (struct stripes){s->list, s->count, true, line, 0, in->position + (int64_t)start};
    in->is_cut = true;
    stripes_filter(in, start);
    in->text.data[in->text.size] = 0;
}

sumopt_code stripes_seek(struct input *in, size_t *size, sumopt_error *error)
{
    struct stripes *s = &in->stripes;
    if (!s->are_entered || !input_can_seek(in))
        return SUMOPT_OK;
    const struct range bytes = s->list[s->next].bytes;
    if (s->fetched < bytes.first && lseek(in->file, s->fetched = bytes.first, SEEK_SET) < 0)
        return fail_errno(error, in->source.name, "cannot seek");
    *size = (size_t)min64((int64_t)*size, bytes.end - s->fetched);
    return SUMOPT_OK;
}

void stripes_filter(struct input *in, size_t start)
{
    struct stripes *s = &in->stripes;
    if (!s->are_entered)
        return;
    const struct range read = {s->fetched, s->fetched + (int64_t)(in->text.size - start)};
    in->text.size = start;
    for (; s->next < s->count; s->next++) {
        const struct range bytes = s->list[s->next].bytes;
        const int64_t first = max64(bytes.first, read.first), end = min64(bytes.end, read.end);
        if (first < end) {
            memmove(in->text.data + in->text.size, in->text.data + start + (first - read.first),
                    (size_t)(end - first));
            in->text.size += (size_t)(end - first);
        }
        if (bytes.end > read.end)
            break;
    }
    s->fetched = read.end;
    in->is_exhausted |= s->next == s->count;
}

int64_t stripes_true_line(const struct stripes *s, int64_t line)
{
    int64_t before = line - s->first_line;
    for (int64_t k = 0; s->are_entered && before >= 0 && k < s->count; k++) {
        const int64_t first = max64(s->list[k].lines.first, s->first_line);
        if (before < s->list[k].lines.end - first || k + 1 == s->count)
            return first + before;
        before -= max64(0, s->list[k].lines.end - first);
    }
    return line;
}
