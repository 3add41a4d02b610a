/* LIBSVM files, as people really have them. */
#include <stdio.h>
#include <stdlib.h>

#include "io/reader.h"
#include "reading.h"

Test(libsvm, lists_of_labels)
{
    const char *texts[] = {"3,1 1:1\n 2:1\n \n2\n",
                           "4 2 3\r\n3, 1 1:1 # 5\r\n2:1\r\n\r\n \r\n2 \r\n",
                           "d,b 1:1\n2:1\n \nc\n"};
    for (int i = 0; i < COUNT_OF(texts); i++) {
        sumopt_source source = from(texts[i]);
        source.multilabel = 1;
        const sumopt_data *data = read_ok(source);
        const double first = i < 2;
        cr_assert(data->rows == 4 && cell(data, 1, 1) == 1);
        cr_assert_arr_eq(data->label_offsets, ((int64_t[]){0, 2, 2, 2, 3}), 5 * sizeof(int64_t));
        cr_assert_eq(distance(data->labels, (double[]){first + 2, first, first + 1}, 3), 0);
    }
    const char *faults[][2] = {{"1,,2 1:1", "empty label"},
                               {"1, 1:1", "after the comma"},
                               {"1,nan 1:1", "NaN"},
                               {"1,a 1:1", "not a number"},
                               {"1 2 1:1", "expected index:value"}};
    for (int i = 0; i < COUNT_OF(faults); i++) {
        sumopt_source source = from(faults[i][0]);
        source.multilabel = 1;
        assert_refused(source, "text:1", faults[i][1]);
    }
}

Test(libsvm, every_spelling_gives_the_same_matrix)
{
    static const double expected[] = {1, 0.5, 0, -2, -1, 0, 0, 0, 1, 0, 1000, 0};
    static const char *const texts[] = {
        "1 1:0.5 3:-2\n-1\n1 2:1000\n",
        "+1 1:.5 3:-2.\r\n-1.0\r\n1 2:1E+3",
        "\xef\xbb\xbf# comment\n\n1 qid:3 1:0.5\t3:-2 # more\n  -1 \n\n\n1\t2:1000#x\n\n",
        "0x1p0 1:0x1p-1 3:-0X2\n-1\n1 2:0x1.f4p+9\n",
        "1 3:-2 1:0.5\r-1\r1 2:1000\r",
        "1 0:0.5 2:-2\n-1\n1 1:1000\n\x1a",
    };
    for (int i = 0; i < COUNT_OF(texts); i++)
        assert_matrix(read_ok(from(texts[i])), 3, 3, expected);
    assert_matrix(read_ok(encoded(texts[1], "UTF-16")), 3, 3, expected);
    assert_matrix(read_ok(encoded(texts[1], "UTF-16BE")), 3, 3, expected);
}

Test(libsvm, faults_are_named_with_their_line)
{
    static const char *const cases[][2] = {
        {"1 2:1 1:1 2:3", "index 2 occurs twice"},
        {"1 1:nan", "NaN or infinite"},
        {"1 1:-inf", "NaN or infinite"},
        {"1 1:1e999", "too large"},
        {"NaN 1:1", "label is missing in 1 of 2 rows"},
        {"inf 1:1", "label is NaN or infinite"},
        {"1,2 1:1", "several labels"},
        {"1 , 2 1:1", "several labels"},
        {"a,b 1:1", "several labels"},
        {"1 4294967297:1", "limit of 2147483647"},
        {"1 -3:1", "negative"},
        {"1 1:", "missing"},
        {"1 1:2x", "not a number"},
        {"1 1:0,5", "decimal point"},
        {"1 1:1 7", "index:value"},
        {"1:1 2:1", "no label"},
        {"cat 1:1", "'cat' is not a number"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        char text[128];
        snprintf(text, sizeof text, "1 1:1 2:1\n# comment\n%s\n", cases[i][0]);
        assert_refused(from(text), "text:3: ", cases[i][1]);
    }
    assert_refused(from("1, 3 1:1\n2, 3 1:-1\n"), "text:1", "several labels");
    assert_refused(from("1,2,3 1:1\n4, 5, 6 2:1\n"), "text:1", "several labels");
    assert_refused(from("# nothing\n"), "text", "no rows");
    assert_refused(text_source("1 1:1\n\0\0\0", 9), "text", "not text");
    assert_refused(sumopt_default_source("/no/such/file"), "/no/such/file", "No such file");
    sumopt_source single = from("1 1:1e39\n");
    single.value_type = SUMOPT_FLOAT32;
    assert_refused(single, "text:1", "float32");
}

Test(libsvm, dropped_rows_keep_their_places_across_blocks)
{
    enum { ROWS = 400 };
    char text[ROWS * 16];
    double numbers[ROWS];
    for (int i = 0, at = 0; i < ROWS; i++)
        at += sprintf(text + at, "%s 1:%g\n", i % 5 < 2 ? "NA" : "1", numbers[i] = i);
    sumopt_source source = from(text);
    source.missing = SUMOPT_MISSING_ZERO;
    source.threads = 3;
    source.row_weights = &(sumopt_row_numbers){"weights", numbers, ROWS};
    struct reader reader = {.block_bytes = 64};
    cr_assert_eq(reader_run(&reader, &source, NULL), SUMOPT_OK);
    const sumopt_data *data = sumopt_dataset_data(reader.dataset);
    cr_assert_eq(data->rows, ROWS * 3 / 5);
    for (int64_t i = 0; i < data->rows; i++)
        cr_assert_eq(data->weights[i], cell(data, i, 0));
    for (int k = 0; k <= ROWS * 2 / 5; k++)
        cr_assert_eq(sumopt_dataset_dropped(reader.dataset, k),
                     k < ROWS * 2 / 5 ? k / 2 * 5 + k % 2 : -1);
    sumopt_dataset_free(reader.dataset);
}

Test(libsvm, the_schema_keeps_the_index_base_and_the_words)
{
    const sumopt_data *training = read_ok(from("spam 0:1\nham 1:1\n"));
    cr_assert(training->labels[0] == 1 && sumopt_schema_index_base(training->schema) == 0);
    cr_assert_str_eq(sumopt_schema_label(training->schema, 0), "ham");
    sumopt_source later = from("spam 1:7\neggs 2:1\n0\n");
    later.schema = training->schema;
    assert_matrix(read_ok(later), 3, 3, (double[]){1, 0, 7, 0, -1, 0, 0, 1, -1, 0, 0, 0});

    later = from("1 0:7\n");
    later.schema = read_ok(from("1 1:1\n"))->schema;
    assert_refused(later, "text:1", "start at 1");
    cr_assert_eq(read_ok(from("1 0:1 2147483647:1\n"))->features, SUMOPT_MAX_FEATURES);
}

Test(libsvm, any_split_among_threads_gives_the_same_matrix)
{
    enum { N = 6000, D = 12 };
    const struct sample s = sample_new(N, D, 0.3, 0, 1);
    double *expected = KEEP(double, (int64_t)N *(D + 1)), sum = 0;
    char *text = KEEP(char, (int64_t)N * 400), *at = text;
    for (int64_t i = 0; i < N; i++) {
        at +=
            snprintf(at, 64, "%s%.17g", i % 7 ? "" : "# note\n\n", expected[i * (D + 1)] = s.y[i]);
        for (int j = 0; j < D; j++)
            if ((expected[i * (D + 1) + j + 1] = s.x[i * D + j]) != 0)
                at += snprintf(at, 64, " %d:%.17g", j + 1, s.x[i * D + j]);
        at += snprintf(at, 4, i % 3 ? "\n" : "\r\n");
        sum += s.y[i] * s.x[i * D + 1];
    }
    uint64_t random = 2;
    for (int trial = 0; trial < 12; trial++) {
        sumopt_source source = trial % 4 == 3 ? encoded(text, "UTF-16") : from(text);
        source.threads = 1 + (int)random_below(&random, 9);
        double sums[2] = {0};
        struct reader reader = {.block_bytes = 50 + (size_t)random_below(&random, 20000),
                                .consume = trial % 3 ? NULL : sum_block,
                                .context = sums};
        cr_assert_eq(reader_run(&reader, &source, NULL), SUMOPT_OK);
        if (reader.consume)
            cr_assert(sums[0] == sum && sums[1] > 1);
        else
            assert_matrix(sumopt_dataset_data(reader.dataset), N, D, expected);
        sumopt_dataset_free(reader.dataset);
    }
    snprintf(at, 16, "1 x\n");
    sumopt_source broken = from(text);
    broken.threads = 5;
    assert_refused(broken, "text:7717: ", "index:value");
}
