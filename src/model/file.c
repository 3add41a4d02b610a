#include "model/file.h"

#include "base/random.h"
#include "base/replace.h"
#include "io/schema.h"
#include "losses/loss.h"

static const char MAGIC[8] = "SUMOPT\r\n";
enum { FORMAT = 2, CHECKSUM_BYTES = 8, SPARSE_WEIGHT_BYTES = 12 };

uint64_t model_checksum(const char *bytes, size_t size)
{
    struct cursor in = {bytes, bytes + size, false};
    uint64_t sum = size;
    while (in.at < in.end)
        sum = scramble(sum ^ get_bytes(&in, (int)min64(8, in.end - in.at)));
    return sum;
}

/* What a model's parts say. */
struct parts {
    double parameter; /* 0: none */
    bool needs_offsets, is_multilabel, is_sparse;
};

static void put_flag(struct bytes *out, const char *tag, bool is_set)
{
    if (is_set)
        end_part(out, begin_part(out, tag));
}

static void put_parts(const sumopt_model *model, struct bytes *out)
{
    if (model->constant > 0) {
        const size_t part = begin_part(out, "PARM");
        put_double(out, model->constant);
        end_part(out, part);
    }
    put_flag(out, "OFFS", model->needs_offsets);
    put_flag(out, "MULT", model->is_multilabel);
    put_flag(out, "SPAR", model->starts);
    end_parts(out);
}

static void put_column(const sumopt_model *model, int64_t column, struct bytes *out)
{
    if (!model->starts) {
        for (int k = 0; k < model->vectors; k++)
            put_double(out, model->coef[k * model->columns + column]);
        return;
    }
    put_u32(out, model->starts[column + 1] - model->starts[column]);
    for (int64_t at = model->starts[column]; at < model->starts[column + 1]; at++) {
        put_u32(out, model->vector_of[at]);
        put_double(out, model->coef[at]);
    }
}

void model_encode(const sumopt_model *model, struct bytes *out)
{
    if (model->file.size) {
        bytes_append(out, model->file.data, model->file.size);
        return;
    }
    bytes_append(out, MAGIC, sizeof MAGIC);
    put_u32(out, FORMAT);
    put_string(out, loss_find((int)model->loss)->name);
    put_parts(model, out);
    put_u32(out, model->classes);
    put_u32(out, model->features);

    int64_t stored = 0;
    for (int64_t column = 0; column < model->columns; column++)
        stored += !model_column_is_zero(model, column);
    put_u32(out, stored);
    for (int k = 0; k < model->classes; k++)
        put_double(out, model->labels[k]);
    for (int k = 0; k < model->vectors; k++)
        put_double(out, model->intercepts[k]);
    const int64_t size = model->starts
                             ? 8 * stored + SPARSE_WEIGHT_BYTES * model->starts[model->columns]
                             : stored * (4 + 8 * model->vectors);
    bytes_reserve(out, (size_t)size + 4096);
    for (int64_t column = 0; column < model->columns; column++)
        if (!model_column_is_zero(model, column))
            put_u32(out, model_feature(model, column));
    for (int64_t column = 0; column < model->columns; column++)
        if (!model_column_is_zero(model, column))
            put_column(model, column, out);

    put_u32(out, model->schema != NULL);
    if (model->schema)
        schema_write(model->schema, out);
    if (!out->failed)
        put_u64(out, model_checksum(out->data, out->size));
}

static struct parts get_parts(struct cursor *in)
{
    struct parts parts = {0};
    for (struct part part; get_part(in, &part);) {
        if (!strcmp(part.tag, "PARM")) {
            parts.parameter = get_double(&part.content);
        } else if (!strcmp(part.tag, "OFFS")) {
            parts.needs_offsets = true;
        } else if (!strcmp(part.tag, "MULT")) {
            parts.is_multilabel = true;
        } else if (!strcmp(part.tag, "SPAR")) {
            parts.is_sparse = true;
        } else {
            pass_unknown_part(in, &part);
            continue;
        }
        close_part(in, &part);
    }
    return parts;
}

static bool is_possible(sumopt_loss number, const struct parts *parts, int64_t classes)
{
    const sumopt_options defaults = sumopt_default_options();
    const struct loss *loss = loss_find((int)number);
    if ((loss_parameter(&defaults, number) > 0) != (parts->parameter > 0) ||
        (parts->is_multilabel && !parts->is_sparse))
        return false;
    if (!loss->classifies)
        return !classes && !parts->is_sparse;
    return classes >= (parts->is_multilabel ? 1 : 2) && classes <= model_max_classes(loss) &&
           !(parts->is_sparse && loss->has_output_per_class);
}

static bool get_sparse_weights(struct cursor *in, const int32_t *listed, int64_t stored,
                               sumopt_model *model)
{
    int64_t total = 0;
    struct cursor ahead = *in;
    for (int64_t i = 0, count; i < stored; i++, total += count) {
        count = get_u32(&ahead);
        if ((in->failed |= !has_room(&ahead, count, SPARSE_WEIGHT_BYTES)))
            return true;
        ahead.at += count * SPARSE_WEIGHT_BYTES;
    }
    if (!model_reserve_sparse(model, stored, total))
        return false;
    for (int64_t i = 0, at = 0; i < stored; i++) {
        model->indices[i] = listed[i];
        model->starts[i + 1] = at + get_u32(in);
        for (int64_t last = -1; at < model->starts[i + 1]; at++) {
            const int64_t vector = get_u32(in);
            model->coef[at] = get_double(in);
            in->failed |= vector <= last || vector >= model->vectors || model->coef[at] == 0;
            model->vector_of[at] = (int32_t)(last = vector);
        }
    }
    return true;
}

/* Returns false if memory is short, and sets in->failed if the bytes make no sense. */
static bool read_fields(struct cursor *in, int64_t format, struct pool *scratch,
                        sumopt_model **result)
{
    int number = 0;
    in->failed |= sumopt_lookup(SUMOPT_CHOICE_LOSS, get_string(in), &number, NULL) != SUMOPT_OK;
    const sumopt_loss loss = (sumopt_loss)number;
    const struct parts parts = format >= 2 ? get_parts(in) : (struct parts){0};
    const int64_t classes = get_u32(in), features = get_u32(in), stored = get_u32(in);
    in->failed = in->failed || features > SUMOPT_MAX_FEATURES || stored > features ||
                 !is_possible(loss, &parts, classes);
    if (in->failed)
        return true;
    const int vectors = model_vectors(loss_find(number), (int)classes, parts.is_multilabel);
    struct cursor head = *in;
    if (!has_room(in, classes + vectors, 8))
        return true;
    in->at += 8 * (classes + vectors);
    if (!has_room(in, stored, 4 + (parts.is_sparse ? 4 : 8 * vectors)))
        return true;

    int32_t *listed = POOL_NEW(scratch, int32_t, stored);
    if (!listed)
        return false;
    for (int64_t i = 0; i < stored && !in->failed; i++) {
        const int64_t feature = get_u32(in);
        in->failed |= feature >= features || (i && feature <= listed[i - 1]);
        listed[i] = (int32_t)(in->failed ? 0 : feature);
    }
    if (in->failed)
        return true;
    sumopt_model *model = *result =
        parts.is_sparse ? model_new_sparse(loss, (int)classes, parts.is_multilabel, features)
                        : model_new(loss, (int)classes, features, listed, stored);
    if (!model)
        return false;
    model->constant = parts.parameter;
    model->needs_offsets = parts.needs_offsets;
    for (int k = 0; k < classes; k++) {
        model->labels[k] = get_double(&head);
        head.failed |= k && model->labels[k] <= model->labels[k - 1];
    }
    for (int k = 0; k < vectors; k++)
        model->intercepts[k] = get_double(&head);
    in->failed |= head.failed;
    if (parts.is_sparse && !get_sparse_weights(in, listed, stored, model))
        return false;
    for (int64_t i = 0; !parts.is_sparse && i < stored; i++)
        for (int k = 0; k < vectors; k++)
            model->coef[k * model->columns + model_column(model, listed, i)] = get_double(in);
    if (get_u32(in) && !(model->schema = schema_read(in)))
        return in->failed;
    in->failed |= in->at != in->end;
    return true;
}

static bool has_magic(const char *bytes, size_t size)
{
    return size >= sizeof MAGIC && !memcmp(bytes, MAGIC, sizeof MAGIC);
}

sumopt_code model_decode(const char *name, const char *bytes, size_t size, sumopt_model **model,
                         sumopt_error *error)
{
    *model = NULL;
    if (!has_magic(bytes, size))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: not a sumopt model file", name);
    struct cursor in = {bytes + sizeof MAGIC, bytes + size, false};
    const int64_t format = get_u32(&in);
    if (format > FORMAT)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the model has format %u, but this sumopt reads up to %d: upgrade it", name,
                    (unsigned)format, FORMAT);
    if (format == 0 || !has_room(&in, 1, CHECKSUM_BYTES) ||
        model_checksum(bytes, size - CHECKSUM_BYTES) !=
            get_bytes(&(struct cursor){in.end - CHECKSUM_BYTES, in.end, false}, CHECKSUM_BYTES))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the model file is cut off or damaged", name);
    in.end -= CHECKSUM_BYTES;

    struct pool scratch = {0};
    bool had_memory = read_fields(&in, format, &scratch, model);
    pool_clear(&scratch);
    if (had_memory && !in.failed && in.has_unknown_parts) {
        bytes_append(&(*model)->file, bytes, size);
        had_memory = !(*model)->file.failed;
    }
    if (had_memory && !in.failed)
        return SUMOPT_OK;
    sumopt_model_free(*model);
    *model = NULL;
    if (in.is_too_new)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the model has a part that this sumopt does not know: upgrade it", name);
    return had_memory ? FAIL(error, SUMOPT_ERROR_DATA, "%s: the model file is malformed", name)
                      : out_of_memory(error);
}

sumopt_code model_write_file(const char *path, const struct bytes *bytes, sumopt_error *error)
{
    if (bytes->failed)
        return out_of_memory(error);
    struct replacement out;
    TRY(replace_begin(&out, path, BY_RENAMING, error));
    fwrite(bytes->data, 1, bytes->size, out.file);
    return replace_commit(&out, error);
}

sumopt_code model_read_file(const char *path, bool (*begins_well)(const char *, size_t),
                            struct bytes *bytes, sumopt_error *error)
{
    enum { CHUNK = 1 << 16 };
    FILE *file = fopen(path, "re");
    if (!file)
        return fail_errno(error, path, "cannot open");
    for (char *room; (room = bytes_reserve(bytes, CHUNK));) {
        const size_t got = fread(room, 1, CHUNK, file);
        bytes->size += got;
        if (got < CHUNK || !begins_well(bytes->data, bytes->size))
            break;
    }
    const sumopt_code code = ferror(file)    ? fail_errno(error, path, "cannot read")
                             : bytes->failed ? out_of_memory(error)
                                             : SUMOPT_OK;
    fclose(file);
    return code;
}

sumopt_code sumopt_model_save(const sumopt_model *model, const char *path, sumopt_error *error)
{
    if (!model || !path)
        return FAIL(error, SUMOPT_ERROR_OPTION, "saving needs a model and a path");
    struct bytes bytes = {0};
    model_encode(model, &bytes);
    const sumopt_code code = model_write_file(path, &bytes, error);
    bytes_free(&bytes);
    return code;
}

sumopt_code sumopt_model_load(const char *path, sumopt_model **model, sumopt_error *error)
{
    if (!model || !path)
        return FAIL(error, SUMOPT_ERROR_OPTION, "loading needs a path and a place for the model");
    *model = NULL;
    struct bytes bytes = {0};
    sumopt_code code = model_read_file(path, has_magic, &bytes, error);
    if (!code)
        code = model_decode(path, bytes.data, bytes.size, model, error);
    bytes_free(&bytes);
    return code;
}
