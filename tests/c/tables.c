/* Tables, as people really have them, alone or in several files. */
#include <stdio.h>
#include <stdlib.h>

#include "io/reader.h"
#include "reading.h"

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
        {"y,a\n1,2\n0,$3\n1,4\n", "text:3: column 2 ('a')", "units"},
        {"y,a\n1,$2\n0,€3\n1,$4\n", "text:3: column 2 ('a')", "one unit"},
        {"y,a\n1,2%\n0,0.03\n1,4%\n", "text:3: column 2 ('a')", "one unit"},
        {"y,a\n1,$2\n0,\"$1,200\"\n", "text:3: column 2 ('a')", "decimals or thousands"},
        {"y,a,b\n1,0.5,$2\n0,1,\"$1,200\"\n", "text:3: column 3 ('b')", "decimals or thousands"},
        {"y\ta\n1\t2 €\n0\t1.200 €\n", "text:3: column 2 ('a')", "decimals or thousands"},
        {"y;a\n1;1,200.5\n0;1.200,5\n1;2.5\n", "text:3: column 2 ('a')", "decimal mark"},
        {"y;a\n1;12,34.5\n0;1.5\n", "text:2: column 2 ('a')", "plain"},
        {"y,a\n1,(-2)\n0,(3)\n", "text:2: column 2 ('a')", "plain"},
        {"y,a,t,b,c\n1,2,x,.,1\n0,,,3,2\n", "text:2: column 4 ('b')", "gaps are 'a', 'b'"},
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

Test(tables, formatted_numbers_that_have_one_reading)
{
    static const struct {
        const char *first, *second;
        double values[2];
        const char *how;
    } cases[] = {
        {"$1,200.00", "-$3", {1200, -3}, "$ dropped, decimal point"},
        {"$1,200", "$1,000,000", {1200, 1e6}, "decimal point"},
        {"7.5%", "0", {0.075, 0}, "% as hundredths"},
        {"452.600,0", "1.200", {452600, 1200}, "decimal comma"},
        {"452 600,0", "−1\u202f000,25", {452600, -1000.25}, "decimal comma"},
        {"(122.23)", "1e3", {-122.23, 1000}, "brackets as minus"},
        {"1,234", "0.5", {1234, 0.5}, "decimal point"},
        {"１２．５", "3", {12.5, 3}, "decimal point"},
        {"1'234", "12", {1234, 12}, "whole numbers"},
        {"₹12,34,567.5", "(₹ 2)", {1234567.5, -2}, "₹ dropped"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        char text[128];
        snprintf(text, sizeof text, "y,a\n\"%s\",\"%s\"\n\"%s\",\"%s\"\n", cases[i].first,
                 cases[i].first, cases[i].second, cases[i].second);
        const double *v = cases[i].values, expected[] = {v[0], v[0], v[1], v[1]};
        assert_matrix(read_ok(from(text)), 2, 1, expected);
        assert_matrix(read_ok(like(text, NULL, NULL, text)), 2, 1, expected);
        assert_mentions(sumopt_dataset_summary(read_set(from(text))), cases[i].how);
    }
    sumopt_source given = from("y,a\n1,\"$1,200\"\n");
    given.decimal = '.';
    assert_matrix(read_ok(given), 1, 1, (double[]){1, 1200});
    assert_matrix(read_ok(like("y,a\n1,5\n0,6\n", NULL, NULL, "y;a\n1;(1,200.5)\n")), 1, 1,
                  (double[]){1, -1200.5});
    assert_refused(like("y,a\n1,5%\n0,6%\n", NULL, NULL, "a\n7\n"), "text:2", "one unit");
    assert_near(cell(read_ok(like("y,a\n1,$5\n0,$6\n", NULL, NULL, "a\n7\n")), 0, 0), 7, 0);
}

Test(tables, gaps_and_empty_columns)
{
    assert_matrix(read_ok(labelled(from("30, Private, <=50K\n50, ?, >50K\n"), "3")), 2, 2,
                  (double[]){0, 30, 1, 1, 50, 0});
    sumopt_source source = from("y,a,none,dots,t\n.,1,,.,.\nx,.,NA,.,b\nx,.a,,.,b\nx,4,,.,b\n");
    source.missing = SUMOPT_MISSING_MEAN;
    const sumopt_dataset *set = read_set(source);
    assert_matrix(sumopt_dataset_data(set), 4, 3,
                  (double[]){0, 1, 1, 0, 1, 2.5, 0, 1, 1, 2.5, 0, 1, 1, 4, 0, 1});
    assert_mentions(sumopt_dataset_summary(set), "left out as empty: 'none', 'dots'");
    cr_assert_eq(read_ok(from("y,a,b\n1,,2\n0,,3\n"))->features, 1);
}

Test(tables, hashes_are_text)
{
    static const char *const texts[] = {
        "1\t5\t68fd1e64\n0\t\t12345678\n1\t3\t00001e10\n0\t1\t12e45678\n",
        "1\t5\t12345678\n0\t\t00001e10\n1\t3\t87654321\n0\t1\t11111111\n",
        "1\t\t12e45678\n0\t2\t12345678\n1\t3\t87654321\n0\t1\t11111111\n",
    };
    for (int i = 0; i < COUNT_OF(texts); i++) {
        sumopt_source source = from(texts[i]);
        source.missing = SUMOPT_MISSING_ZERO;
        const sumopt_data *data = read_ok(source);
        cr_assert(data->rows == 4 && data->features == 5, "case %d", i);
    }
    /* A first row that is mostly gaps is no title. */
    cr_assert_eq(read_ok(from("1,,,,ab\n0,cd,ef,gh,ab\n1,cd,ef,gh,ij\n"))->rows, 3);
    cr_assert_eq(read_ok(from("y,decade\n1,199000\n0,200000\n"))->rows, 2);
}

Test(tables, hashed_columns_share_features_and_keep_no_levels)
{
    const char *text = "y,t,a,u\n1,red,5,red\n0,blue,6,\n1,red,0,blue\n";
    for (int bits = 1; bits <= SUMOPT_MAX_HASH_BITS; bits += 29) {
        sumopt_source source = from(text), later = from("u,a,t\nblue,0,red\nnew,1,\n");
        source.hash_bits = bits;
        const sumopt_data *data = read_ok(source);
        later.schema = data->schema;
        const sumopt_data *again = read_ok(later);
        cr_assert(data->features == 1 + (1 << bits) && again->features == data->features);
        cr_assert(cell(data, 0, 0) == 5 && !sumopt_schema_feature(data->schema, 1));
        const int64_t *offsets = data->offsets;
        double words = 0;
        for (int64_t at = offsets[2]; at < offsets[3]; at++) {
            words += cell(data, 2, data->indices[at]);
            cr_assert_eq(cell(again, 0, data->indices[at]), cell(data, 2, data->indices[at]));
        }
        cr_assert(words == 2 && (bits == 1 || offsets[1] == 3));
        for (int64_t k = offsets[0] + 1; k < offsets[1]; k++)
            cr_assert_lt(data->indices[k - 1], data->indices[k]);
    }
}

Test(tables, spellings_of_one_word)
{
    const sumopt_data *data = read_ok(from("y,t\ncaf\u00e9,New\u00a0York\ncafe\u0301,New York\n"
                                           "b,Vie\u0323\u0302t\nb,Vi\u00ea\u0323t\nb,Vi\u1ec7t\n"
                                           "b,\u1112\u1161\u11ab\nb,\ud55c\n"));
    cr_assert(data->features == 3 && !sumopt_schema_label(data->schema, 2));
    cr_assert_eq(cell(read_ok(like("y,gr\u00fcn\n1,\u00e9\n0,a\n", NULL, NULL,
                                   "gru\u0308n,other\ne\u0301,1\n")),
                      0, 1),
                 1);
    cr_assert_null(sumopt_schema_label(read_ok(from("e\u0301 1:1\n\u00e9 1:2\n"))->schema, 1));
    for (int i = 0; i < 2; i++) {
        sumopt_source source = from(i ? "a,y\n1,yes\n2,\xe0" : "a,y\n1,yes\n2,no\n3,yes");
        source.encoding = i ? "windows-1255" : "windows-1258";
        const sumopt_schema *schema = read_ok(source)->schema;
        cr_assert_str_eq(sumopt_schema_label(schema, 1), i ? "\u05d0" : "yes");
        cr_assert_null(sumopt_schema_label(schema, 2));
    }
}

Test(tables, likely_mistakes_draw_warnings)
{
    static const char *const cases[][2] = {
        {"y,a\nYes,1\nno,2\nyes,3\n", "'Yes' and 'yes' in the labels"},
        {"no. 1:1\nno 1:2\n", "'no' and 'no.' in the labels"},
        {"y,sex\n1,male\n0,Male\n", "'Male' and 'male' in column 2 ('sex')"},
        {"y,t\n1,ａ\n0,a\n", "'a' and 'ａ'"},
        {"y,t\n1,Öl\n0,öl\n", "'Öl' and 'öl'"},
        {"y,id\n1,a\n0,b\n1,c\n0,d\n1,e\n0,f\n1,g\n0,h\n1,i\n0,j\n1,j\n", "('id') has 10 diff"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        const sumopt_dataset *set = read_set(from(cases[i][0]));
        cr_assert(sumopt_dataset_warning(set, 0) && !sumopt_dataset_warning(set, 1), "case %d", i);
        assert_mentions(sumopt_dataset_warning(set, 0), cases[i][1]);
    }
    cr_assert_null(sumopt_dataset_warning(read_set(from("y,t\nyes,a\nno,b\n")), 0));
}

static sumopt_source chain(const char *first, const char *second, const char *third)
{
    sumopt_source *sources = KEEP(sumopt_source, 3);
    const char *texts[] = {first, second, third}, *names[] = {"first", "second", "third"};
    for (int i = 0; i < 3; i++) {
        sources[i] = from(texts[i]);
        sources[i].name = names[i];
        sources[i].next = i < 2 ? &sources[i + 1] : NULL;
    }
    return sources[0];
}

Test(files, several_are_one_data_set)
{
    static const double expected[] = {1, 1.5, 0, 1, 0, 2, 1, 0, 1, 3, 0, 1};
    assert_matrix(read_ok(chain("y,a,t\nyes,1.5,z", "T;y;a\nb;no;2\n", "yes,3,z\n")), 3, 3,
                  expected);
    assert_matrix(read_ok(chain("", "yes,1.5,z\n", "no,2,b\nyes,3,z\n")), 3, 3, expected);
    assert_matrix(read_ok(chain("yes 1:1.5 2:0", "\n", "no 0:2 1:1\n")), 2, 3,
                  (double[]){1, 0, 1.5, 0, 0, 2, 1, 0});
    assert_refused(chain("y,a\n1,2\n", "y,a\n", "y,a\n0,1\n1,x\n"), "third:3", "not a number");
    assert_refused(chain("y,a\n1,2\n", "y,b\n1,2\n", ""), "second", "no column 'a'");
    assert_refused(chain("y,a\n1,2\n", "y,a,b\n1,2,3\n", ""), "second", "('b') is not in first");
    assert_refused(chain("y,a,b\n1,2,3\n", "a,b\n1,2\n", ""), "second", "no column 'y'");
    assert_refused(chain("1,2\n", "1,2,3\n", ""), "second", "3 columns");
    assert_refused(chain("1,2\n", "1 1:2\n", ""), "second", "LIBSVM");
    assert_refused(chain("1 1:2\n", "a 1:2\n", ""), "second:1", "line 1 of first");
}

/* Quotes, line ends and late surprises, in a table that the tests cut in many ways. */
static char *awkward_table(int rows)
{
    static const char *const notes[] = {"\"a\n\"\"b\"\",\n\"", "5\" nail", " \"c,\nd\"", "", "e"};
    char *text = KEEP(char, 64 * (int64_t)rows), *at = text + snprintf(text, 32, "y,a,note,late\n");
    for (int i = 0; i < rows; i++)
        at += snprintf(at, 64, "%d,%.*d,%s,%s%d%s", i % 3, i % 11 ? 1 : 0, i % 11 ? i : 0,
                       notes[i * 7 % 5], i > rows / 2 ? "x" : "", i % 4, i % 5 ? "\n" : "\r\n\n");
    return text;
}

Test(tables, any_split_among_threads_gives_the_same_rows)
{
    enum { N = 16000 };
    char *text = awkward_table(N);
    const char *path = scratch_path("table");
    FILE *file = fopen(path, "w");
    cr_assert(file && fputs(text, file) >= 0 && !fclose(file));
    double mean = 0, numbers = 0;
    for (int i = 0; i < N; i++)
        mean += i % 11 ? (i - mean) / ++numbers : 0;
    double first_mean = 0;
    for (int trial = 0; trial < 6; trial++) {
        sumopt_source source = trial % 3 == 0   ? from(text)
                               : trial % 3 == 1 ? sumopt_default_source(path)
                                                : encoded(text, "UTF-16");
        source.threads = 1 + trial;
        source.missing = SUMOPT_MISSING_MEAN;
        struct reader reader = {.block_bytes = trial < 4 ? 5000 : 700 * (size_t)trial};
        cr_assert_eq(reader_run(&reader, &source, NULL), SUMOPT_OK);
        const sumopt_data *data = &reader.dataset->data;
        cr_assert(data->rows == N && data->features == 1 + 4 + 8);
        assert_near(cell(data, 0, 0), mean, 1e-8);
        first_mean = trial ? first_mean : cell(data, 0, 0);
        cr_assert(trial >= 4 || cell(data, 0, 0) == first_mean);
        int wrong = 0;
        for (int i = 0; i < N; i++) {
            const int note = (int[]){2, 1, 3, 0, 4}[i * 7 % 5];
            wrong += data->labels[i] != i % 3 ||
                     cell(data, i, 0) != (i % 11 ? i : cell(data, 0, 0)) ||
                     (note && cell(data, i, note) != 1) ||
                     cell(data, i, 5 + i % 4 + 4 * (i > N / 2)) != 1;
        }
        cr_assert_eq(wrong, 0);
        sumopt_dataset_free(reader.dataset);
    }
    int lines = 1;
    char place[32], *end = text;
    for (; *end; end++)
        lines += *end == '\n';
    memcpy(end, "1,2\n", 5);
    snprintf(place, sizeof place, "text:%d: 2 cells", lines);
    sumopt_error error;
    sumopt_source broken = from(text);
    broken.threads = 3;
    cr_assert_neq(reader_run(&(struct reader){.block_bytes = 3000}, &broken, &error), SUMOPT_OK);
    assert_mentions(error.message, place);
}

static sumopt_code count_rows(void *context, const sumopt_data *block, sumopt_error *error)
{
    *(int64_t *)context += block->rows;
    return SUMOPT_OK;
}

/* The rows that a consumer gets, in the smallest pieces; or minus the line of the fault. */
static int64_t rows_to_predict(const char *training, const char *text, sumopt_missing missing)
{
    sumopt_source source = like(training, NULL, NULL, text);
    source.missing = missing;
    source.threads = 3;
    int64_t rows = 0;
    sumopt_error error;
    struct reader reader = {.block_bytes = 1, .consume = count_rows, .context = &rows};
    return reader_run(&reader, &source, &error) ? -strtol(error.message + 5, NULL, 10) : rows;
}

Test(tables, predictions_match_their_rows)
{
    const char *two = "y,a,b\n1,1,2\n0,2,2\n";
    cr_assert_eq(rows_to_predict(two, "a,b\n1,2\n,\n2,2\n", SUMOPT_MISSING_MEAN), 3);
    cr_assert_eq(rows_to_predict(two, ",\n1,2\n\n,\n", SUMOPT_MISSING_MEAN), 3);
    cr_assert_eq(rows_to_predict(two, "a,b\n1,2\n,\n2,2\n", SUMOPT_MISSING_REFUSE), -3);
    cr_assert_eq(rows_to_predict(two, "a,b\n1,2\n,\n,\n", SUMOPT_MISSING_REFUSE), 1);
    cr_assert_eq(rows_to_predict("y,a\n1,1\n0,2\n", "a\n1\n\n\"\"\n2\n", SUMOPT_MISSING_ZERO), 4);
    cr_assert_eq(rows_to_predict("1,u,1,2\n0,v,2,3\n", "u,,\nv,1,2\nu,2,3\n", SUMOPT_MISSING_ZERO),
                 3);

    char text[512] = "a;b\n";
    for (int i = 0; i < 60; i++)
        snprintf(text + strlen(text), 16, "%s", i == 0 ? "1,5;1\n" : i == 59 ? "1.5;1\n" : "1;1\n");
    cr_assert_eq(rows_to_predict(two, text, SUMOPT_MISSING_REFUSE), -61);
}

Test(tables, late_cells_decide_as_early_ones_do)
{
    static const struct {
        const char *last;
        int64_t features;
        double label, value;
    } cases[] = {
        {"no;-1234567\n", 1, 0, -1234567},
        {"no;12345678\n", 1, 0, 12345678},
        {"no;2,5\n", 1, 0, 2.5},
        {"no;1 200\n", 1, 0, 1200},
        {"yes;2\n", 1, 1, 2},
        {"no;a\nno;b\nno;b\nno;7\n", 3, 0, 1},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        char text[256], *at = stpcpy(text, "y;a;b\n");
        for (int row = 0; row < 20; row++)
            at = stpcpy(at, "no;7;0\n");
        for (const char *c = cases[i].last; *c; c++)
            at = stpcpy(at, *c == '\n' ? ";0\n" : (char[]){*c, 0});
        const sumopt_source source = from(text);
        struct reader reader = {.block_bytes = 1};
        cr_assert_eq(reader_run(&reader, &source, NULL), SUMOPT_OK, "case %d", i);
        const sumopt_data *data = &reader.dataset->data;
        cr_assert(data->features == cases[i].features + 1 &&
                      data->labels[data->rows - 1] == cases[i].label &&
                      cell(data, data->rows - 1, 0) == cases[i].value,
                  "case %d", i);
        sumopt_dataset_free(reader.dataset);
    }
}
