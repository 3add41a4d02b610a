/* A cluster must read what one process reads. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/schema.h"
#include "matrix/check.h"
#include "support.h"
#include "threads_as_ranks.h"

struct reading {
    sumopt_source source;
    sumopt_dataset *sets[MAX_TEST_RANKS];
    sumopt_error errors[MAX_TEST_RANKS];
};

static void read_rank(sumopt_cluster *cluster, void *context)
{
    struct reading *job = context;
    sumopt_source source = job->source;
    source.cluster = cluster;
    source.threads = 1;
    sumopt_read(&source, &job->sets[cluster->rank], &job->errors[cluster->rank]);
}

PRINTF_LIKE(2, 3) static void add(struct bytes *text, const char *format, ...)
{
    char line[256];
    va_list arguments;
    va_start(arguments, format);
    bytes_append(text, line, (size_t)vsnprintf(line, sizeof line, format, arguments));
    va_end(arguments);
}

static sumopt_source write_file(const char *name, struct bytes *text)
{
    const char *path = scratch_path(name);
    FILE *file = fopen(path, "wb");
    cr_assert(file && (!text->size || fwrite(text->data, text->size, 1, file)) && !fclose(file));
    bytes_free(text);
    return sumopt_default_source(path);
}

/* The first feature of every file here numbers the rows, from 0. Returns how many came right after
 * the row before them. */
static int64_t assert_reads_the_same(sumopt_source source, int ranks)
{
    sumopt_dataset *set;
    sumopt_error error = {0};
    cr_assert_eq(sumopt_read(&source, &set, &error), SUMOPT_OK, "%s", error.message);
    const sumopt_data *whole = sumopt_dataset_data(set);
    struct reading job = {source};
    run_ranks(ranks, read_rank, &job);
    bool *is_seen = KEEP(bool, whole->rows);
    int64_t rows = 0, in_order = 0, last = -1;
    for (int rank = 0; rank < ranks; rank++) {
        cr_assert_not_null(job.sets[rank], "%s", job.errors[rank].message);
        const sumopt_data *part = sumopt_dataset_data(job.sets[rank]);
        cr_assert_eq(part->features, whole->features);
        cr_assert_eq(part->schema->labels.count, whole->schema->labels.count);
        cr_assert_str_eq(sumopt_dataset_summary(job.sets[rank]), sumopt_dataset_summary(set));
        int64_t faults = 0;
        for (int64_t i = 0; i < part->rows; i++, rows++) {
            const int64_t row = (int64_t)cell(part, i, 0);
            faults += is_seen[row] || part->labels[i] != whole->labels[row];
            for (int64_t j = 0; j < whole->features; j++)
                faults += !(fabs(cell(part, i, j) - cell(whole, row, j)) < 1e-12);
            is_seen[row] = true;
            in_order += row == last + 1;
            last = row;
        }
        cr_assert_eq(faults, 0, "rank %d of %d", rank, ranks);
        sumopt_dataset_free(job.sets[rank]);
    }
    cr_assert_eq(rows, whole->rows);
    sumopt_dataset_free(set);
    return in_order;
}

static void assert_fails_the_same(sumopt_source source, int ranks)
{
    sumopt_dataset *set;
    sumopt_error error;
    cr_assert_eq(sumopt_read(&source, &set, &error), SUMOPT_ERROR_DATA);
    struct reading job = {source};
    run_ranks(ranks, read_rank, &job);
    for (int rank = 0; rank < ranks; rank++) {
        cr_assert_null(job.sets[rank]);
        assert_mentions(job.errors[rank].message, error.message);
    }
}

/* A late row alone has the last label and the widest index, and another is at fault. */
static struct bytes libsvm_text(int first, int end, int bad)
{
    struct bytes text = {0};
    for (int i = first; i < end; i++)
        add(&text, "%s 1:%d %d:0.5%s\n%s",
            i == end - 2  ? "ant"
            : i < end / 2 ? "dog"
                          : "cat",
            i, i == end - 1 ? 9 : 2 + i % 3, i == bad ? " 7:x" : "", i % 50 ? "" : "# note\n\n");
    return text;
}

/* Quoted cells hold lines that look like rows, and a stray quote opens nothing. Only late rows show
 * that `kind` is text. */
static struct bytes table_text(int rows, int bad)
{
    struct bytes text = {0};
    add(&text, "\xef\xbb\xbfrow,note,kind,price,label\r\n");
    for (int i = 0; i < rows; i++) {
        add(&text, "%d,%s,", i, i % 3 ? "\"a\n1,\"\"b\"\",2,3,yes\n\"" : "5\" pipe");
        add(&text, i < rows / 2 ? "%d," : "k%d,", i % 4);
        add(&text, i % 5 == 1 ? "," : "$%d.50,", i % 17);
        add(&text, "%s%s\r\n", i < rows / 2 ? "yes" : "no", i == bad ? ",more" : "");
    }
    return text;
}

Test(ranks_reading, libsvm_files)
{
    struct bytes text = libsvm_text(0, 6, -1);
    const sumopt_source tiny = write_file("ranks-tiny.svm", &text);
    for (int ranks = 1; ranks <= 16; ranks *= 2)
        assert_reads_the_same(tiny, ranks);

    text = libsvm_text(0, 30000, -1);
    sumopt_source first = write_file("ranks-first.svm", &text);
    sumopt_source empty = write_file("ranks-empty.svm", &text);
    text = libsvm_text(30000, 31000, -1);
    text.size--; /* no newline at the end */
    const sumopt_source last = write_file("ranks-last.svm", &text);
    first.next = &empty;
    empty.next = &last;
    cr_assert_lt(assert_reads_the_same(first, 3), 31000 - 10);
    first.keep_order = 1;
    cr_assert_eq(assert_reads_the_same(first, 3), 31000);
}

Test(ranks_reading, converted_files)
{
    const int ends[] = {0, 5, 2000, 2001};
    const char *names[] = {"ranks-a.sumdata", "ranks-b.sumdata", "ranks-c.sumdata"};
    struct bytes text = libsvm_text(0, 2001, -1);
    const sumopt_source source = write_file("ranks-whole.svm", &text);
    sumopt_dataset *set;
    cr_assert_eq(sumopt_read(&source, &set, NULL), SUMOPT_OK);
    sumopt_source files[3];
    for (int k = 0; k < 3; k++) {
        const sumopt_data part =
            data_slice(sumopt_dataset_data(set), (struct range){ends[k], ends[k + 1]});
        files[k] = sumopt_default_source(scratch_path(names[k]));
        cr_assert_eq(sumopt_data_save(&part, files[k].name, NULL), SUMOPT_OK);
    }
    sumopt_dataset_free(set);
    cr_assert_eq(assert_reads_the_same(files[0], 8), 5);
    files[0].next = &files[1];
    files[1].next = &files[2];
    cr_assert_eq(assert_reads_the_same(files[0], 3), 2001);
}

Test(ranks_reading, one_rank_finds_index_0)
{
    struct bytes text = {0};
    add(&text, "1 1:5\n-1 2:6\n1 3:7\n-1 0:1 1:8\n");
    struct reading job = {write_file("ranks-zero.svm", &text)};
    run_ranks(2, read_rank, &job);
    const sumopt_data *data = sumopt_dataset_data(job.sets[0]);
    cr_assert(data->rows < 4 && data->features == 4 && cell(data, 0, 1) == 5);
    sumopt_dataset_free(job.sets[0]);
    sumopt_dataset_free(job.sets[1]);
}

Test(ranks_reading, tables)
{
    struct bytes text = table_text(12, -1);
    sumopt_source source = write_file("ranks-tiny.csv", &text);
    source.missing = SUMOPT_MISSING_MEAN;
    for (int ranks = 2; ranks <= 40; ranks += 1 + ranks / 4)
        assert_reads_the_same(source, ranks);

    text = table_text(15000, -1);
    source.name = write_file("ranks-large.csv", &text).name;
    assert_reads_the_same(source, 3);
}

Test(ranks_reading, utf16_cannot_seek)
{
    struct bytes text = table_text(5000, -1), wide = {0};
    for (size_t at = 3; at < text.size; at++)
        bytes_append(&wide, (char[]){text.data[at], 0}, 2);
    bytes_free(&text);
    sumopt_source source = write_file("ranks-wide.csv", &wide);
    source.missing = SUMOPT_MISSING_MEAN;
    assert_reads_the_same(source, 3);
}

Test(ranks_reading, a_bad_line_keeps_its_number)
{
    for (int bad = 4000; bad < 15000; bad += 5000) {
        struct bytes text = libsvm_text(0, 15000, bad);
        assert_fails_the_same(write_file("ranks-bad.svm", &text), 3);
        text = table_text(15000, bad);
        sumopt_source source = write_file("ranks-bad.csv", &text);
        source.missing = SUMOPT_MISSING_MEAN;
        assert_fails_the_same(source, 3);
    }
}

Test(ranks_reading, parts_that_contradict_each_other)
{
    const char *const texts[][2] = {
        {"1 1:1\n2 1:1\na 1:1\nb 1:1\n", ":3: the label 'a' is not a number"},
        {"a;y\n1.5;1\n2.5;0\n1,5;1\n2,5;0\n", "decimal"}};
    for (int k = 0; k < COUNT_OF(texts); k++) {
        struct bytes text = {0};
        add(&text, "%s", texts[k][0]);
        struct reading job = {write_file("ranks-mixed", &text)};
        run_ranks(2, read_rank, &job);
        assert_mentions(job.errors[0].message, texts[k][1]);
    }
}
