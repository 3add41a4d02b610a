#pragma once

#include "model/model.h"

/* A model file's bytes; docs/files.md gives the layout. */
void model_encode(const sumopt_model *model, struct bytes *out);
sumopt_code model_decode(const char *name, const char *bytes, size_t size, sumopt_model **model,
                         sumopt_error *error);
uint64_t model_checksum(const char *bytes, size_t size);
