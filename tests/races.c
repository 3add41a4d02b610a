/* Every parallel path, for ThreadSanitizer to watch. Criterion's own threads would drown it. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/random.h"
#include "chains.h"
#include "compat/linear.h"
#include "dispatch_stress.h"
#include "panels.h"
#include "zipf.h"

enum { ROWS = 5000, NONZEROS = 5, WIDE = 40000 };

struct workload {
    double values[ROWS * NONZEROS], labels[ROWS];
    int32_t indices[ROWS * NONZEROS];
    int64_t offsets[ROWS + 1];
    sumopt_data dense, sparse;
};

static atomic_int passed, failed, refused;

static void record(bool ok)
{
    atomic_fetch_add(ok ? &passed : &failed, 1);
}

static void fill(struct workload *w)
{
    uint64_t random = 1;
    for (int at = 0; at < ROWS * NONZEROS; at++) {
        const int field = at % NONZEROS;
        w->values[at] = random_unit(&random) - 0.5;
        w->indices[at] = field * (WIDE / NONZEROS) +
                         (int32_t)random_below(&random, 2 << 3 * field) % (WIDE / NONZEROS);
        w->labels[at / NONZEROS] = w->values[at - field] + w->values[at] > 0;
        w->offsets[at / NONZEROS + 1] = at + 1;
    }
    w->dense = (sumopt_data){sizeof w->dense, ROWS, NONZEROS, w->values, .labels = w->labels};
    w->sparse = (sumopt_data){sizeof w->sparse,   ROWS, WIDE, w->values, w->indices, w->offsets,
                              .labels = w->labels};
}

static void run(const sumopt_data *data, sumopt_options options)
{
    sumopt_model *model;
    sumopt_report report = sumopt_default_report();
    options.threads = 3;
    options.max_epochs = options.method == SUMOPT_METHOD_AUTO ? 8 : 2;
    if (sumopt_check_options(&options, NULL)) {
        atomic_fetch_add(&refused, 1);
        return;
    }
    const bool ok = !sumopt_train(data, &options, &model, &report, NULL) && report.threads == 3 &&
                    isfinite(report.objective) && report.gap > 0;
    if (!ok)
        printf("method %d, mode %d, loss %d: objective %g on %d threads\n", options.method,
               options.mode, options.loss, report.objective, report.threads);
    record(ok);
    sumopt_model_free(model);
}

static void *run_methods(void *context)
{
    for (int i = 0; sumopt_name(SUMOPT_CHOICE_METHOD, i / 4); i++) {
        sumopt_options options = sumopt_default_options();
        options.method = (sumopt_method)(i / 4);
        options.mode = i % 4 < 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
        options.flush_every = i % 4 == 0;
        options.local_steps = i % 4 != 3;
        options.batch = options.local_steps ? 0 : 1000;
        run(context, options);
    }
    return NULL;
}

static void run_least_squares(const struct workload *w)
{
    sumopt_data few = w->sparse;
    few.rows = 400;
    sumopt_options options = sumopt_default_options();
    options.loss = SUMOPT_LOSS_SQUARED;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.method = SUMOPT_METHOD_GRAM;
    run(&w->dense, options);
    options.method = SUMOPT_METHOD_KERNEL;
    run(&few, options);
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_EXTRAPOLATION;
    run(&w->sparse, options);
    options.method = SUMOPT_METHOD_KACZMARZ;
    options.outer = SUMOPT_OUTER_NONE;
    options.l2 = 0;
    run(&w->dense, options);
}

/* Enough for a panel on each core. */
static void run_labels(sumopt_data data)
{
    static double labels[ROWS];
    static int64_t offsets[ROWS + 1];
    for (int row = 0; row < ROWS; row++) {
        labels[row] = row % 40;
        offsets[row + 1] = row + 1;
    }
    data.labels = labels;
    data.label_offsets = offsets;
    sumopt_model *model;
    record(!sumopt_train(&data, NULL, &model, NULL, NULL));
    sumopt_model_free(model);
}

/* Bounds and groups, under a primal and a dual method. */
static void run_structure(const sumopt_data *data)
{
    static int32_t groups[WIDE];
    for (int j = 0; j < WIDE; j++)
        groups[j] = j % (WIDE / 4);
    for (int i = 0; i < 12; i++) {
        sumopt_options options = sumopt_default_options();
        options.method = i & 1 ? SUMOPT_METHOD_SDCA : SUMOPT_METHOD_MIG;
        options.l1 = options.l2 = 1e-4;
        options.groups = i & 2 ? groups : NULL;
        options.upper = i & 2 ? HUGE_VAL : 0.1;
        options.mode = i < 4 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
        options.local_steps = i < 8;
        options.batch = options.local_steps ? 0 : 2000;
        run(data, options);
    }
}

static void run_folds(const sumopt_data *data)
{
    enum { POINTS = 6 };
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 3;
    sumopt_penalty penalties[POINTS];
    sumopt_metrics metrics[POINTS * 2] = {sumopt_default_metrics()};
    sumopt_status status;
    record(!sumopt_penalty_grid(data, &options, POINTS, 0.1, penalties, NULL) &&
           !sumopt_cross_validate(data, &options, POINTS, penalties, 2, metrics, &status, NULL) &&
           status == SUMOPT_STATUS_CONVERGED);
}

/* Classes run side by side only where there are several cores. */
static int hear(void *context, const sumopt_progress *progress)
{
    ++*(int *)context;
    return 0;
}

static void run_side_by_side(sumopt_data data)
{
    static double labels[ROWS];
    for (int row = 0; row < ROWS; row++)
        labels[row] = 3 * data.labels[row] + row % 3;
    data.labels = labels;
    sumopt_options options = sumopt_default_options();
    sumopt_model *model;
    int calls = 0;
    options.progress = hear;
    options.context = &calls;
    options.max_seconds = 1000;
    options.measure_cpu = 1;
    record(!sumopt_train(&data, &options, &model, NULL, NULL) && calls >= 6);
    sumopt_model_free(model);
}

/* The diagonal metric, sparse replicas and renumbering. */
static void run_many_workers(sumopt_data data)
{
    data.features = 1 << 20;
    for (int i = 0; i < 4; i++) {
        sumopt_options options = sumopt_default_options();
        sumopt_model *model;
        options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
        options.method = i / 2 ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_AUTO;
        options.threads = 12;
        options.l2 = 1e-5; /* weak enough for light damping to pay */
        options.loss = i < 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        options.outer = SUMOPT_OUTER_NONE;
        options.max_epochs = 2;
        options.measure_cpu = 1;
        record(!sumopt_train(&data, &options, &model, NULL, NULL));
        sumopt_model_free(model);
    }
}

static struct pool generated;

static void *zeros(int64_t count, size_t size)
{
    return pool_array(&generated, count, size);
}

static double noise(uint64_t *random)
{
    return random_unit(random) - 0.5;
}

static void run_crf(sumopt_mode mode)
{
    const sumopt_sequences data =
        chains_generate((struct chains){900, 12, 9000, 9, true, 1}, zeros);
    sumopt_options options = sumopt_default_options();
    sumopt_crf *model;
    options.mode = mode;
    options.threads = 3;
    options.max_epochs = 4;
    record(!sumopt_crf_train(&data, &options, &model, NULL, NULL) &&
           !sumopt_crf_predict(model, &data, zeros(data.starts[data.count], sizeof(int32_t)), NULL,
                               NULL));
    sumopt_crf_free(model);
    pool_clear(&generated);
}

/* SDCA under the low-rank metric, and the shotgun. */
static void run_zipf_rows(void)
{
    const sumopt_data wide = zipf_generate((struct zipf){30000, 24, 4000, 1}, zeros, noise);
    const sumopt_data narrow = zipf_generate((struct zipf){5000, 30, 70, 1}, zeros, noise);
    for (int i = 0; i < 5; i++) {
        sumopt_options options = sumopt_default_options();
        sumopt_model *model;
        options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
        options.method = i < 4 ? SUMOPT_METHOD_SDCA : SUMOPT_METHOD_NEWTON;
        options.threads = i / 2 == 1 ? 12 : 4;
        options.l1 = i < 4 ? 0 : 1e-4;
        options.loss = i % 3 == 0 ? SUMOPT_LOSS_HINGE : SUMOPT_LOSS_LOGISTIC;
        options.outer = i % 3 == 0 ? SUMOPT_OUTER_EXTRAPOLATION : options.outer;
        options.max_epochs = i < 4 ? 3 : 20;
        record(!sumopt_train(i < 4 ? &wide : &narrow, &options, &model, NULL, NULL));
        sumopt_model_free(model);
    }
    const sumopt_data classes = zipf_classes(narrow, 7);
    sumopt_options options = sumopt_default_options();
    options.loss = SUMOPT_LOSS_MULTINOMIAL;
    options.method = SUMOPT_METHOD_SDCA;
    for (options.mode = SUMOPT_MODE_LOCKFREE; options.mode <= SUMOPT_MODE_MINIBATCH; options.mode++)
        run(&classes, options);
    pool_clear(&generated);
}

static double term_value(void *context, int64_t term, const double *w)
{
    return square(w[term % 2] - (double)(term % 7));
}

static void term_gradient(void *context, int64_t term, const double *w, double *gradient)
{
    gradient[term % 2] = 2 * (w[term % 2] - (double)(term % 7));
    gradient[1 - term % 2] = 0;
}

static double pair_term(void *context, int64_t i, const double *x, double *gradient)
{
    gradient[0] = x[0] - x[1] - (double)(i % 3);
    gradient[1] = -gradient[0];
    return gradient[0] * gradient[0] / 2;
}

static void run_sparse_terms(sumopt_mode mode, sumopt_method method)
{
    enum { DIMENSION = 400 };
    static int64_t offsets[ROWS + 1];
    static int32_t support[ROWS][2];
    for (int i = 0; i < ROWS; i++) {
        offsets[i + 1] = offsets[i] + 2;
        support[i][0] = i % 7;
        support[i][1] = 7 + i % (DIMENSION - 7);
    }
    const sumopt_sum sum = {sizeof sum,          ROWS,
                            DIMENSION,           .support_offsets = offsets,
                            .support = *support, .term = pair_term};
    sumopt_options options = sumopt_default_options();
    options.method = method;
    options.mode = mode;
    options.threads = 3;
    options.l2 = 1e-3;
    options.max_epochs = 3;
    record(!sumopt_minimize(&sum, &options, (double[DIMENSION]){0}, NULL, NULL));
}

static void run_user_sum(sumopt_mode mode)
{
    const sumopt_sum sum = {sizeof sum, 700, 2, .value = term_value, .gradient = term_gradient};
    sumopt_options options = sumopt_default_options();
    sumopt_report report = sumopt_default_report();
    double w[2] = {0};
    options.mode = mode;
    options.threads = 3;
    record(!sumopt_minimize(&sum, &options, w, &report, NULL) && report.threads == 3 &&
           fabs(w[0] - 3) < 0.05);
}

static void log_cosh(void *calls, int64_t count, const double *labels, const double *scores,
                     double *values, double *first, double *second)
{
    ++*(int *)calls; /* only one thread may */
    for (int64_t i = 0; i < count; i++) {
        values[i] = log(cosh(scores[i] - labels[i]));
        first[i] = tanh(scores[i] - labels[i]);
        second[i] = 1 - first[i] * first[i];
    }
}

static void run_own_loss(const sumopt_data *data, sumopt_mode mode)
{
    int calls = 0;
    sumopt_options options = sumopt_default_options();
    options.own_loss = &(sumopt_own_loss){sizeof(sumopt_own_loss), log_cosh, &calls};
    options.mode = mode;
    run(data, options);
    record(calls > 0);
}

static void say_nothing(const char *text)
{
}

/* Enough rows for a parallel conversion. */
static void run_liblinear(void)
{
    enum { COUNT = 30000 };
    static struct feature_node nodes[COUNT][3], *rows[COUNT];
    static double labels[COUNT];
    for (int i = 0; i < COUNT; i++) {
        labels[i] = i % 2;
        nodes[i][0] = (struct feature_node){1, i % 2 - 0.3 * (i % 5)};
        nodes[i][1] = (struct feature_node){2 + i % 9, 1};
        nodes[i][2].index = -1;
        rows[i] = nodes[i];
    }
    setenv("SUMOPT_NUM_THREADS", "3", 1);
    set_print_string_function(say_nothing);
    struct model *model = train(&(struct problem){COUNT, 10, labels, rows, -1},
                                &(struct parameter){.eps = 0.1, .C = 1, .regularize_bias = 1});
    record(model && predict(model, rows[5]) == 1 && predict(model, rows[4]) == 0);
    free_and_destroy_model(&model);
}

static void read_in_parallel(bool is_table)
{
    FILE *file = tmpfile();
    char path[64];
    for (int row = 0; row < 150000; row++)
        fprintf(file, is_table ? "%d,%d,\"w%d\"\n" : "%d 1:%d 7:%d\n", row % 2, row, row / 999);
    fflush(file);
    snprintf(path, sizeof path, "/dev/fd/%d", fileno(file));
    sumopt_source source = sumopt_default_source(path);
    sumopt_dataset *set;
    source.threads = 3;
    record(!sumopt_read(&source, &set, NULL) && sumopt_dataset_data(set)->rows == 150000);
    sumopt_dataset_free(set);
    fclose(file);
}

static void run_regression(void)
{
    struct panel_data p = panel_new(16000, 1000, 2, SUMOPT_LOSS_POISSON);
    const sumopt_design design = panel_design(&p);
    sumopt_options options = sumopt_default_options();
    options.loss = SUMOPT_LOSS_POISSON;
    sumopt_regression *fit;
    record(!sumopt_regress(&p.data, &options, &design, &fit, NULL) && is_solved(fit->status));
    sumopt_regression_free(fit);
    pool_clear(&p.pool);
}

int main(void)
{
    static struct workload w;
    fill(&w);
    pthread_t other; /* two callers at once */
    pthread_create(&other, NULL, run_methods, &w.dense);
    run_methods(&w.sparse);
    pthread_join(other, NULL);
    for (int i = 0; i < COUNT_OF(DISPATCH_CASES); i++)
        record(!stress_dispatch(DISPATCH_CASES[i]));
    run_least_squares(&w);
    run_labels(w.dense);
    run_structure(&w.sparse);
    run_folds(&w.sparse);
    run_side_by_side(w.dense);
    run_many_workers(w.sparse);
    run_zipf_rows();
    read_in_parallel(false);
    read_in_parallel(true);
    run_user_sum(SUMOPT_MODE_LOCKFREE);
    run_user_sum(SUMOPT_MODE_MINIBATCH);
    run_sparse_terms(SUMOPT_MODE_LOCKFREE, SUMOPT_METHOD_SAGA);
    run_sparse_terms(SUMOPT_MODE_MINIBATCH, SUMOPT_METHOD_SAGA);
    run_sparse_terms(SUMOPT_MODE_MINIBATCH, SUMOPT_METHOD_NEWTON);
    run_own_loss(&w.sparse, SUMOPT_MODE_LOCKFREE);
    run_own_loss(&w.dense, SUMOPT_MODE_MINIBATCH);
    run_crf(SUMOPT_MODE_LOCKFREE);
    run_crf(SUMOPT_MODE_MINIBATCH);
    run_liblinear();
    run_regression();

    setenv("HWLOC_SYNTHETIC", "package:2 numa:1 core:2 pu:1", 1);
    for (int i = 0; i < 6; i++) {
        sumopt_options options = sumopt_default_options();
        options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
        options.loss = ((sumopt_loss[]){SUMOPT_LOSS_HINGE, SUMOPT_LOSS_MULTINOMIAL,
                                        SUMOPT_LOSS_LOGISTIC})[i / 2];
        options.l1 = i < 4 ? 0 : 1e-3;
        run(&w.sparse, options);
    }
    /* On two data sets, four solvers take neither lockfree nor a synchronous batch, and three
     * methods only least squares. */
    record(atomic_load(&refused) == 2 * (4 * 3 + 3 * 4));
    printf("%d passed, %d failed\n", atomic_load(&passed), atomic_load(&failed));
    return atomic_load(&failed) > 0;
}
