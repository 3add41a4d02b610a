/* Both model readers. Ours gets a checksum that fits, so that the fields behind it are reached. */
#include <stdlib.h>

#include "compat/compat.h"
#include "model/file.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static sumopt_code predict_block(void *model, const sumopt_data *block, sumopt_error *error)
{
    double labels[2];
    return sumopt_predict(model, block, SUMOPT_OUTPUT_LABELS, labels, error);
}

static int64_t read_once(void *context, char *buffer, int64_t capacity, const char **why)
{
    const char **text = context;
    const int length = snprintf(buffer, (size_t)capacity, "%s", *text);
    *text = "";
    return length;
}

static void read_ours(char *bytes, size_t size)
{
    sumopt_model *model, *again;
    if (size >= 8)
        memcpy(bytes + size - 8, &(uint64_t){model_checksum(bytes, size - 8)}, 8);
    if (model_decode("fuzz", bytes, size, &model, NULL))
        return;
    const char *texts[] = {"mass,skin\n1,red\n", "1,2,3\n", "plum 1:1 900:2\n"};
    for (int i = 0; i < COUNT_OF(texts); i++) {
        const sumopt_source source = {sizeof source, "fuzz",       read_once,
                                      &texts[i],     .threads = 1, .schema = model->schema};
        sumopt_read_blocks(&source, predict_block, model, NULL);
    }
    struct bytes encoded = {0};
    model_encode(model, &encoded);
    if (model_decode("fuzz", encoded.data, encoded.size, &again, NULL))
        abort();
    bytes_free(&encoded);
    sumopt_model_free(again);
    sumopt_model_free(model);
}

static void read_liblinear(char *bytes, size_t size)
{
    struct model *model;
    FILE *file = fmemopen(bytes, size, "r");
    if (!model_scan(file, "fuzz", &model, NULL)) {
        predict(model, (struct feature_node[]){{1, 1}, {model->nr_feature, 1}, {-1, 0}});
        get_decfun_bias(model, model->nr_class - 1);
        free_and_destroy_model(&model);
    }
    fclose(file);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    char *copy = size ? malloc(size) : NULL;
    if (copy) {
        read_liblinear(memcpy(copy, bytes, size), size);
        read_ours(copy, size);
    }
    free(copy);
    return 0;
}
