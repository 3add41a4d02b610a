/* A rank cannot know whether the first line of a stretch of bytes is within a quoted cell. So it
 * follows the quotes under both assumptions, and all ranks then chain the results in order. The
 * same pass counts the lines, for messages. */
#include "io/part.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "io/record.h"

/* With MAX_STRIPES, the ranks' shares of a sorted class differ by a few percent. A stripe under
 * MIN_STRIPE_BYTES would cost more to reach than to read. */
enum { MAX_STRIPES = 32, MIN_STRIPE_BYTES = 1 << 15 };
enum { WINDOW = 1 << 20 };
static const int64_t END = INT64_MAX; /* of a file */

/* The lines that begin in some bytes of a file. Arrays are by whether the first is within quotes.
 */
struct stretch {
    int64_t file, start, rank;
    int64_t lines;
    int64_t ends_in_quotes[2];
    int64_t first_record[2]; /* its position; -1: none begins here */
    int64_t lines_before_record[2];
};

struct division {
    struct reader *reader;
    char delimiter;
    int64_t *sizes;   /* of the files, as they are stored */
    int64_t total;    /* of those */
    int64_t stripe;   /* its size */
    struct bytes own; /* stretches */
};

/* ---- A rank's stretches ---- */

/* Forwards, and at most to the end. */
static sumopt_code move_to(struct input *in, int64_t position, sumopt_error *error)
{
    if (input_can_seek(in) && !in->is_exhausted &&
        position > in->position + (int64_t)in->text.size) {
        if (lseek(in->file, position, SEEK_SET) < 0)
            return fail_errno(error, in->source.name, "cannot seek");
        input_drop(in, in->text.size, 0);
        in->position = position;
    }
    while (in->position < position && (in->text.size || !in->is_exhausted)) {
        TRY(input_fill(in, (size_t)min64(WINDOW, position - in->position), error));
        input_drop(in, (size_t)min64((int64_t)in->text.size, position - in->position), 0);
    }
    in->is_cut = true;
    return input_fill(in, 0, error);
}

static void follow_line(struct stretch *s, const char *line, const char *end, int64_t position,
                        char delimiter)
{
    for (int began = 0; began < 2; began++) {
        if (!s->ends_in_quotes[began] && s->first_record[began] < 0) {
            s->first_record[began] = position;
            s->lines_before_record[began] = s->lines;
        }
        if (delimiter)
            s->ends_in_quotes[began] =
                line_ends_in_quotes(line, end, delimiter, s->ends_in_quotes[began]);
    }
    s->lines++;
}

/* The window is at the start of a line, before and after. */
static sumopt_code follow_lines(struct input *in, struct range bytes, char delimiter,
                                struct stretch *s, sumopt_error *error)
{
    if (bytes.first > in->position) {
        TRY(move_to(in, bytes.first - 1, error));
        const char *end = memchr(in->text.data, '\n', in->text.size);
        input_drop(in, end ? (size_t)(end + 1 - in->text.data) : 0, 0);
    }
    while (in->position < bytes.end && (in->text.size || !in->is_exhausted)) {
        TRY(input_fill(in, (size_t)min64(WINDOW, bytes.end - in->position), error));
        const char *text = in->text.data, *at = text, *stop = text + input_whole_lines(in);
        while (at < stop && in->position + (at - text) < bytes.end) {
            const char *end = memchr(at, '\n', (size_t)(stop - at));
            follow_line(s, at, end, in->position + (at - text), delimiter);
            at = end + 1;
        }
        input_drop(in, (size_t)(at - text), 0);
        in->is_cut = true;
    }
    return SUMOPT_OK;
}

/* Starts a file, and finds the bytes of its text for each that is stored. */
static sumopt_code find_scale(const struct division *d, int file, double *scale,
                              sumopt_error *error)
{
    struct input *in = &d->reader->inputs[file];
    *scale = 1;
    TRY(reader_start_file(d->reader, file, error));
    if (input_can_seek(in))
        return SUMOPT_OK;
    TRY(move_to(in, END, error));
    *scale = (double)in->position / (double)d->sizes[file];
    return reader_start_file(d->reader, file, error);
}

/* `before` is the size of the earlier files. */
static sumopt_code scan_file(struct division *d, int file, int64_t before, sumopt_error *error)
{
    struct input *in = &d->reader->inputs[file];
    const int rank = d->reader->source.cluster->rank, ranks = d->reader->source.cluster->ranks;
    const int64_t size = d->sizes[file], first = before / d->stripe;
    if (!size)
        return SUMOPT_OK;
    /* A compressed file is read from its start for any part of it. Where there are enough, each
     * goes whole to the rank whose equal share of the bytes would have its middle. */
    const bool is_dealt_whole = in->source.read && d->reader->files >= ranks;
    if (is_dealt_whole || first == (before + size - 1) / d->stripe) {
        if (rank ==
            (is_dealt_whole ? (before + size / 2) / divide_up(d->total, ranks) : first % ranks))
            BYTES_PUSH(&d->own, struct stretch, .file = file, .rank = rank);
        return SUMOPT_OK;
    }
    double scale = 0;
    for (int64_t start = (first + (rank + ranks - first % ranks) % ranks) * d->stripe - before;
         start < size; start += ranks * d->stripe) {
        if (scale == 0)
            TRY(find_scale(d, file, &scale, error));
        const int64_t end = start + d->stripe;
        const struct range bytes = {(int64_t)(scale * (double)start),
                                    end < size ? (int64_t)(scale * (double)end) : END};
        struct stretch s = {file, start, rank, .ends_in_quotes = {false, true},
                            .first_record = {-1, -1}};
        TRY(follow_lines(in, bytes, d->delimiter, &s, error));
        bytes_append(&d->own, &s, sizeof s);
    }
    return SUMOPT_OK;
}

/* ---- All ranks' stretches ---- */

static bool collect(void *all, const char *data, size_t size)
{
    bytes_append(all, data, size);
    return !((struct bytes *)all)->failed;
}

static int by_place(const void *left, const void *right)
{
    const struct stretch *a = left, *b = right;
    return a->file != b->file ? (a->file > b->file) - (a->file < b->file)
                              : (a->start > b->start) - (a->start < b->start);
}

/* A stripe goes from the first record of a stretch to that of the next which has one. */
static void chain_stretches(struct reader *reader, struct stretch *all, int64_t count,
                            struct stripe *room)
{
    for (int file = 0; file < reader->files; file++)
        reader->inputs[file].stripes.list = room;
    if (count)
        qsort(all, (size_t)count, sizeof *all, by_place);
    for (const struct stretch *s = all; count;) {
        struct stripes *mine = &reader->inputs[s->file].stripes;
        struct stripe *open = NULL;
        int64_t line = 1, is_in_quotes = false;
        mine->list = room;
        for (const int64_t file = s->file; count && s->file == file; s++, count--) {
            const int64_t first = s->first_record[is_in_quotes];
            const int64_t first_line = line + s->lines_before_record[is_in_quotes];
            if (first >= 0 && open) {
                open->bytes.end = first;
                open->lines.end = first_line;
                open = NULL;
            }
            if (first >= 0 && s->rank == reader->source.cluster->rank)
                *(open = room++) = (struct stripe){{first, END}, {first_line, END}};
            line += s->lines;
            is_in_quotes = s->ends_in_quotes[is_in_quotes];
        }
        mine->count = room - mine->list;
    }
}

static sumopt_code measure_files(struct division *d, sumopt_error *error)
{
    const struct reader *reader = d->reader;
    sumopt_cluster *cluster = reader->source.cluster;
    for (int file = 0; file < reader->files; file++) {
        const sumopt_source *source = &reader->inputs[file].source;
        struct stat status;
        if (stat(source->name, &status) || !S_ISREG(status.st_mode) ||
            (source->read && !source->rewind))
            return FAIL(error, SUMOPT_ERROR_IO,
                        "%s: several ranks can share only a regular file, which all of them see",
                        source->name);
        d->total += d->sizes[file] = status.st_size;
    }
    if (!cluster_is_unanimous(cluster, d->sizes, (size_t)reader->files * sizeof *d->sizes))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the ranks see files of different sizes",
                    reader->source.name);
    const int64_t each = divide_up(d->total, cluster->ranks);
    const int64_t stripes = reader->source.keep_order ? 1 : each / MIN_STRIPE_BYTES;
    d->stripe = divide_up(each, max64(1, min64(stripes, MAX_STRIPES)));
    return SUMOPT_OK;
}

static sumopt_code divide(struct division *d, struct bytes *all, sumopt_error *error)
{
    struct reader *reader = d->reader;
    if (!(d->sizes = POOL_NEW(&reader->pool, int64_t, reader->files)))
        return out_of_memory(error);
    TRY(measure_files(d, error));
    for (int64_t file = 0, before = 0; file < reader->files; before += d->sizes[file++])
        TRY(scan_file(d, (int)file, before, error));
    TRY(cluster_gather(reader->source.cluster, &d->own, collect, all, error));
    struct stripe *room =
        POOL_NEW(&reader->pool, struct stripe, BYTES_COUNT(struct stretch, d->own));
    if (!room)
        return out_of_memory(error);
    chain_stretches(reader, BYTES_AS(struct stretch, *all), BYTES_COUNT(struct stretch, *all),
                    room);
    return SUMOPT_OK;
}

sumopt_code reader_divide(struct reader *reader, char delimiter, sumopt_error *error)
{
    if (!reader->source.cluster || reader->source.cluster->ranks == 1)
        return SUMOPT_OK;
    struct division d = {reader, delimiter};
    struct bytes all = {0};
    const sumopt_code code = divide(&d, &all, error);
    bytes_free(&d.own);
    bytes_free(&all);
    return code;
}
