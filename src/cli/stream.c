#include "cli/stream.h"

#include <bzlib.h>
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <lzma.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "base/mapping.h"

struct span {
    char *at;
    size_t left;
};

enum step { STEP_MORE, STEP_END, STEP_DAMAGED, STEP_NO_WINDOW };

struct codec {
    bool (*recognizes)(const char *head);
    bool (*begin)(struct stream *s);
    /* Advances both spans. STEP_END closes one member; a file can hold several. */
    enum step (*step)(struct stream *s, struct span *in, struct span *out);
    void (*end)(struct stream *s);
};

struct stream {
    const char *path; /* NULL: standard input */
    off_t start;      /* of a regular file; otherwise -1 */
    enum { UNREAD, READING, FINISHED } state;
    int file;
    const struct codec *codec;
    bool is_in_member;
    union {
        z_stream gzip;
        bz_stream bzip2;
        lzma_stream xz;
        ZSTD_DStream *zstd;
    };
    struct span raw, peeked;
    const char *failure;
    char head[16], buffer[1 << 14];
};

static void leave(struct span *span, size_t left)
{
    *span = (struct span){span->at + (span->left - left), left};
}

static bool is_gzip(const char *head)
{
    return !memcmp(head, "\x1f\x8b", 2);
}

static bool gzip_begin(struct stream *s)
{
    s->gzip = (z_stream){0};
    return inflateInit2(&s->gzip, 16 + MAX_WBITS) == Z_OK;
}

static enum step gzip_step(struct stream *s, struct span *in, struct span *out)
{
    s->gzip.next_in = (Bytef *)in->at;
    s->gzip.avail_in = (uInt)in->left;
    s->gzip.next_out = (Bytef *)out->at;
    s->gzip.avail_out = (uInt)out->left;
    const int result = inflate(&s->gzip, Z_NO_FLUSH);
    leave(in, s->gzip.avail_in);
    leave(out, s->gzip.avail_out);
    return result == Z_STREAM_END                    ? STEP_END
           : result == Z_OK || result == Z_BUF_ERROR ? STEP_MORE
                                                     : STEP_DAMAGED;
}

static void gzip_end(struct stream *s)
{
    inflateEnd(&s->gzip);
}

/* Text too can start with BZh, so the mark of the first block, or of the end, must follow. */
static bool is_bzip2(const char *head)
{
    return !memcmp(head, "BZh", 3) &&
           (!memcmp(head + 4, "1AY&SY", 6) || !memcmp(head + 4, "\x17rE8P\x90", 6));
}

static bool bzip2_begin(struct stream *s)
{
    s->bzip2 = (bz_stream){0};
    return BZ2_bzDecompressInit(&s->bzip2, 0, 0) == BZ_OK;
}

static enum step bzip2_step(struct stream *s, struct span *in, struct span *out)
{
    s->bzip2.next_in = in->at;
    s->bzip2.avail_in = (unsigned)in->left;
    s->bzip2.next_out = out->at;
    s->bzip2.avail_out = (unsigned)out->left;
    const int result = BZ2_bzDecompress(&s->bzip2);
    leave(in, s->bzip2.avail_in);
    leave(out, s->bzip2.avail_out);
    return result == BZ_STREAM_END ? STEP_END : result == BZ_OK ? STEP_MORE : STEP_DAMAGED;
}

static void bzip2_end(struct stream *s)
{
    BZ2_bzDecompressEnd(&s->bzip2);
}

static bool is_xz(const char *head)
{
    return !memcmp(head, "\3757zXZ", 5);
}

static bool xz_begin(struct stream *s)
{
    s->xz = (lzma_stream)LZMA_STREAM_INIT;
    return lzma_stream_decoder(&s->xz, UINT64_C(1) << 31, 0) == LZMA_OK;
}

static enum step xz_step(struct stream *s, struct span *in, struct span *out)
{
    s->xz.next_in = (uint8_t *)in->at;
    s->xz.avail_in = in->left;
    s->xz.next_out = (uint8_t *)out->at;
    s->xz.avail_out = out->left;
    const lzma_ret result = lzma_code(&s->xz, LZMA_RUN);
    leave(in, s->xz.avail_in);
    leave(out, s->xz.avail_out);
    if (result == LZMA_MEM_ERROR || result == LZMA_MEMLIMIT_ERROR)
        return STEP_NO_WINDOW;
    return result == LZMA_STREAM_END                       ? STEP_END
           : result == LZMA_OK || result == LZMA_BUF_ERROR ? STEP_MORE
                                                           : STEP_DAMAGED;
}

static void xz_end(struct stream *s)
{
    lzma_end(&s->xz);
}

static bool is_zstd(const char *head)
{
    uint32_t magic;
    memcpy(&magic, head, sizeof magic);
    return le32toh(magic) == ZSTD_MAGICNUMBER ||
           (le32toh(magic) & ZSTD_MAGIC_SKIPPABLE_MASK) == ZSTD_MAGIC_SKIPPABLE_START;
}

static bool zstd_begin(struct stream *s)
{
    /* zstd --long goes beyond the window that a decoder accepts by default. */
    if ((s->zstd = ZSTD_createDStream()))
        ZSTD_DCtx_setParameter(s->zstd, ZSTD_d_windowLogMax,
                               ZSTD_dParam_getBounds(ZSTD_d_windowLogMax).upperBound);
    return s->zstd;
}

static enum step zstd_step(struct stream *s, struct span *in, struct span *out)
{
    ZSTD_inBuffer from = {in->at, in->left, 0};
    ZSTD_outBuffer to = {out->at, out->left, 0};
    const size_t result = ZSTD_decompressStream(s->zstd, &to, &from);
    leave(in, in->left - from.pos);
    leave(out, out->left - to.pos);
    if (ZSTD_getErrorCode(result) == ZSTD_error_frameParameter_windowTooLarge ||
        ZSTD_getErrorCode(result) == ZSTD_error_memory_allocation)
        return STEP_NO_WINDOW;
    return ZSTD_isError(result) ? STEP_DAMAGED : result ? STEP_MORE : STEP_END;
}

static void zstd_end(struct stream *s)
{
    ZSTD_freeDStream(s->zstd);
}

static const struct codec codecs[] = {
    {is_gzip, gzip_begin, gzip_step, gzip_end},
    {is_bzip2, bzip2_begin, bzip2_step, bzip2_end},
    {is_xz, xz_begin, xz_step, xz_end},
    {is_zstd, zstd_begin, zstd_step, zstd_end},
};

/* 0 at the end, and after a failure. */
static size_t read_file(struct stream *s, char *to, size_t size)
{
    ssize_t got;
    do
        got = read(s->file, to, size);
    while (got < 0 && errno == EINTR);
    if (got < 0)
        s->failure = strerror(errno);
    return got < 0 ? 0 : (size_t)got;
}

static size_t take(struct span *from, struct span to)
{
    const size_t size = from->left < to.left ? from->left : to.left;
    memcpy(to.at, from->at, size);
    leave(from, from->left - size);
    return size;
}

static size_t decompress(struct stream *s, struct span out)
{
    const size_t wanted = out.left;
    while (out.left == wanted && !s->failure) {
        if (!s->raw.left)
            s->raw = (struct span){s->buffer, read_file(s, s->buffer, sizeof s->buffer)};
        const bool is_exhausted = !s->raw.left;
        if (!s->is_in_member) {
            if (is_exhausted)
                break;
            if (!*s->raw.at) { /* padding between members */
                leave(&s->raw, s->raw.left - 1);
                continue;
            }
            if (!(s->is_in_member = s->codec->begin(s))) {
                s->failure = "out of memory";
                break;
            }
        }
        const enum step step = s->codec->step(s, &s->raw, &out);
        if (step == STEP_END) {
            s->codec->end(s);
            s->is_in_member = false;
        } else if (step == STEP_DAMAGED) {
            s->failure = "the compressed data is damaged";
        } else if (step == STEP_NO_WINDOW) {
            s->failure = "the window of the compressed data does not fit in memory";
        } else if (is_exhausted && out.left == wanted && !s->failure) {
            s->failure = "the compressed data is cut off";
        }
    }
    return wanted - out.left;
}

static size_t read_content(struct stream *s, struct span out)
{
    if (s->codec)
        return decompress(s, out);
    return s->raw.left ? take(&s->raw, out) : read_file(s, out.at, out.left);
}

/* Opens the file and looks at its start. That waits for the first use, so that a data set may have
 * more files than a process may open, and so that pipes are opened in their turn. */
static void begin(struct stream *s)
{
    if (s->state != UNREAD)
        return;
    s->state = READING;
    s->file = s->path ? open(s->path, O_RDONLY | O_CLOEXEC) : dup(STDIN_FILENO);
    if (s->file < 0 || (s->start >= 0 && lseek(s->file, s->start, SEEK_SET) < 0)) {
        s->failure = strerror(errno);
        return;
    }
    s->raw = (struct span){s->buffer, 0};
    for (size_t got = 1; got && s->raw.left < sizeof s->head; s->raw.left += got)
        got = read_file(s, s->buffer + s->raw.left, sizeof s->head - s->raw.left);
    for (int i = 0; i < COUNT_OF(codecs); i++)
        if (codecs[i].recognizes(s->buffer))
            s->codec = &codecs[i];
    s->peeked = (struct span){s->head, 0};
    for (size_t got = 1; got && s->peeked.left < sizeof s->head; s->peeked.left += got)
        got = read_content(
            s, (struct span){s->head + s->peeked.left, sizeof s->head - s->peeked.left});
}

static void finish(struct stream *s)
{
    if (s->is_in_member)
        s->codec->end(s);
    if (s->state == READING && s->file >= 0)
        close(s->file);
    s->is_in_member = false;
    s->state = FINISHED;
}

static int64_t read_stream(void *context, char *buffer, int64_t capacity, const char **why)
{
    struct stream *s = context;
    begin(s);
    const struct span out = {buffer, (size_t)min64(capacity, 1 << 30)};
    const size_t got = s->state == FINISHED || s->failure ? 0
                       : s->peeked.left                   ? take(&s->peeked, out)
                                                          : read_content(s, out);
    if (!got)
        finish(s);
    *why = s->failure;
    return s->failure ? -1 : (int64_t)got;
}

static int rewind_stream(void *context, const char **why)
{
    struct stream *s = context;
    finish(s);
    s->state = UNREAD;
    return 0;
}

sumopt_code stream_open(const char *path, sumopt_source *source, struct stream **stream,
                        sumopt_error *error)
{
    const bool is_standard = !strcmp(path, "-");
    struct stream *s = *stream = calloc(1, sizeof *s);
    if (!s)
        return out_of_memory(error);
    struct stat status;
    if (is_standard ? fstat(STDIN_FILENO, &status)
                    : stat(path, &status) || faccessat(AT_FDCWD, path, R_OK, AT_EACCESS))
        return fail_errno(error, path, "cannot open");
    s->path = is_standard ? NULL : path;
    s->start = !S_ISREG(status.st_mode) ? -1 : is_standard ? lseek(STDIN_FILENO, 0, SEEK_CUR) : 0;
    source->name = is_standard ? "standard input" : path;
    source->read = read_stream;
    source->rewind = s->start >= 0 ? rewind_stream : NULL;
    source->context = s;
    if (!s->start && is_sumdata(is_standard ? "/dev/stdin" : path)) { /* the library maps it */
        source->name = is_standard ? "/dev/stdin" : path;
        source->read = NULL;
    }
    return SUMOPT_OK;
}

void stream_close(struct stream *s)
{
    if (s)
        finish(s);
    free(s);
}

bool stream_starts_with(struct stream *s, const char *magic, size_t size)
{
    begin(s);
    return !memcmp(s->head, magic, size);
}

int stream_plain_file(struct stream *s)
{
    begin(s);
    return s->state == READING && !s->codec && !s->start ? s->file : -1;
}

sumopt_code files_open(struct files *files, const char *const *paths, int count,
                       const sumopt_source *options, sumopt_error *error)
{
    *files = (struct files){0};
    files->sources = POOL_NEW(&files->pool, sumopt_source, count);
    files->streams = pool_array(&files->pool, count, sizeof(void *));
    if (files->pool.failed)
        return out_of_memory(error);
    files->count = count;
    for (int i = 0, standard = 0; i < count; i++) {
        if ((standard += !strcmp(paths[i], "-")) > 1)
            return USAGE_ERROR("standard input can be read only once");
        files->sources[i] = *options;
        files->sources[i].next = i + 1 < count ? &files->sources[i + 1] : NULL;
        TRY(stream_open(paths[i], &files->sources[i], &files->streams[i], error));
    }
    return SUMOPT_OK;
}

void files_close(struct files *files)
{
    for (int i = 0; i < files->count; i++)
        stream_close(files->streams[i]);
    pool_clear(&files->pool);
}
