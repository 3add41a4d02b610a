#pragma once

#include "model/model.h"

/* A model file's bytes; docs/files.md gives the layout. */
void model_encode(const sumopt_model *model, struct bytes *out);
sumopt_code model_decode(const char *name, const char *bytes, size_t size, sumopt_model **model,
                         sumopt_error *error);
uint64_t model_checksum(const char *bytes, size_t size);

/* For any kind of model. Reading ends early unless the bytes so far begin well. */
sumopt_code model_write_file(const char *path, const struct bytes *bytes, sumopt_error *error);
sumopt_code model_read_file(const char *path, bool (*begins_well)(const char *, size_t),
                            struct bytes *bytes, sumopt_error *error);
