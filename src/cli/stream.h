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
int stream_plain_file(const struct stream *stream);
