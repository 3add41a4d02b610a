/* .sumdata files, and training within a memory budget. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/paging.h"
#include "io/sumdata.h"
#include "matrix/check.h"
#include "modes/partition.h"
#include "support.h"

static const char *save(const sumopt_data *data, const char *name)
{
    const char *path = scratch_path(name);
    sumopt_error error;
    cr_assert_eq(sumopt_data_save(data, path, &error), SUMOPT_OK, "%s", error.message);
    return path;
}

/* Reachable until the test's process ends. */
static const sumopt_data *open_source(sumopt_source source)
{
    sumopt_dataset **dataset = keep(1, sizeof(void *));
    sumopt_error error;
    cr_assert_eq(sumopt_read(&source, dataset, &error), SUMOPT_OK, "%s", error.message);
    return sumopt_dataset_data(*dataset);
}

static const sumopt_data *through_file(const sumopt_data *data)
{
    sumopt_source source = sumopt_default_source(save(data, "mapped"));
    source.defer_checks = 1;
    const sumopt_data *mapped = open_source(source);
    unlink(source.name);
    return mapped;
}

static sumopt_error error_of(sumopt_source source)
{
    sumopt_dataset *dataset;
    sumopt_error error = {0};
    sumopt_read(&source, &dataset, &error);
    sumopt_dataset_free(dataset);
    return error;
}

static int64_t size_of(const char *path)
{
    struct stat status;
    cr_assert_eq(stat(path, &status), 0);
    return status.st_size;
}

static void flip(const char *path, int64_t at, int bits)
{
    const int file = open(path, O_RDWR);
    unsigned char byte;
    cr_assert_eq(pread(file, &byte, 1, at), 1);
    byte ^= bits;
    cr_assert_eq(pwrite(file, &byte, 1, at), 1);
    close(file);
}

/* `got` must have the rows of `data` from `first` on. */
static void assert_same_rows(const sumopt_data *got, const sumopt_data *data, int64_t first)
{
    cr_assert(got->features == data->features && !got->offsets == !data->offsets &&
              !got->weights == !data->weights && !got->score_offsets == !data->score_offsets);
    int64_t wrong = 0;
    for (int64_t i = 0; i < got->rows; i++) {
        wrong += got->labels[i] != data->labels[first + i];
        wrong += got->weights && got->weights[i] != data->weights[first + i];
        wrong += got->score_offsets && got->score_offsets[i] != data->score_offsets[first + i];
        for (int64_t j = 0; j < data->features; j++)
            wrong += cell(got, i, j) != cell(data, first + i, j);
    }
    cr_assert_eq(wrong, 0);
}

/* ---- The file ---- */

Test(large_data, format_1_opens)
{
    const sumopt_data *data =
        open_source(sumopt_default_source(FIXTURE_FOLDER "/format-1.sumdata"));
    cr_assert(data->rows == 24 && data->features == 3 && data->mapping->column_means);
    cr_assert_str_eq(sumopt_schema_feature(data->schema, 0), "size");
    cr_assert_str_eq(sumopt_schema_feature(data->schema, 2), "colour=red");
    for (int i = 0; i < 24; i++) {
        cr_assert(cell(data, i, 0) == i + 0.5 && cell(data, i, 1 + i % 2) == 1 &&
                  cell(data, i, 2 - i % 2) == 0);
        cr_assert(data->weights[i] == 1 + i % 4 && data->score_offsets[i] == -0.25 * i);
        cr_assert_str_eq(sumopt_schema_label(data->schema, data->labels[i]), i % 3 ? "no" : "yes");
    }
    const double *means = data->mapping->column_means;
    cr_assert(means[0] == 12 && means[1] == 4606.0 / 24 && means[2] == 12 && means[3] == 0.5);

    data = open_source(sumopt_default_source(FIXTURE_FOLDER "/format-1-lists.sumdata"));
    cr_assert(data->rows == 3 && data->features == 2 && !data->offsets && !data->schema);
    cr_assert(data->value_type == SUMOPT_FLOAT32 && cell(data, 2, 1) == 6);
    cr_assert_arr_eq(data->label_offsets, ((int64_t[]){0, 2, 2, 3}), 4 * sizeof(int64_t));
    cr_assert_arr_eq(data->labels, ((double[]){7, 9, 8}), 3 * sizeof(double));
}

Test(large_data, rows_come_back_whole_in_parts_and_joined)
{
    struct sample s = sample_new(3000, 20, 0.4, 3, 1);
    s.offsets = s.x;
    sample_weigh(&s);
    for (int dense = 0; dense < 2; dense++) {
        const sumopt_data *data = dense ? &s.dense : &s.sparse;
        sumopt_source whole = sumopt_default_source(save(data, "whole")), parts[3];
        cr_assert_eq(open_source(whole)->rows, 3000);
        assert_same_rows(open_source(whole), data, 0);
        for (whole.parts = 3; whole.part < 3; whole.part++) {
            const sumopt_data *part = open_source(whole);
            cr_assert_eq(part->rows, 1000);
            assert_same_rows(part, data, INT64_C(1000) * whole.part);
            parts[whole.part] = sumopt_default_source(save(part, &"abc"[whole.part]));
            parts[whole.part].next = whole.part < 2 ? &parts[whole.part + 1] : NULL;
        }
        cr_assert_eq(error_of(whole).code, SUMOPT_ERROR_OPTION);
        for (parts->memory = 0; parts->memory < 2000; parts->memory += 1000) {
            parts->spill_folder = SCRATCH_FOLDER;
            const sumopt_data *joined = open_source(*parts);
            cr_assert_eq(joined->rows, 3000);
            cr_assert_eq(is_shared_mapping((struct area){joined->values, 8}), parts->memory > 0);
            assert_same_rows(joined, data, 0);
        }
        save(dense ? &s.sparse : &s.dense, "c");
        assert_mentions(error_of(*parts).message, "unlike those of the files before it");
        unlink(whole.name);
        for (int part = 0; part < 3; part++)
            unlink(parts[part].name);
    }
}

Test(large_data, every_flipped_bit_and_every_cut_is_an_error)
{
    sumopt_source text = text_source("a,b,y\n1,u,no\n2,v,yes\n", 21);
    const sumopt_source source = sumopt_default_source(save(open_source(text), "small"));
    for (int64_t at = size_of(source.name) - 1; at >= 0; at--) {
        flip(source.name, at, 1 << at % 8);
        cr_assert_eq(error_of(source).code, SUMOPT_ERROR_DATA, "byte %d", (int)at);
        flip(source.name, at, 1 << at % 8);
    }
    cr_assert_eq(error_of(source).code, SUMOPT_OK);
    for (int64_t size = size_of(source.name) - 1; size > 0; size--) {
        cr_assert_eq(truncate(source.name, size), 0);
        assert_mentions(error_of(source).message, "cut off");
    }
    unlink(source.name);
}

/* Past the checksums, as a faulty writer would have it. */
static void flip_and_seal(const char *path, int64_t at, int bits)
{
    flip(path, at, bits);
    const int64_t size = size_of(path) - 8;
    char bytes[CHECKED_BLOCK];
    const int file = open(path, O_RDWR);
    cr_assert_eq(pread(file, bytes, size, 0), size);
    cr_assert_eq(pwrite(file, &(uint64_t){block_checksum(bytes, size, 0)}, 8, size), 8);
    close(file);
}

Test(large_data, sealed_nonsense_is_refused_or_harmless, .timeout = 60)
{
    const struct sample s = sample_new(12, 2, 0.9, 2, 1);
    sumopt_source source = sumopt_default_source(save(&s.sparse, "sealed"));
    sumopt_options options = sumopt_default_options();
    options.max_epochs = 2;
    source.defer_checks = 1;
    int refused = 0;
    for (int64_t at = 8; at < size_of(source.name) - 8; at++) {
        flip_and_seal(source.name, at, at % 2 ? 0x80 : 0x04);
        sumopt_dataset *dataset;
        sumopt_model *model = NULL;
        refused += sumopt_read(&source, &dataset, NULL) ||
                   sumopt_train(sumopt_dataset_data(dataset), &options, &model, NULL, NULL);
        sumopt_model_free(model);
        sumopt_dataset_free(dataset);
        flip_and_seal(source.name, at, at % 2 ? 0x80 : 0x04);
    }
    cr_assert_gt(refused, 200);

    /* The last section is the optional one. */
    const int64_t tag = sizeof(struct sumdata_header) + 4 * sizeof(struct sumdata_entry);
    cr_assert(open_source(source)->mapping->column_means);
    flip_and_seal(source.name, tag, 'm' ^ 'x');
    cr_assert(!open_source(source)->mapping->column_means);
    flip_and_seal(source.name, tag, 'x' ^ 'X');
    assert_mentions(error_of(source).message, "later release");
    unlink(source.name);
}

static sumopt_code ignore_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    return SUMOPT_OK;
}

Test(large_data, damage_is_found_by_whoever_reads_it)
{
    const struct sample s = sample_new(4000, 30, 1, 2, 1);
    const struct fit fit = train(&s.dense, sumopt_default_options());
    sumopt_source source = sumopt_default_source(save(&s.dense, "damaged"));
    flip(source.name, size_of(source.name) * 8 / 10, 1);
    assert_mentions(error_of(source).message, "checksum");
    source.parts = 2;
    cr_assert_eq(error_of(source).code, SUMOPT_OK);
    source.part = 1;
    assert_mentions(error_of(source).message, "checksum");

    source.part = source.parts = 0;
    source.defer_checks = 1;
    const sumopt_data *data = open_source(source);
    sumopt_model *model;
    sumopt_error errors[5] = {0};
    sumopt_train(data, NULL, &model, NULL, errors);
    sumopt_predict(fit.model, data, SUMOPT_OUTPUT_LABELS, KEEP(double, 4000), errors + 1);
    sumopt_data_verify(data, errors + 2);
    sumopt_data_save(data, scratch_path("never"), errors + 3);
    sumopt_read_blocks(&source, ignore_block, NULL, errors + 4);
    for (int i = 0; i < COUNT_OF(errors); i++)
        assert_mentions(errors[i].message, "checksum");
    cr_assert_neq(access(scratch_path("never"), F_OK), 0);
    unlink(source.name);
}

Test(large_data, stored_means_serve_only_the_rows_that_they_are_of)
{
    struct sample s = sample_new(400, 10, 0.5, 2, 3);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 1e-2, true, 1e-11);
    options.standardize = 1;
    for (int i = 0; i < 3; i++) {
        if (i == 2)
            sample_weigh(&s);
        const struct range rows = {0, i == 1 ? 200 : 400};
        const sumopt_data mapped = data_slice(through_file(&s.sparse), rows);
        const sumopt_data plain = data_slice(&s.sparse, rows);
        cr_assert(mapped.mapping->column_means);
        assert_near(train(&mapped, options).report.objective,
                    train(&plain, options).report.objective, 1e-10);
    }
}

/* ---- The budget ---- */

static struct sample sorted_by_label(struct sample s, int classes)
{
    struct sample sorted = sample_from(s.rows, s.features, NULL, NULL);
    for (int64_t k = 0, to = 0; k < classes; k++)
        for (int64_t i = 0; i < s.rows; i++)
            if (s.y[i] == k) {
                copy_doubles(sorted.x + to * s.features, s.x + i * s.features, s.features);
                sorted.y[to++] = k;
            }
    sample_refresh(&sorted);
    return sorted;
}

static int64_t bytes_of(const sumopt_data *data)
{
    const struct rows rows = data_view(data);
    return rows_bytes(&rows);
}

static void assert_keeps_epochs(const struct sample *s, const sumopt_data *mapped,
                                sumopt_options options)
{
    const sumopt_report whole = train(mapped, options).report;
    options.memory = bytes_of(mapped) / 4;
    const sumopt_report paged = solve(s, mapped, options).report;
    cr_assert(paged.is_paged && !whole.is_paged);
    assert_near(paged.objective, whole.objective, options.tol * whole.objective);
    cr_assert_leq(paged.epochs, 2 * whole.epochs, "%s, %s: %d epochs against %d",
                  sumopt_name(SUMOPT_CHOICE_METHOD, options.method),
                  sumopt_name(SUMOPT_CHOICE_MODE, options.mode), (int)paged.epochs,
                  (int)whole.epochs);
}

Test(large_data, a_sorted_file_of_four_budgets_takes_at_most_twice_the_epochs)
{
    const struct sample s = sorted_by_label(sample_new(6000, 120, 0.4, 2, 1), 2);
    const sumopt_data *files[] = {through_file(&s.sparse), through_file(&s.dense)};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-6);
    int cases = 0;
    EACH_PRECISE_METHOD_OF (options)
        if (is_sampled())
            assert_keeps_epochs(&s, files[cases++ % 2], options);
    options.method = SUMOPT_METHOD_SAGA;
    options.threads = 3;
    for (options.mode = SUMOPT_MODE_SERIAL; options.mode <= SUMOPT_MODE_REFERENCE; options.mode++)
        if (THINNING == 1 || options.mode == SUMOPT_MODE_LOCKFREE)
            assert_keeps_epochs(&s, files[options.mode % 2], options);
    options.mode = SUMOPT_MODE_MINIBATCH;
    for (options.sampling = 1; sumopt_name(SUMOPT_CHOICE_SAMPLING, options.sampling);
         options.sampling++)
        if (options.sampling != SUMOPT_SAMPLING_CYCLIC && is_sampled())
            assert_keeps_epochs(&s, files[0], options);
}

Test(large_data, every_loss_and_penalty_converges_without_its_copies)
{
    EACH_LOSS (loss) {
        struct sample s = sample_new(1000, 300, 0.15, classes_for(loss), 2);
        if (loss % 2)
            sample_weigh(&s);
        const sumopt_data *mapped = through_file(&s.sparse);
        for (int l1 = 0; l1 < 2 && is_sampled(); l1++) {
            sumopt_options options = tight(loss, l1 * 1e-3, 1e-2, true, 1e-4);
            options.memory = bytes_of(mapped) / 3;
            cr_assert(solve(&s, mapped, options).report.is_paged);
        }
    }
}

/* Letting the pages of such an array go would clear it. */
Test(large_data, copies_and_private_memory_are_never_paged)
{
    struct sample s = sample_new(3000, 60, 0.5, 2, 4);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-8);
    options.memory = bytes_of(&s.sparse) / 4;
    const sumopt_report plain = solve(&s, &s.sparse, options).report;
    cr_assert(!plain.is_paged);
    s.sparse.features = 1 << 24; /* so that the indices are renumbered */
    const sumopt_data *mapped = through_file(&s.sparse);
    options.memory = bytes_of(&s.sparse) / 2;
    const sumopt_report paged = train(mapped, options).report;
    cr_assert(paged.is_paged && paged.status == SUMOPT_STATUS_CONVERGED);
    assert_near(paged.objective, plain.objective, 1e-8);
}

Test(large_data, what_cannot_fit_is_refused)
{
    const struct sample s = sample_new(500, 400, 0.2, REAL_LABELS, 1);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-2, true, 1e-4);
    sumopt_model *model;
    sumopt_error error;
    options.memory = 1000;
    cr_assert_eq(sumopt_train(&s.sparse, &options, &model, NULL, &error), SUMOPT_ERROR_MEMORY);
    assert_mentions(error.message, "budget is too small");
    options.memory = 200000;
    solve(&s, &s.sparse, options);
    options.method = SUMOPT_METHOD_GRAM;
    cr_assert_eq(sumopt_train(&s.sparse, &options, &model, NULL, &error), SUMOPT_ERROR_MEMORY);
    assert_mentions(error.message, "method gram");
    options.method = SUMOPT_METHOD_AUTO;
    options.upper = 0.1;
    solve(&s, &s.sparse, options);
    options.memory = -1;
    cr_assert_eq(sumopt_check_options(&options, NULL), SUMOPT_ERROR_OPTION);
}

Test(large_data, an_epoch_visits_each_row_once_and_one_window_at_a_time)
{
    enum { ROWS = 6400, WINDOWS = 10, CHUNK = ROWS / WINDOWS / 32 };
    const struct sample s = sample_new(ROWS, 100, 1, 2, 1);
    struct matrix matrix = {.rows = data_view(through_file(&s.dense))};
    cr_assert(paging_init(&matrix.paging, &matrix.rows, 800.0 * ROWS / WINDOWS, 1));
    matrix.rows.paging = &matrix.paging;
    const struct problem p = {.matrix = &matrix, .rows = &matrix.rows, .n = ROWS, .outputs = 1};
    struct workers workers;
    struct partition pt;
    cr_assert(workers_open(&workers, &(sumopt_options){0}, NULL, 1) &&
              partition_init(&pt, &workers, &p, 1, true, &matrix.pool));
    pt.windows = windows_create(&matrix.rows, 1, &matrix.pool);
    int last[ROWS] = {0}, moved = 0, neighbours = 0;
    for (int epoch = 0; epoch < 2; epoch++) {
        int window_of[ROWS] = {0}, early[WINDOWS + 1] = {0};
        cr_assert_eq(partition_draw(&pt, 1), ROWS);
        const int32_t *visits = pt.shards->visits;
        for (int t = 0; t < ROWS; t++) {
            window_of[visits[t]] = 1 + t / (ROWS / WINDOWS);
            early[window_of[visits[t]]] += visits[t] < ROWS / 2;
            neighbours += t && visits[t] / CHUNK == visits[t - 1] / CHUNK;
        }
        for (int row = 0; row < ROWS; row++) {
            cr_assert(window_of[row] && window_of[row] == window_of[row - row % CHUNK]);
            moved += epoch && last[row] != window_of[row];
            last[row] = window_of[row];
        }
        for (int window = 1; window <= WINDOWS; window++)
            cr_assert_eq(early[window], ROWS / WINDOWS / 2);
    }
    cr_assert(moved > ROWS * 0.8 && neighbours < 2 * ROWS / 10);
    workers_close(&workers);
    pool_clear(&matrix.pool);
}

Test(large_data, a_mapped_file_that_changes_between_calls_is_refused)
{
    enum { ROWS = 4000, FEATURES = 8 };
    enum change { OVERWRITTEN, ONE_BIT, CUT, REPLACED, CHANGES };
    double *values = KEEP(double, (int64_t)ROWS *FEATURES), *labels = KEEP(double, ROWS);
    for (int k = 0; k < ROWS * FEATURES; k++)
        labels[k / FEATURES] = (values[k] = k % 7) > 3;
    const sumopt_data data = {sizeof data, ROWS, FEATURES, values, .labels = labels};
    const sumopt_options options = sumopt_default_options();
    for (enum change change = 0; change < CHANGES; change++) {
        const char *path = save(&data, "changing");
        const int64_t size = size_of(path);
        const sumopt_data *mapped = open_source(sumopt_default_source(path));
        const sumopt_model *model = train(mapped, options).model;
        values[0]++;
        if (change == OVERWRITTEN) {
            const sumopt_data *other = through_file(&data);
            const int file = open(path, O_WRONLY);
            cr_assert(write(file, other->mapping->bytes, size) == size && !close(file));
        } else if (change == ONE_BIT) {
            flip(path, size / 2, 1);
        } else if (change == CUT) {
            cr_assert_eq(truncate(path, 0), 0);
        } else {
            cr_assert_eq(sumopt_data_save(&data, path, NULL), SUMOPT_OK);
        }
        const sumopt_code expected = change == REPLACED ? SUMOPT_OK : SUMOPT_ERROR_DATA;
        sumopt_model *again = NULL;
        sumopt_error error;
        cr_assert_eq(sumopt_predict(model, mapped, SUMOPT_OUTPUT_SCORES, KEEP(double, ROWS), NULL),
                     expected);
        cr_assert_eq(sumopt_train(mapped, &options, &again, NULL, &error), expected);
        if (expected)
            assert_mentions(error.message, "changed since it was opened");
        sumopt_model_free(again);
        again = NULL;
        const sumopt_penalty penalty = {.l2 = 1};
        sumopt_status status;
        sumopt_metrics folds[] = {sumopt_default_metrics(), sumopt_default_metrics()};
        cr_assert_eq(sumopt_path(mapped, &options, 1, &penalty, &again, NULL, NULL), expected);
        cr_assert_eq(sumopt_cross_validate(mapped, &options, 1, &penalty, 2, folds, &status, NULL),
                     expected);
        sumopt_model_free(again);
        unlink(path);
    }
}
