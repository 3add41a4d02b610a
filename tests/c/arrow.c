#include "../arrow_table.h"
#include "support.h"

static sumopt_dataset *must_read(const sumopt_source *source)
{
    sumopt_dataset *set;
    sumopt_error error;
    cr_assert(!sumopt_read(source, &set, &error), "%s", error.message);
    return set;
}

Test(arrow, a_stream_gives_what_its_csv_does)
{
    static const char *const keys[] = {"day"};
    for (int variant = 0; variant < 4; variant++) {
        struct arrow_table table;
        sumopt_source sources[] = {arrow_source(&table), text_source(ARROW_CSV, strlen(ARROW_CSV))};
        for (int k = 0; k < 2; k++) {
            sources[k].missing = SUMOPT_MISSING_MEAN;
            sources[k].categorical = variant == 1 ? "size" : NULL;
            sources[k].keys = keys;
            sources[k].key_count = variant == 2;
            sources[k].complete_rows = variant == 3;
        }
        sumopt_dataset *sets[] = {must_read(&sources[0]), must_read(&sources[1])};
        const sumopt_data *a = sumopt_dataset_data(sets[0]), *b = sumopt_dataset_data(sets[1]);
        cr_assert_eq(table.unreleased, 0);
        cr_assert(a->rows == (variant == 3 ? 2 : 5) && a->rows == b->rows &&
                  a->features == b->features);
        for (int64_t j = 0; variant != 1 && j < a->features; j++)
            cr_assert_str_eq(sumopt_schema_feature(a->schema, j),
                             sumopt_schema_feature(b->schema, j));
        for (int64_t i = 0; i < a->rows; i++) {
            cr_assert_eq(a->labels[i], b->labels[i]);
            for (int64_t j = variant == 1 ? 4 : 0; j < a->features; j++)
                assert_near(cell(a, i, j), cell(b, i, j), 1e-15);
        }
        if (variant == 1)
            cr_assert_str_eq(sumopt_schema_level(a->schema, 1), "0.001");
        if (variant == 2)
            cr_assert_arr_eq(a->keys->levels, ((int32_t[]){1, 0, 1, 2, 2}), 5 * sizeof(int32_t));
        sumopt_dataset_free(sets[0]);
        sumopt_dataset_free(sets[1]);
    }
}

static sumopt_code join_keys(void *context, const sumopt_data *block, sumopt_error *error)
{
    for (int64_t i = 0; i < block->rows; i++)
        strncat(context, block->keys->texts[block->keys->levels[i]], 2);
    return SUMOPT_OK;
}

Test(arrow, blocks_carry_their_keys)
{
    struct arrow_table table;
    sumopt_source source = arrow_source(&table);
    sumopt_dataset *set = must_read(&source);
    source = arrow_source(&table);
    source.schema = sumopt_dataset_data(set)->schema;
    source.keys = (const char *[]){"town"};
    source.key_count = 1;
    char joined[16] = "";
    cr_assert(!sumopt_read_blocks(&source, join_keys, joined, NULL));
    cr_assert_str_eq(joined, "LlAyAyNALl");
    cr_assert_eq(table.unreleased, 0);
    sumopt_dataset_free(set);
}

Test(arrow, faults_are_named_and_everything_is_released)
{
    const char *const causes[] = {"frame: row 1 (from 0): column 2 ('size'): the value is missing",
                                  "column 6 ('day') has the Arrow type '+l'",
                                  "the disk is on fire"};
    for (int fault = 0; fault < COUNT_OF(causes); fault++) {
        struct arrow_table table;
        sumopt_source source = arrow_source(&table);
        source.missing = fault ? SUMOPT_MISSING_MEAN : SUMOPT_MISSING_REFUSE;
        table.types[5].format = fault == 1 ? "+l" : "tdD";
        table.failing_batch = fault == 2 ? 3 : 0;
        sumopt_dataset *set;
        sumopt_error error;
        cr_assert(sumopt_read(&source, &set, &error));
        assert_mentions(error.message, causes[fault]);
        cr_assert_eq(table.unreleased, 0);
    }
}
