/* The LIBSVM, table and NumPy readers. What they accept must be a sound matrix, and must read again
 * under its own schema without harm. The last byte chooses the options. */
#include <stdlib.h>

#include "cli/npy.h"
#include "io/reader.h"
#include "matrix/check.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

struct text {
    const uint8_t *at;
    size_t left;
};

static int64_t read_text(void *context, char *buffer, int64_t capacity, const char **why)
{
    struct text *text = context;
    const size_t size = (size_t)min64(capacity, (int64_t)text->left);
    memcpy(buffer, text->at, size);
    *text = (struct text){text->at + size, text->left - size};
    return (int64_t)size;
}

static sumopt_code check(void *context, const sumopt_data *data, sumopt_error *error)
{
    struct pool pool = {0};
    struct rows rows;
    if (data_rows(data, &pool, &rows, NULL))
        abort();
    for (int64_t i = 0; i < rows.count; i++)
        if (data_check_row(&rows, i, NULL))
            abort();
    return SUMOPT_OK;
}

static void read_npy(const uint8_t *bytes, size_t size)
{
    struct npy npy = {.may_have_words = true};
    struct pool pool = {0};
    struct rows rows;
    if (!npy_parse(&npy, "fuzz", (const char *)bytes, size, NULL) && !npy.has_words &&
        !data_rows(&npy.data, &pool, &rows, NULL))
        data_check_row(&rows, rows.count - 1, NULL);
    npy_free(&npy);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    if (!size)
        return 0;
    read_npy(bytes, size);
    const unsigned choice = bytes[--size];
    struct text text = {bytes, size};
    sumopt_source source = sumopt_default_source("fuzz");
    source.read = read_text;
    source.context = &text;
    source.threads = 1;
    source.missing = (sumopt_missing)(choice % 3);
    source.value_type = choice & 16 ? SUMOPT_FLOAT32 : SUMOPT_FLOAT64;
    source.label = choice & 32 ? "2" : NULL;
    source.ignore = choice & 64 ? "a,1" : NULL;
    source.hash_bits = choice & 8 ? 3 : 0;
    source.header = choice & 128 ? 1 : 0;

    /* The second half may come as a file of its own. */
    struct text rest = {bytes + size / 2, size - size / 2};
    sumopt_source second = source;
    second.context = &rest;
    if (choice & 4) {
        text.left = size / 2;
        source.next = &second;
    }

    struct reader whole = {.block_bytes = 16};
    sumopt_error error;
    if (!reader_run(&whole, &source, &error)) {
        check(NULL, &whole.dataset->data, NULL);
        source.schema = whole.dataset->schema;
    }
    source.next = NULL;
    for (size_t skip = 0; skip < 2; skip++) {
        text = (struct text){bytes + skip * size / 2, size - skip * size / 2};
        reader_run(&(struct reader){.block_bytes = 16, .consume = check}, &source, &error);
    }
    sumopt_dataset_free(whole.dataset);
    return 0;
}
