/* Fails each of the library's allocations in turn. The linker sends them through here. */
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "../arrow_table.h"
#include "../chains.h"
#include "../panels.h"
#include "../zipf.h"
#include "base/error.h"
#include "support.h"
#include "threads_as_ranks.h"

static atomic_long countdown = -1, live, mappings, mapped_bytes;

/* NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp): the linker's names */
void *__real_calloc(size_t count, size_t size), *__wrap_calloc(size_t count, size_t size);
void *__real_realloc(void *old, size_t size), *__wrap_realloc(void *old, size_t size);
void *__real_aligned_alloc(size_t to, size_t size), *__wrap_aligned_alloc(size_t to, size_t size);
void __real_free(void *memory), __wrap_free(void *memory);
void *__real_mmap64(void *at, size_t size, int protection, int flags, int file, off_t offset);
void *__wrap_mmap64(void *at, size_t size, int protection, int flags, int file, off_t offset);
int __real_munmap(void *at, size_t size), __wrap_munmap(void *at, size_t size);

static bool fails(void)
{
    return atomic_load(&countdown) >= 0 && atomic_fetch_sub(&countdown, 1) == 0;
}

static void *counted(void *memory)
{
    atomic_fetch_add(&live, memory != NULL);
    return memory;
}

void *__wrap_calloc(size_t count, size_t size)
{
    return fails() ? NULL : counted(__real_calloc(count, size));
}

void *__wrap_realloc(void *old, size_t size)
{
    return fails() ? NULL : old ? __real_realloc(old, size) : counted(__real_realloc(old, size));
}

void *__wrap_aligned_alloc(size_t to, size_t size)
{
    return fails() ? NULL : counted(__real_aligned_alloc(to, size));
}

void __wrap_free(void *memory)
{
    atomic_fetch_sub(&live, memory != NULL);
    __real_free(memory);
}

void *__wrap_mmap64(void *at, size_t size, int protection, int flags, int file, off_t offset)
{
    void *memory = fails() ? MAP_FAILED : __real_mmap64(at, size, protection, flags, file, offset);
    atomic_fetch_add(&mappings, 1);
    atomic_fetch_add(&mapped_bytes, memory == MAP_FAILED ? 0 : (long)size);
    return memory;
}

int __wrap_munmap(void *at, size_t size)
{
    atomic_fetch_sub(&mapped_bytes, (long)size);
    return __real_munmap(at, size);
}
/* NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */

/* `optional` allocations may fail without failing the call. */
static void fail_each_but(int optional, sumopt_code (*attempt)(const void *context),
                          const void *context)
{
    for (long nth = 0, survivals = 0;; nth++) {
        const long before = atomic_load(&live) + atomic_load(&mapped_bytes);
        atomic_store(&countdown, nth);
        const sumopt_code code = attempt(context);
        const bool has_failed = atomic_exchange(&countdown, -1) < 0;
        cr_assert_eq(atomic_load(&live) + atomic_load(&mapped_bytes), before,
                     "allocation %ld: a leak", nth);
        survivals += has_failed && code == SUMOPT_OK;
        cr_assert_eq(code, has_failed && code ? SUMOPT_ERROR_MEMORY : SUMOPT_OK,
                     "allocation %ld: code %d", nth, code);
        if (!has_failed) {
            cr_assert_gt(nth, 3);
            cr_assert_eq(survivals, optional);
            return;
        }
    }
}

static void fail_each(sumopt_code (*attempt)(const void *context), const void *context)
{
    fail_each_but(0, attempt, context);
}

struct training {
    const sumopt_data *data;
    sumopt_options options;
};

static sumopt_code attempt_training(const void *context)
{
    const struct training *t = context;
    sumopt_model *model;
    const sumopt_code code = sumopt_train(t->data, &t->options, &model, NULL, NULL);
    sumopt_model_free(model);
    return code;
}

struct tagging {
    sumopt_sequences data;
    const char *path;
};

static sumopt_code attempt_crf(const void *context)
{
    const struct tagging *t = context;
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_LOCKFREE;
    options.threads = 2;
    options.max_epochs = 2;
    sumopt_crf *model, *loaded = NULL;
    sumopt_code code = sumopt_crf_train(&t->data, &options, &model, NULL, NULL);
    code = code ? code : sumopt_crf_save(model, t->path, NULL);
    code = code ? code : sumopt_crf_load(t->path, &loaded, NULL);
    code = code ? code : sumopt_crf_predict(loaded, &t->data, NULL, NULL, NULL);
    sumopt_crf_free(model);
    sumopt_crf_free(loaded);
    return code;
}

Test(allocation, crf)
{
    sumopt_sequences data = chains_generate((struct chains){20, 5, 12, 3, true, 1}, keep);
    data.label_names = (const char *[]){"a", "b", "c"};
    fail_each(attempt_crf, &(struct tagging){data, scratch_path("allocation.crf")});
}

Test(allocation, very_wide_data)
{
    const struct sample s = sample_new(40, 27000, 1, 2, 1);
    struct training t = {&s.dense, tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-4)};
    t.options.threads = 1;
    fail_each(attempt_training, &t);
    t.options.l1 = 1e-3; /* screened */
    t.options.l2 = 0;
    fail_each(attempt_training, &t);
}

static void squared(void *context, int64_t count, const double *labels, const double *scores,
                    double *values, double *first, double *second)
{
    for (int64_t i = 0; i < count; i++) {
        first[i] = scores[i] - labels[i];
        values[i] = square(first[i]) / 2;
        second[i] = 1;
    }
}

Test(allocation, a_loss_of_ones_own)
{
    const struct sample s = sample_new(60, 5, 1, REAL_LABELS, 1);
    struct training t = {&s.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4)};
    t.options.own_loss = &(sumopt_own_loss){sizeof(sumopt_own_loss), squared};
    fail_each(attempt_training, &t);
}

/* Methods differ in their vectors, and modes in their replicas, so each method takes one mode. */
Test(allocation, every_method_and_mode)
{
    struct sample s = sample_new(60, 300, 0.02, 2, 1);
    sample_weigh(&s);
    EACH_METHOD (method) {
        struct training t = {&s.sparse, tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, true, 1e-4)};
        const int turn = is_incremental(method) ? (int)method % 4 : -1;
        t.options.method = method;
        t.options.loss = is_for_least_squares(method) ? SUMOPT_LOSS_SQUARED : t.options.loss;
        t.options.l2 = method == SUMOPT_METHOD_KACZMARZ ? 0 : t.options.l2;
        t.options.mode = turn < 0 ? SUMOPT_MODE_AUTO : turn ? turn : SUMOPT_MODE_MINIBATCH;
        t.options.local_steps = turn != 0;
        t.options.threads = 2;
        t.options.max_epochs = 2;
        fail_each(attempt_training, &t);
    }
}

Test(allocation, working_sets_centring_and_nodes)
{
    struct sample s = sample_new(40, 300, 0.5, 3, 2);
    for (int64_t i = 0; i < 40; i++)
        s.x[i * 300] += 1000;
    sample_refresh(&s);
    struct training t = {&s.sparse, tight(SUMOPT_LOSS_MULTINOMIAL, 0.2, 0, true, 1e-3)};
    t.options.standardize = t.options.balance_classes = 1;
    fail_each(attempt_training, &t);

    setenv("HWLOC_SYNTHETIC", "package:2 numa:1 core:2 pu:1", 1);
    s.sparse.features = 1 << 30;
    t.options = tight(SUMOPT_LOSS_HINGE, 0, 0.1, true, 1e-2);
    t.options.mode = SUMOPT_MODE_MINIBATCH;
    t.options.threads = 3;
    t.options.max_epochs = 2;
    t.options.measure_cpu = 1;
    fail_each_but(2 + 2 * 3, attempt_training, &t); /* the copies of the rows on two nodes */
}

Test(allocation, sparse_replicas)
{
    const struct sample s = sample_new(200, 3000, 0.002, 2, 1);
    struct training t = {&s.sparse, tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-4)};
    t.options.mode = SUMOPT_MODE_MINIBATCH;
    t.options.threads = 4;
    t.options.max_epochs = 1;
    fail_each(attempt_training, &t);
}

Test(allocation, low_rank_metric, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){30000, 24, 4000, 1}, keep, gaussian);
    struct training t = {&data, tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, true, 1e-4)};
    t.options.mode = SUMOPT_MODE_MINIBATCH;
    t.options.max_epochs = 1;
    t.options.threads = 6;
    fail_each(attempt_training, &t);
}

Test(allocation, parallel_coordinate_descent)
{
    const sumopt_data data = zipf_generate((struct zipf){5000, 30, 70, 1}, keep, gaussian);
    struct training t = {&data, tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 0, true, 1e-4)};
    t.options.method = SUMOPT_METHOD_NEWTON;
    t.options.mode = SUMOPT_MODE_MINIBATCH;
    t.options.threads = 3;
    t.options.max_epochs = 3;
    fail_each(attempt_training, &t);
}

/* Arrays of half a megabyte or more are mapped. */
Test(allocation, large_arrays)
{
    struct sample s = sample_new(30, 20, 0.3, 2, 1);
    s.sparse.features = 1 << 16;
    struct training t = {&s.sparse, tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, true, 1e-4)};
    t.options.max_epochs = 1;
    const long before = atomic_load(&mappings);
    fail_each(attempt_training, &t);
    cr_assert_gt(atomic_load(&mappings), before + 10);
}

static int ignore_progress(void *context, const sumopt_progress *progress)
{
    return 0;
}

Test(allocation, classes_side_by_side)
{
    const struct sample s = sample_new(4000, 4, 1, 4, 1);
    struct training t = {&s.dense, tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-2)};
    t.options.progress = ignore_progress;
    fail_each(attempt_training, &t);
}

Test(allocation, a_sampled_hessian)
{
    const struct sample s = sample_new(2000, 100, 1, 2, 4);
    struct training t = {&s.sparse, tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 0, true, 1e-3)};
    t.options.max_epochs = 1;
    fail_each(attempt_training, &t);
}

static sumopt_code attempt_selection(const void *context)
{
    const struct training *t = context;
    enum { POINTS = 6 };
    sumopt_penalty penalties[POINTS];
    sumopt_metrics metrics[POINTS * 2] = {sumopt_default_metrics()};
    sumopt_status status;
    TRY(sumopt_penalty_grid(t->data, &t->options, POINTS, 0.1, penalties, NULL));
    return sumopt_cross_validate(t->data, &t->options, POINTS, penalties, 2, metrics, &status,
                                 NULL);
}

static sumopt_code attempt_search(const void *context)
{
    const struct training *t = context;
    sumopt_search search = sumopt_default_search();
    search.folds = search.points = 2;
    sumopt_selection *selection;
    const sumopt_code code = sumopt_select(t->data, &t->options, &search, &selection, NULL);
    sumopt_selection_free(selection);
    return code;
}

Test(allocation, a_search_with_a_constant_column)
{
    struct sample s = sample_new(40, 4, 1, 2, 3);
    for (int64_t i = 0; i < s.rows; i++)
        s.x[i * s.features] = 0.1;
    struct training t = {&s.dense, tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-3)};
    t.options.scale = SUMOPT_SCALE_ALL;
    fail_each(attempt_search, &t);
}

Test(allocation, paths_and_folds)
{
    const struct sample s = sample_new(40, 4, 1, 2, 3);
    struct training t = {&s.dense, tight(SUMOPT_LOSS_LOGISTIC, 1, 0, true, 1e-3)};
    fail_each(attempt_selection, &t);
    t.options.l1 = 0;
    t.options.mode = SUMOPT_MODE_MINIBATCH; /* SDCA, whose table is extrapolated */
    t.options.threads = 2;
    fail_each(attempt_selection, &t);
}

static sumopt_code attempt_ridge(const void *context)
{
    const struct training *t = context;
    double residuals[2 * 100];
    sumopt_model *models[2];
    TRY(sumopt_leave_one_out(t->data, &t->options, 1, 2, (double[]){1, 0.1}, residuals, models,
                             NULL));
    const sumopt_code code = sumopt_least_norm(t->data, &t->options, 2, models, NULL);
    sumopt_model_free(models[0]);
    sumopt_model_free(models[1]);
    return code;
}

Test(allocation, the_moments_of_least_squares)
{
    struct sample tall = sample_new(100, 4, 1, REAL_LABELS, 3),
                  wide = sample_new(6, 9, 1, REAL_LABELS, 3);
    struct training t = {&wide.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-3)};
    sample_weigh(&wide);
    fail_each(attempt_ridge, &t);
    t.data = &tall.dense;
    fail_each(attempt_ridge, &t);
    fail_each(attempt_search, &t);
}

static double term_value(void *context, int64_t term, const double *w)
{
    return square(w[0] - (double)term);
}

static void term_gradient(void *context, int64_t term, const double *w, double *gradient)
{
    gradient[0] = 2 * (w[0] - (double)term);
}

static sumopt_code attempt_sum(const void *context)
{
    return sumopt_minimize(context, NULL, (double[]){0}, NULL, NULL);
}

Test(allocation, a_users_sum)
{
    fail_each(attempt_sum, &(sumopt_sum){sizeof(sumopt_sum), 9, 1, .value = term_value,
                                         .gradient = term_gradient});
}

struct journey {
    const char *data_path, *model_path;
};

static sumopt_code score_block(void *meter, const sumopt_data *block, sumopt_error *error)
{
    return sumopt_meter_add(meter, block, error);
}

static sumopt_code attempt_journey(const void *context)
{
    const struct journey *j = context;
    sumopt_source source = sumopt_default_source(j->data_path);
    sumopt_dataset *set = NULL;
    sumopt_model *trained = NULL, *loaded = NULL;
    sumopt_meter *meter = NULL;
    sumopt_code code = sumopt_read(&source, &set, NULL);
    code = code ? code : sumopt_train(sumopt_dataset_data(set), NULL, &trained, NULL, NULL);
    code = code ? code : sumopt_model_save(trained, j->model_path, NULL);
    code = code ? code : sumopt_model_load(j->model_path, &loaded, NULL);
    code = code ? code : sumopt_meter_create(loaded, &meter, NULL);
    source.schema = code ? NULL : sumopt_model_schema(loaded);
    code = code ? code : sumopt_read_blocks(&source, score_block, meter, NULL);
    sumopt_meter_free(meter);
    sumopt_model_free(loaded);
    sumopt_model_free(trained);
    sumopt_dataset_free(set);
    return code;
}

Test(allocation, from_file_to_file)
{
    static const char *const texts[] = {"yes 2:1 0:3\nno 1:1\n",
                                        "Title\ny,a,b\nyes,1,r\xf6t\nno,2,blue\nno,3,blue\n"};
    const struct journey journey = {scratch_path("data"), scratch_path("model")};
    for (int i = 0; i < COUNT_OF(texts); i++) {
        FILE *file = fopen(journey.data_path, "w");
        cr_assert(file && fputs(texts[i], file) >= 0 && !fclose(file));
        fail_each(attempt_journey, &journey);
    }
}

struct ranks {
    const struct training *training;
    sumopt_source source;
    sumopt_code codes[2];
};

static void read_and_train(sumopt_cluster *cluster, void *context)
{
    struct ranks *job = context;
    struct training own = *job->training;
    sumopt_source source = job->source;
    sumopt_dataset *set;
    own.options.cluster = source.cluster = cluster;
    if (!(job->codes[cluster->rank] = sumopt_read(&source, &set, NULL))) {
        own.data = sumopt_dataset_data(set);
        job->codes[cluster->rank] = attempt_training(&own);
    }
    sumopt_dataset_free(set);
}

static sumopt_code attempt_on_ranks(const void *context)
{
    struct ranks job = *(const struct ranks *)context;
    run_ranks(2, read_and_train, &job);
    return job.codes[0] == job.codes[1] ? job.codes[0] : SUMOPT_ERROR_IO;
}

Test(allocation, a_failure_on_one_rank_ends_both)
{
    struct ranks job = {.source = sumopt_default_source(scratch_path("ranks.csv"))};
    FILE *file = fopen(job.source.name, "w");
    fputs("a,kind,label\n", file);
    for (int i = 0; i < 40; i++)
        fprintf(file, "%d,k%d,%s\n", i % 7, i % 3, i % 5 < 2 ? "yes" : "no");
    fclose(file);
    job.source.threads = 1;
    /* The subspace and a projection; L-BFGS, and then whole Hessians. */
    struct training trainings[] = {{.options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4)},
                                   {.options = tight(SUMOPT_LOSS_HINGE, 0.01, 0, true, 0)}};
    trainings[1].options.max_epochs = 22;
    for (int k = 0; k < COUNT_OF(trainings) && is_sampled(); k++) {
        job.training = &trainings[k];
        fail_each(attempt_on_ranks, &job);
    }
}

static sumopt_code attempt_regression(const void *context)
{
    const struct panel_data *p = context;
    const sumopt_design design = panel_design(p);
    sumopt_regression *fit;
    const sumopt_code code = sumopt_regress(&p->data, NULL, &design, &fit, NULL);
    sumopt_regression_free(fit);
    return code;
}

Test(allocation, regression)
{
    struct panel_data p = panel_new(300, 100, 2, SUMOPT_LOSS_SQUARED);
    for (int64_t i = 0; i < p.data.rows; i++)
        p.x[2 * i + 1] = p.x[2 * i] + 1e-6 * p.x[2 * i + 1];
    fail_each(attempt_regression, &p);
    pool_clear(&p.pool);
}

static sumopt_code attempt_arrow(const void *context)
{
    struct arrow_table table;
    sumopt_source source = arrow_source(&table);
    source.keys = (const char *[]){"day"};
    source.key_count = 1;
    sumopt_dataset *set;
    const sumopt_code code = sumopt_read(&source, &set, NULL);
    sumopt_dataset_free(set);
    return table.unreleased ? SUMOPT_ERROR_IO : code;
}

Test(allocation, arrow)
{
    fail_each(attempt_arrow, NULL);
}
