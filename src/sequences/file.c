/* Model files; docs/crf-method.md gives the layout. */
#include "model/file.h"
#include "base/replace.h"
#include "io/wire.h"
#include "sequences/model.h"

static const char MAGIC[8] = "SUMCRF\r\n";
enum { FORMAT = 1, CHECKSUM_BYTES = 8, PAIR_BYTES = 12 };

static void put_names(struct bytes *out, const char *const *names, int64_t count)
{
    put_u32(out, names != NULL);
    for (int64_t k = 0; names && k < count; k++)
        put_string(out, names[k]);
}

static void encode(const sumopt_crf *model, struct bytes *out)
{
    bytes_append(out, MAGIC, sizeof MAGIC);
    put_u32(out, FORMAT);
    put_u32(out, model->attributes);
    put_u32(out, model->labels);
    for (int k = 0; k < model->labels * model->labels; k++)
        put_double(out, model->transitions[k]);
    for (int64_t j = 0; j < model->attributes; j++)
        put_u32(out, model->offsets[j + 1] - model->offsets[j]);
    for (int64_t pair = 0; pair < model->offsets[model->attributes]; pair++) {
        put_u32(out, model->pair_labels[pair]);
        put_double(out, model->states[pair]);
    }
    put_names(out, model->attribute_names, model->attributes);
    put_names(out, model->label_names, model->labels);
    if (!out->failed)
        put_u64(out, model_checksum(out->data, out->size));
}

/* These return false if memory is short, and set in->failed if the bytes make no sense. */

static bool get_pairs(struct cursor *in, sumopt_crf *model)
{
    for (int64_t j = 0; j < model->attributes; j++)
        model->offsets[j + 1] = model->offsets[j] + get_u32(in);
    if (!has_room(in, model->offsets[model->attributes], PAIR_BYTES))
        return true;
    if (!crf_reserve_pairs(model, model->offsets[model->attributes]))
        return false;
    for (int64_t j = 0; j < model->attributes; j++)
        for (int64_t pair = model->offsets[j], last = -1; pair < model->offsets[j + 1]; pair++) {
            const int64_t label = get_u32(in);
            in->failed |= label <= last || label >= model->labels;
            model->pair_labels[pair] = (int32_t)(last = label);
            model->states[pair] = get_double(in);
        }
    return true;
}

static const char **get_names(struct cursor *in, int64_t count, struct pool *scratch)
{
    const char **names = get_u32(in) ? POOL_NEW(scratch, const char *, count) : NULL;
    for (int64_t k = 0; names && k < count; k++)
        names[k] = get_string(in);
    return names;
}

static bool get_fields(struct cursor *in, struct pool *scratch, sumopt_crf **result)
{
    const int64_t attributes = get_u32(in), labels = get_u32(in);
    in->failed |= attributes > INT32_MAX || labels < 1 || labels > SUMOPT_MAX_CLASSES;
    if (in->failed || !has_room(in, 8 * labels * labels + 4 * attributes, 1))
        return true;
    sumopt_crf *model = *result = crf_new(attributes, (int)labels);
    if (!model)
        return false;
    for (int64_t k = 0; k < labels * labels; k++)
        model->transitions[k] = get_double(in);
    if (!get_pairs(in, model))
        return false;
    const char **attribute_names = get_names(in, attributes, scratch);
    const char **label_names = get_names(in, labels, scratch);
    in->failed |= in->at != in->end;
    return !scratch->failed && crf_set_names(model, attribute_names, label_names);
}

static bool has_magic(const char *bytes, size_t size)
{
    return size >= sizeof MAGIC && !memcmp(bytes, MAGIC, sizeof MAGIC);
}

static sumopt_code decode(const char *path, const char *bytes, size_t size, sumopt_crf **model,
                          sumopt_error *error)
{
    if (!has_magic(bytes, size))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: not a sumopt CRF file", path);
    struct cursor in = {bytes + sizeof MAGIC, bytes + size, false};
    const int64_t format = get_u32(&in);
    if (format > FORMAT)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the model has format %u, but this sumopt reads up to %d: upgrade it", path,
                    (unsigned)format, FORMAT);
    if (format == 0 || !has_room(&in, 1, CHECKSUM_BYTES) ||
        model_checksum(bytes, size - CHECKSUM_BYTES) !=
            get_bytes(&(struct cursor){in.end - CHECKSUM_BYTES, in.end, false}, CHECKSUM_BYTES))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the model file is cut off or damaged", path);
    in.end -= CHECKSUM_BYTES;

    struct pool scratch = {0};
    const bool had_memory = get_fields(&in, &scratch, model);
    pool_clear(&scratch);
    if (had_memory && !in.failed)
        return SUMOPT_OK;
    sumopt_crf_free(*model);
    *model = NULL;
    return had_memory ? FAIL(error, SUMOPT_ERROR_DATA, "%s: the model file is malformed", path)
                      : out_of_memory(error);
}

sumopt_code sumopt_crf_save(const sumopt_crf *model, const char *path, sumopt_error *error)
{
    if (!model || !path)
        return FAIL(error, SUMOPT_ERROR_OPTION, "saving needs a model and a path");
    struct bytes bytes = {0};
    encode(model, &bytes);
    const sumopt_code code = model_write_file(path, &bytes, error);
    bytes_free(&bytes);
    return code;
}

sumopt_code sumopt_crf_load(const char *path, sumopt_crf **model, sumopt_error *error)
{
    if (!model || !path)
        return FAIL(error, SUMOPT_ERROR_OPTION, "loading needs a path and a place for the model");
    *model = NULL;
    struct bytes bytes = {0};
    sumopt_code code = model_read_file(path, has_magic, &bytes, error);
    if (!code)
        code = decode(path, bytes.data, bytes.size, model, error);
    bytes_free(&bytes);
    return code;
}

int sumopt_is_crf_file(const char *path)
{
    FILE *file = path ? fopen(path, "re") : NULL;
    if (!file)
        return 0;
    char start[sizeof MAGIC];
    const size_t size = fread(start, 1, sizeof start, file);
    fclose(file);
    return has_magic(start, size);
}
