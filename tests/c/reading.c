/* LIBSVM files and tables, as people really have them. */
#include <iconv.h>
#include <stdio.h>

#include "io/reader.h"
#include "support.h"

static sumopt_source from(const char *text)
{
    return text_source(text, strlen(text));
}

static const sumopt_data *read_ok(sumopt_source source)
{
    sumopt_dataset **set = keep(1, sizeof(void *));
    sumopt_error error = {0};
    cr_assert_eq(sumopt_read(&source, set, &error), SUMOPT_OK, "%s", error.message);
    return sumopt_dataset_data(*set);
}

static void assert_refused(sumopt_source source, const char *place, const char *cause)
{
    sumopt_dataset *set;
    sumopt_error error;
    cr_assert_neq(sumopt_read(&source, &set, &error), SUMOPT_OK, "%s", cause);
    assert_mentions(error.message, place);
    assert_mentions(error.message, cause);
}

/* Each row of `expected` is the label, then the features. */
static void assert_matrix(const sumopt_data *data, int64_t rows, int64_t features,
                          const double *expected)
{
    cr_assert(data->rows == rows && data->features == features, "%d by %d", (int)data->rows,
              (int)data->features);
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = -1; j < features; j++)
            assert_near(j < 0 ? data->labels[i] : cell(data, i, j),
                        expected[i * (features + 1) + j + 1], 0);
}

static sumopt_source encoded(const char *text, const char *encoding)
{
    size_t left = strlen(text), room = 4 * left + 8;
    char *start = KEEP(char, (int64_t)room), *to = start,
         *at = memcpy(KEEP(char, (int64_t)left), text, left);
    iconv_t converter = iconv_open(encoding, "UTF-8");
    cr_assert_eq(iconv(converter, &at, &left, &to, &room), 0);
    iconv_close(converter);
    return text_source(start, (size_t)(to - start));
}

Test(libsvm, every_spelling_gives_the_same_matrix)
{
    static const double expected[] = {1, 0.5, 0, -2, -1, 0, 0, 0, 1, 0, 1000, 0};
    static const char *const texts[] = {
        "1 1:0.5 3:-2\n-1\n1 2:1000\n",
        "+1 1:.5 3:-2.\r\n-1.0\r\n1 2:1E+3",
        "\xef\xbb\xbf# comment\n\n1 qid:3 1:0.5\t3:-2 # more\n  -1 \n\n\n1\t2:1000#x\n\n",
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
        {"NaN 1:1", "label is NaN"},
        {"1,2 1:1", "several labels"},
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
    assert_refused(from("# nothing\n"), "text", "no rows");
    assert_refused(text_source("1 1:1\n\0\0\0", 9), "text", "not text");
    assert_refused(sumopt_default_source("/no/such/file"), "/no/such/file", "No such file");
    sumopt_source single = from("1 1:1e39\n");
    single.value_type = SUMOPT_FLOAT32;
    assert_refused(single, "text:1", "float32");
}

Test(libsvm, the_schema_keeps_the_index_base_and_the_words)
{
    const sumopt_data *training = read_ok(from("spam 0:1\nham 1:1\n"));
    cr_assert(training->labels[0] == 1 && sumopt_schema_index_base(training->schema) == 0);
    cr_assert_str_eq(sumopt_schema_label(training->schema, 0), "ham");
    sumopt_source later = from("spam 1:7\neggs 2:1\n");
    later.schema = training->schema;
    assert_matrix(read_ok(later), 2, 3, (double[]){1, 0, 7, 0, -1, 0, 0, 1});

    later = from("1 0:7\n");
    later.schema = read_ok(from("1 1:1\n"))->schema;
    assert_refused(later, "text:1", "start at 1");
    cr_assert_eq(read_ok(from("1 0:1 2147483647:1\n"))->features, SUMOPT_MAX_FEATURES);
}

static sumopt_code sum_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    double *sums = context;
    for (int64_t i = 0; i < block->rows; i++)
        sums[0] += block->labels[i] * cell(block, i, 1);
    sums[1]++;
    return SUMOPT_OK;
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

static sumopt_source labelled(sumopt_source source, const char *label)
{
    source.label = label;
    return source;
}

Test(tables, every_spelling_gives_the_same_matrix)
{
    /* size, colour=red, colour=zürich blue; the labels are no and yes */
    static const double expected[] = {1, 1.5, 1, 0, 0, -20, 0, 1, 1, 0.25, 1, 0};
    static const char *const texts[] = {
        "size,colour,ok\n1.5,red,yes\n-20,zürich blue,no\n0.25,red,yes\n",
        "\xef\xbb\xbf\"size\",\"colour\",\"ok\"\r\n\"1.5\",\"red\",\"yes\"\r\n-2e1,\"zürich "
        "blue\",no\r\n.25,red,yes",
        "size;colour;ok\n1,5;red;yes\n-20;zürich blue;no\n0,25;red;yes\n",
        "sep=;\nsize;colour;ok;;\n1,5;red;yes;;\n;;;;\n−20;zürich blue;no;;\n0,25;red;yes;;\n",
        "size\tcolour\tok\n 1.5 \tred\tyes\n\n-20\tz\xfcrich blue\xa0\tno\n0.25\tred\tyes\n",
        "Survey of 2020\n\nsize, colour, ok\n1.5, red, yes\n-20, zürich blue, no\n0.25, red, yes\n",
        "Survey,,\n,,\nsize,colour,ok\n\"1,5\",red,yes\n-20,zürich blue,no\n\"0,25\",red,yes\n",
        ",size,colour,ok\n0,1.5,red,yes\n1,-20,zürich blue,no\n2,0.25,red,yes\n",
        "\"size\" \"colour\" \"ok\"\n\"1\" 1.5 \"red\" \"yes\"\n\"2\" -20 \"zürich blue\" "
        "\"no\"\n\"3\" 0.25 \"red\" \"yes\"\n",
    };
    for (int i = 0; i <= COUNT_OF(texts); i++) {
        const sumopt_data *data = read_ok(
            labelled(i < COUNT_OF(texts) ? from(texts[i]) : encoded(texts[2], "UTF-16"), "ok"));
        assert_matrix(data, 3, 3, expected);
        cr_assert_str_eq(sumopt_schema_feature(data->schema, 2), "colour=zürich blue");
        cr_assert_str_eq(sumopt_schema_label(data->schema, 1), "yes");
    }
    assert_matrix(
        read_ok(labelled(
            from("size\tcolour\tok\n1\t1.5\tred\tyes\n2\t-20\tz\tno\n3\t0.25\tred\tyes\n"), "ok")),
        3, 3, expected);
    assert_matrix(read_ok(from("yes,1.5,red\nno,-20,\"z, \"\"a\"\"\nb\"\nyes,0.25,red\n")), 3, 3,
                  expected);
}

Test(tables, doubt_is_refused_with_line_and_column)
{
    static const char *const cases[][3] = {
        {"y,a\n1,2\n0,\n1,3\n", "text:3: column 2 ('a')", "--missing mean"},
        {"y,a\n1,2\n0,NA\n1,3\n", "text:3: column 2 ('a')", "--missing mean"},
        {"y,a\n1,2\n,3\n1,3\n", "text:3: column 1 ('y')", "label is missing"},
        {"y,a\n1,2\n0,3x\n1,3\n", "text:3: column 2 ('a')", "--categorical"},
        {"y,a\n1,$2\n0,$3\n", "text:2: column 2 ('a')", "units"},
        {"y,a\n1,inf\n0,3\n", "text:2: column 2 ('a')", "finite"},
        {"y,a\n1,\"1,234\"\n0,3\n", "text:2: column 2 ('a')", "decimals or thousands"},
        {"y;a;b\n1;1,5;1.234\n0;2,5;7\n", "text:2: column 3 ('b')", "decimal mark"},
        {"y,a\n1,2\n0,3,4\n1,3\n", "text:3", "3 cells"},
        {"y,a,b\n1,2,3\n0,3\n1,3,4\n", "text:3", "2 cells"},
        {"y,a\n1,2\n0,\"3\n1,3\n", "text:3", "never closes"},
        {"y;a\n0;950\n1;1.200\n", "text:3: column 2 ('a')", "decimals or thousands"},
        {"y,a\n1,2,5\n0,3,5\n1,4,5\n", "text:2", "3 cells"},
        {"y,a\n1,2\n0,-\n1,-\n0,3\n", "text:3: column 2 ('a')", "'-' is not a number"},
        {"p,q\n1,2\n0,3\n", "--label", "'p', 'q'"},
        {"y,a,a\n1,2,3\n0,3,4\n", "column 3", "same name"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++)
        assert_refused(from(cases[i][0]), cases[i][1], cases[i][2]);
    assert_refused(labelled(from("p,q\n1,2\n"), "r"), "no column 'r'", "'p', 'q'");
}

Test(tables, options_choose_and_fill_columns)
{
    const char *text = "id,a,b,c\n7,1,5,0\n8,,6,1\n9,4,5,1\n";
    sumopt_source source = labelled(from(text), "4");
    source.ignore = "id";
    source.categorical = "3";
    source.missing = SUMOPT_MISSING_MEAN;
    const sumopt_data *training = read_ok(source);
    assert_matrix(training, 3, 3, (double[]){0, 1, 1, 0, 1, 2.5, 0, 1, 1, 4, 1, 0});

    sumopt_source later = from("extra,B,a\nx,6,NA\ny,99,3\n");
    later.schema = training->schema;
    const sumopt_data *data = read_ok(later);
    cr_assert_null(data->labels);
    cr_assert(cell(data, 0, 0) == 2.5 && cell(data, 0, 2) == 1 && cell(data, 1, 0) == 3 &&
              cell(data, 1, 1) + cell(data, 1, 2) == 0);
    later = from("7,3,6,1\n");
    later.schema = training->schema;
    assert_matrix(read_ok(later), 1, 3, (double[]){1, 3, 0, 1});
    later = from("a,c\n1,0\n");
    later.schema = training->schema;
    assert_refused(later, "text", "no column 'b'");
}

Test(tables, headers_and_delimiters_that_look_like_data)
{
    assert_matrix(read_ok(labelled(from("tree,400,402\noak,.5,.25\nelm,1.5,2.5\n"), "1")), 2, 2,
                  (double[]){1, 0.5, 0.25, 0, 1.5, 2.5});
    cr_assert_eq(read_ok(from("time,y\n1/15/2024 10:30,1\n1/15/2024 10:31,0\n"))->features, 2);
    char text[512] = "y,a,tags\n";
    for (int i = 0; i < 20; i++)
        snprintf(text + strlen(text), 16, "1,2,\"a;b\"\n");
    cr_assert_str_eq(sumopt_schema_feature(read_ok(from(text))->schema, 1), "tags=a;b");
}

static sumopt_source like(const char *training, const char *label, const char *ignore,
                          const char *text)
{
    sumopt_source first = labelled(from(training), label), later = from(text);
    first.ignore = ignore;
    later.schema = read_ok(first)->schema;
    return later;
}

Test(tables, prediction_files_are_matched_or_refused)
{
    cr_assert_eq(read_ok(like("y,2019,2020\n1,5,6\n0,7,8\n", NULL, NULL, "2019,2020\n3,4\n"))->rows,
                 1);
    cr_assert_eq(read_ok(like("p,x,s\ne,x,f\np,b,s\n", NULL, NULL, "x,s\n"))->rows, 1);
    assert_near(cell(read_ok(like("y;x\n1;0,5\n0;2\n", NULL, NULL, "x\n1,5\n2,5\n")), 0, 0), 1.5,
                0);
    assert_refused(like("y;x\n1;0,5\n0;2\n", NULL, NULL, "y;x\n1;1.200\n"), "text:2",
                   "decimal mark");
    assert_refused(like("7,1,2,0\n8,3,4,1\n", "4", "1", "1,2,0\n"), "3 columns", "--label");
    assert_matrix(read_ok(labelled(like("7,1,2,0\n8,3,4,1\n", "4", "1", "1,5,6\n"), "1")), 1, 2,
                  (double[]){1, 5, 6});
}

Test(tables, blocks_end_between_records)
{
    enum { N = 30000 };
    char *text = KEEP(char, (int64_t)N * 40), *at = text + snprintf(text, 16, "y,a,b,note\n");
    double sum = 0, sums[2] = {0};
    for (int i = 0; i < N; i++) {
        at += snprintf(at, 40, "%d,1,%d,\"two\nlines\"\n", i % 3, i);
        sum += i % 3 * i;
    }
    sumopt_source source = from(text);
    source.schema = read_ok(from(text))->schema;
    struct reader reader = {.block_bytes = 1000, .consume = sum_block, .context = sums};
    cr_assert_eq(reader_run(&reader, &source, NULL), SUMOPT_OK);
    cr_assert(sums[0] == sum && sums[1] > 10);
}
