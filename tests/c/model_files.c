#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "io/wire.h"
#include "model/file.h"
#include "support.h"

static struct bytes encode(const sumopt_model *model)
{
    struct bytes *bytes = KEEP(struct bytes, 1);
    model_encode(model, bytes);
    return *bytes;
}

static sumopt_model *load(const char *path)
{
    sumopt_model **model = keep(1, sizeof(void *));
    sumopt_error error = {0};
    cr_assert_eq(sumopt_model_load(path, model, &error), SUMOPT_OK, "%s", error.message);
    return *model;
}

Test(model_files, random_models_round_trip_every_bit)
{
    uint64_t random = 1;
    const char *path = scratch_path("model");
    for (int trial = 0; trial < 64; trial++) {
        const sumopt_loss loss = (sumopt_loss)(trial % 8);
        const int classes = classes_for(loss) > 0 ? 2 + trial / 8 % 3 : 0;
        const int64_t features = random_below(&random, 50);
        double numbers[4 * 51], read_back[50];
        for (int i = 0; i < COUNT_OF(numbers); i++) {
            const uint64_t bits =
                random_bits(&random) & (i % 3 ? UINT64_C(1) << 63 : ~(UINT64_C(1) << 52));
            memcpy(&numbers[i], &bits, sizeof bits);
        }
        sumopt_model *model;
        cr_assert_eq(sumopt_model_create(loss, classes, (double[]){-1.5, 0, 2, 1e300}, features,
                                         numbers, numbers + 200, &model, NULL),
                     SUMOPT_OK);
        cr_assert_eq(sumopt_model_save(model, path, NULL), SUMOPT_OK);
        sumopt_model_free(model);
        model = load(path);
        cr_assert(sumopt_model_loss(model) == loss && sumopt_model_classes(model) == classes &&
                  sumopt_model_features(model) == features);
        for (int k = 0; k < sumopt_model_vectors(model); k++) {
            sumopt_model_coef(model, k, 0, features, read_back);
            cr_assert_arr_eq(read_back, numbers + k * features, (size_t)features * sizeof(double));
            cr_assert_arr_eq(sumopt_model_intercepts(model) + k, numbers + 200 + k, sizeof(double));
        }
    }
}

/* The fixture must never be written again: it stands for the files that users have. */
Test(model_files, format_1_opens_whole)
{
    const sumopt_model *model = load(FIXTURE_FOLDER "/format-1.model");
    const sumopt_schema *schema = sumopt_model_schema(model);
    cr_assert(sumopt_model_loss(model) == SUMOPT_LOSS_MULTINOMIAL &&
              sumopt_model_vectors(model) == 3);
    cr_assert_str_eq(sumopt_schema_label(schema, 2), "plum");
    cr_assert_str_eq(sumopt_schema_feature(schema, 2), "skin=grün");

    const char text[] = "skin,mass\ngrün,NA\nred,30\n";
    sumopt_source source = text_source(text, sizeof text - 1);
    source.schema = schema;
    sumopt_dataset *set;
    double scores[6];
    cr_assert_eq(sumopt_read(&source, &set, NULL), SUMOPT_OK);
    cr_assert_eq(
        sumopt_predict(model, sumopt_dataset_data(set), SUMOPT_OUTPUT_SCORES, scores, NULL),
        SUMOPT_OK);
    cr_assert_lt(distance(scores,
                          (double[]){1.1937833542400975, 2.49321152057186, -3.687590389005429,
                                     -4.29089158088045, -2.174721409386031, 6.465017476072532},
                          6),
                 1e-13);
    sumopt_dataset_free(set);
}

static void assert_undecodable(const char *bytes, size_t size, const char *cause)
{
    sumopt_model *model;
    sumopt_error error;
    cr_assert_eq(model_decode("file", bytes, size, &model, &error), SUMOPT_ERROR_DATA);
    assert_mentions(error.message, cause);
}

Test(model_files, damage_is_noticed)
{
    const struct bytes file = encode(load(FIXTURE_FOLDER "/format-1.model"));
    for (size_t at = 12; at < file.size; at++) {
        assert_undecodable(file.data, at, "cut off");
        file.data[at] ^= 4;
        assert_undecodable(file.data, file.size, "damaged");
        file.data[at] ^= 4;
    }
    /* Huge counts of classes, features and weights, under a checksum that fits. */
    for (size_t field = 24; field <= 32; field += 4) {
        char *forged = memcpy(KEEP(char, (int64_t)file.size), file.data, file.size);
        memset(forged + field, 0xff, 4);
        memcpy(forged + file.size - 8, &(uint64_t){model_checksum(forged, file.size - 8)}, 8);
        assert_undecodable(forged, file.size, "malformed");
    }
    file.data[8] = 3;
    assert_undecodable(file.data, file.size, "upgrade");
    assert_undecodable("1 1:1\n", 6, "not a sumopt model");
}

/* With hashed columns, formatted numbers, an offset and a power. It too must never be written
 * again. */
Test(model_files, format_2_opens_whole)
{
    const sumopt_model *model = load(FIXTURE_FOLDER "/format-2.model");
    const char text[] = "area,skin,price,sugar\n0.25,grün,\"$1,200\",7.5%\n-1,red,30,1%\n";
    sumopt_source source = text_source(text, sizeof text - 1);
    source.schema = sumopt_model_schema(model);
    sumopt_dataset *set;
    double scores[2];
    cr_assert_eq(sumopt_read(&source, &set, NULL), SUMOPT_OK);
    cr_assert_eq(
        sumopt_predict(model, sumopt_dataset_data(set), SUMOPT_OUTPUT_SCORES, scores, NULL),
        SUMOPT_OK);
    cr_assert_lt(distance(scores, (double[]){1.3403054584546719, -2.6725493104377023}, 2), 1e-13);
    cr_assert_eq(sumopt_model_loss_parameter(model), 1.25);
    sumopt_data bare = *sumopt_dataset_data(set);
    bare.score_offsets = NULL;
    cr_assert_eq(sumopt_predict(model, &bare, SUMOPT_OUTPUT_SCORES, scores, NULL),
                 SUMOPT_ERROR_OPTION);
    sumopt_dataset_free(set);
    cr_assert_eq(encode(model).data[8], 2);
    cr_assert_eq(encode(load(FIXTURE_FOLDER "/format-1.model")).data[8], 2);
}

/* Nor must this one, which is multi-label and sparse. */
Test(model_files, format_2_with_labels_opens_whole)
{
    const sumopt_model *model = load(FIXTURE_FOLDER "/format-2-labels.model");
    const sumopt_data data = {sizeof data, 2, 2, (double[]){1, 0, 0, 3}};
    double labels[4], scores[4];
    cr_assert(sumopt_model_is_multilabel(model) && sumopt_model_is_sparse(model));
    cr_assert_str_eq(sumopt_schema_label(sumopt_model_schema(model), 1), "kiwi");
    cr_assert_eq(sumopt_predict_top(model, &data, 2, labels, scores, NULL), SUMOPT_OK);
    cr_assert_eq(distance(labels, (double[]){0, 2, 2, 0}, 4), 0);
    cr_assert_lt(distance(scores,
                          (double[]){1.4600162725776844, -1.5275094850175608, 12.342243202943596,
                                     -2.22968555955477},
                          4),
                 1e-13);

    /* Whatever byte changes under a checksum that fits, the file is refused or safe to use. */
    const struct bytes file = encode(model);
    int refused = 0;
    for (size_t at = 8; at < 2 * (file.size - 8); at++) {
        char *forged = memcpy(KEEP(char, (int64_t)file.size), file.data, file.size);
        forged[at / 2] ^= at % 2 ? 3 : 0x40;
        memcpy(forged + file.size - 8, &(uint64_t){model_checksum(forged, file.size - 8)}, 8);
        sumopt_model *other;
        if (model_decode("file", forged, file.size, &other, NULL))
            refused++;
        else
            cr_assert_eq(sumopt_predict_top(other, &data, 1, labels, scores, NULL), SUMOPT_OK);
        sumopt_model_free(other);
    }
    cr_assert_gt(refused, 100);
}

Test(model_files, an_unknown_part_is_passed_over_only_if_it_says_so)
{
    const sumopt_model *model = load(FIXTURE_FOLDER "/format-2.model");
    const struct bytes old = encode(model);
    /* The model's parts follow the name of its loss, and the schema's end before the checksum. */
    const size_t places[] = {12 + sizeof "tweedie", old.size - 9};
    for (int trial = 0; trial < 4; trial++) {
        const size_t place = places[trial / 2];
        struct bytes *file = KEEP(struct bytes, 1);
        bytes_append(file, old.data, place);
        const size_t part = begin_part(file, trial % 2 ? "NEXT" : "next");
        put_double(file, 1);
        end_part(file, part);
        bytes_append(file, old.data + place, old.size - 8 - place);
        put_u64(file, model_checksum(file->data, file->size));
        sumopt_model *again = NULL;
        if (trial % 2)
            assert_undecodable(file->data, file->size, "upgrade");
        else
            cr_assert_eq(model_decode("file", file->data, file->size, &again, NULL), SUMOPT_OK);
        if (again) {
            const struct bytes saved = encode(again);
            cr_assert(saved.size == file->size && !memcmp(saved.data, file->data, file->size));
        }
        sumopt_model_free(again);
    }
}

Test(model_files, names_are_saved_in_the_order_given)
{
    const char *features[] = {"b", "Y"}, *words[] = {"yes", "no"}, *twins[] = {"a", "a"};
    sumopt_model *model;
    sumopt_error error;
    cr_assert_eq(sumopt_model_create(SUMOPT_LOSS_LOGISTIC, 2, (double[]){-1, 7}, 2,
                                     (double[]){1, 2}, NULL, &model, NULL),
                 SUMOPT_OK);
    cr_assert_eq(sumopt_model_set_names(model, NULL, 2, NULL, NULL), SUMOPT_ERROR_OPTION);
    cr_assert_eq(sumopt_model_set_names(model, twins, 1, NULL, NULL), SUMOPT_ERROR_DATA);
    cr_assert_eq(sumopt_model_set_names(model, features, 1, twins, &error), SUMOPT_ERROR_DATA);
    cr_assert_str_eq(error.message, "two classes have the name 'a'");
    cr_assert(!sumopt_model_schema(model) && sumopt_model_labels(model)[1] == 7);

    const char *path = scratch_path("model");
    for (int base = 0; base < 2; base++) {
        cr_assert_eq(sumopt_model_set_names(model, base ? features : NULL, base, words, NULL),
                     SUMOPT_OK);
        cr_assert_eq(sumopt_model_save(model, path, NULL), SUMOPT_OK);
        const sumopt_model *again = load(path);
        const sumopt_schema *schema = sumopt_model_schema(again);
        cr_assert_eq(sumopt_schema_index_base(schema), base);
        for (int k = 0; k < 2; k++) {
            const char *name = sumopt_schema_feature(schema, k);
            cr_assert_str_eq(name ? name : "", base ? features[k] : "");
            cr_assert_str_eq(sumopt_schema_label(schema, sumopt_model_labels(again)[k]), words[k]);
        }
    }
    sumopt_model_free(model);
}

Test(model_files, size_follows_the_features_that_occur)
{
    const sumopt_data data = {sizeof data,
                              2,
                              10000000,
                              (double[]){1, 1},
                              (int32_t[]){0, 9999999},
                              (int64_t[]){0, 1, 2},
                              .labels = (double[]){1, -1}};
    const struct bytes file = encode(train(&data, sumopt_default_options()).model);
    sumopt_model *model;
    cr_assert_lt(file.size, 1000);
    cr_assert_eq(model_decode("file", file.data, file.size, &model, NULL), SUMOPT_OK);
    cr_assert_eq(sumopt_model_next_nonzero(model, 1), 9999999);
    sumopt_model_free(model);
}

Test(model_files, a_failed_save_leaves_the_old_file_whole)
{
    const struct sample s = sample_new(20, 400, 1, 2, 1);
    const sumopt_model *small = load(FIXTURE_FOLDER "/format-1.model"),
                       *large = train(&s.dense, sumopt_default_options()).model;
    const char *path = scratch_path("model");
    sumopt_error error;
    struct rlimit limit;
    cr_assert_eq(sumopt_model_save(small, path, NULL), SUMOPT_OK);
    chmod(path, 0640);
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){1000, limit.rlim_max});
    const sumopt_code code = sumopt_model_save(large, path, &error);
    setrlimit(RLIMIT_FSIZE, &limit);
    cr_assert_eq(code, SUMOPT_ERROR_IO);
    assert_mentions(error.message, "too large");
    cr_assert_eq(sumopt_model_features(load(path)), sumopt_model_features(small));

    struct stat status;
    cr_assert_eq(sumopt_model_save(large, path, NULL), SUMOPT_OK);
    cr_assert(!stat(path, &status) && (status.st_mode & 0777) == 0640);
}
