/* A file or standard input, decompressed if it is gzip, bzip2, xz or zstd. */
#pragma once

#include "cli/cli.h"

struct stream;

/* Points `source` at the stream. A path of "-" is standard input. */
sumopt_code stream_open(const char *path, sumopt_source *source, struct stream **stream,
                        sumopt_error *error);
void stream_close(struct stream *stream);

/* Whether the content, after decompression, starts with these bytes; at most 16. */
bool stream_starts_with(struct stream *stream, const char *magic, size_t size);
/* The descriptor of a regular, uncompressed file, or -1. */
int stream_plain_file(struct stream *stream);

/* The files of one data set. The first source leads to the others. */
struct files {
    int count;
    sumopt_source *sources;
    struct stream **streams;
    struct pool pool;
};

/* Close them even if this fails. */
sumopt_code files_open(struct files *files, const char *const *paths, int count,
                       const sumopt_source *options, sumopt_error *error);
void files_close(struct files *files);
