/* Paths, cross-validation and metrics. */
#include "support.h"

enum { POINTS = 8, FOLDS = 4 };

static void check_path(const struct sample *s, sumopt_options options, double ratio)
{
    sumopt_penalty penalties[POINTS];
    sumopt_model *models[POINTS];
    sumopt_report reports[POINTS] = {sumopt_default_report()};
    cr_assert_eq(sumopt_penalty_grid(&s->sparse, &options, POINTS, ratio, penalties, NULL),
                 SUMOPT_OK);
    cr_assert_eq(sumopt_path(&s->sparse, &options, POINTS, penalties, models, reports, NULL),
                 SUMOPT_OK);
    if (options.l1 > 0) {
        double first;
        const int64_t feature = sumopt_model_next_nonzero(models[0], 0);
        sumopt_model_coef(models[0], 0, max64(0, feature), 1, &first);
        cr_assert(fabs(first) < 1e-4 && sumopt_model_next_nonzero(models[1], 0) >= 0,
                  "the path starts where the first weight does");
    }
    for (int point = 0; point < POINTS; point++) {
        options.l1 = penalties[point].l1;
        options.l2 = penalties[point].l2;
        cr_assert_eq(reports[point].status, SUMOPT_STATUS_CONVERGED, "method %d, l1 %g: gap %g",
                     options.method, options.l1, reports[point].gap);
        assert_near(reports[point].objective, solve(s, &s->sparse, options).report.objective,
                    2e-8 * reports[point].objective);
        sumopt_model_free(models[point]);
    }
}

Test(selection, a_path_equals_cold_runs)
{
    const struct sample s = sample_new(300, 20, 0.3, 3, 1), wide = sample_new(100, 400, 0.05, 2, 2);
    static const sumopt_method methods[] = {SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SDCA,
                                            SUMOPT_METHOD_SAGA, SUMOPT_METHOD_SVRG};
    for (int i = 0; i < 2 * COUNT_OF(methods); i++) {
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, i % 2, SUMOPT_DEFAULT_L2, true, 1e-8);
        options.method = methods[i / 2];
        options.outer =
            options.method == SUMOPT_METHOD_SDCA ? SUMOPT_OUTER_CATALYST : SUMOPT_OUTER_DEFAULT;
        check_path(&s, options, 0.02);
        /* Wide data is separable, so a weak l1 leaves a curvature too small for a method without
         * acceleration. */
        check_path(&wide, options, i >= 4 && options.l1 > 0 ? 0.3 : 0.02);
    }
}

Test(selection, a_path_keeps_its_sampled_hessian, .disabled = THINNING > 1)
{
    const struct sample s = sample_new(3000, 100, 1, 2, 3);
    check_path(&s, tight(SUMOPT_LOSS_LOGISTIC, 1, 0, true, 1e-8), 0.02);
}

/* Two points with no weight at all, one without L1, and then L1 again. */
Test(selection, a_working_set_follows_any_path)
{
    const sumopt_penalty penalties[] = {{9, 0}, {8, 0}, {4e-3, 0}, {0, 1e-3}, {3e-3, 1e-4}, {9, 0}};
    const struct sample s = sample_new(100, 400, 0.05, 2, 2);
    for (int intercept = 0; intercept < 2; intercept++) {
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, intercept, 1e-8);
        sumopt_model *models[COUNT_OF(penalties)];
        sumopt_report reports[COUNT_OF(penalties)] = {sumopt_default_report()};
        cr_assert_eq(
            sumopt_path(&s.sparse, &options, COUNT_OF(penalties), penalties, models, reports, NULL),
            SUMOPT_OK);
        for (int point = 0; point < COUNT_OF(penalties); point++) {
            options.l1 = penalties[point].l1;
            options.l2 = penalties[point].l2;
            cr_assert_eq(reports[point].status, SUMOPT_STATUS_CONVERGED, "point %d", point);
            assert_near(reports[point].objective, solve(&s, &s.sparse, options).report.objective,
                        2e-8);
            sumopt_model_free(models[point]);
        }
        options.l1 = 1e-3;
        options.max_epochs = 3;
        cr_assert_eq(train(&s.sparse, options).report.epochs, 3);
    }
}

static int stop_at_third_point(void *context, const sumopt_progress *progress)
{
    *(int *)context = progress->problem;
    return progress->problem == 2;
}

Test(selection, a_halt_ends_the_path_and_leaves_folds_unscored)
{
    const struct sample s = sample_new(300, 20, 0.3, 2, 1);
    const sumopt_penalty penalties[] = {{1e-2, 0}, {5e-3, 0}, {2e-3, 0}, {1e-3, 1e-3}};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 1e-3, false, 1e-8);
    sumopt_model *models[4];
    sumopt_report reports[4] = {sumopt_default_report()};
    int last_heard = 0;
    options.progress = stop_at_third_point;
    options.context = &last_heard;
    cr_assert_eq(sumopt_path(&s.sparse, &options, 4, penalties, models, reports, NULL), SUMOPT_OK);
    cr_assert_eq(last_heard, 2);
    cr_assert_eq(reports[3].status, SUMOPT_STATUS_INTERRUPTED);
    const struct fit last = {reports[3], models[3], 1, KEEP(double, 20), &(double){0}};
    sumopt_model_coef(models[3], 0, 0, 20, last.w);
    assert_near(reports[3].objective, objective_of(&s, &options, &last), 1e-13);
    for (int point = 0; point < 4; point++)
        sumopt_model_free(models[point]);

    sumopt_metrics metrics[4 * 2] = {sumopt_default_metrics()};
    sumopt_status status;
    options.progress = NULL;
    options.max_seconds = 1e-9;
    cr_assert_eq(
        sumopt_cross_validate(&s.sparse, &options, 4, penalties, 2, metrics, &status, NULL),
        SUMOPT_OK);
    cr_assert_eq(status, SUMOPT_STATUS_MAX_SECONDS);
    cr_assert(isnan(metrics[0].log_loss) && isnan(metrics[7].log_loss));
}

Test(selection, the_method_may_change_along_a_path)
{
    const struct sample s = sample_new(100, 6, 1, 2, 1);
    for (sumopt_loss loss = SUMOPT_LOSS_HINGE; loss <= SUMOPT_LOSS_SQUARED_HINGE; loss++) {
        sumopt_options options = tight(loss, 1e-2, 0, true, 1e-4);
        sumopt_model *models[2];
        sumopt_report reports[2] = {sumopt_default_report()};
        options.outer = SUMOPT_OUTER_NONE;
        options.mode = SUMOPT_MODE_SERIAL;
        cr_assert_eq(sumopt_path(&s.dense, &options, 2, (sumopt_penalty[]){{0, 1e-2}, {1e-2, 0}},
                                 models, reports, NULL),
                     SUMOPT_OK);
        assert_near(reports[1].objective, solve(&s, &s.dense, options).report.objective, 1e-4);
        sumopt_model_free(models[0]);
        sumopt_model_free(models[1]);
    }
}

/* With as many folds as rows, the result does not depend on how they are drawn. */
Test(selection, leave_one_out_equals_training_without_each_row)
{
    enum { N = 12 };
    struct sample s = sample_new(N, 3, 1, 0, 3);
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0.05, true, 1e-13);
    sumopt_metrics metrics[N] = {sumopt_default_metrics()};
    sumopt_status status;
    cr_assert_eq(sumopt_cross_validate(&s.dense, &options, 1, &(sumopt_penalty){0, 0.05}, N,
                                       metrics, &status, NULL),
                 SUMOPT_OK);
    cr_assert_eq(status, SUMOPT_STATUS_CONVERGED);
    double difference = 0, weights[N], predictions[N];
    s.dense.weights = weights;
    for (int i = 0; i < N; i++) {
        for (int other = 0; other < N; other++)
            weights[other] = other != i;
        sumopt_predict(train(&s.dense, options).model, &s.dense, SUMOPT_OUTPUT_LABELS, predictions,
                       NULL);
        difference += square(metrics[i].rmse) - square(predictions[i] - s.y[i]);
    }
    assert_near(difference, 0, 1e-7);
}

Test(selection, folds_are_stratified_and_seeded)
{
    struct sample s = sample_new(80, 3, 1, 2, 4);
    for (int i = 0; i < 80; i++)
        s.y[i] = i < 8;
    sumopt_options options = sumopt_default_options();
    const sumopt_penalty penalties[] = {{0, 1e6}, {0, 0.01}};
    sumopt_metrics runs[3][2 * FOLDS];
    sumopt_status status;
    for (int run = 0; run < 3; run++) {
        runs[run][0] = sumopt_default_metrics();
        options.seed = run == 2;
        cr_assert_eq(sumopt_cross_validate(&s.sparse, &options, 2, penalties, FOLDS, runs[run],
                                           &status, NULL),
                     SUMOPT_OK);
    }
    for (int fold = 0; fold < FOLDS; fold++) {
        cr_assert_eq(runs[0][fold].rows, 20);
        assert_near(runs[0][fold].accuracy, 0.9, 1e-12); /* the majority class, in every fold */
    }
    cr_assert_eq(runs[0][FOLDS].log_loss, runs[1][FOLDS].log_loss);
    cr_assert_neq(runs[0][FOLDS].log_loss, runs[2][FOLDS].log_loss);
    cr_assert_eq(
        sumopt_cross_validate(&s.sparse, &options, 1, penalties, 81, runs[0], &status, NULL),
        SUMOPT_ERROR_OPTION);
}

/* Each fold trains on the past and tests the next rows, as for a time series. */
Test(selection, the_callers_folds_count_by_their_weight)
{
    enum { N = 60, STEP = 20, SPLITS = 2 };
    struct sample s = sample_new(N, 3, 1, REAL_LABELS, 3);
    sample_weigh(&s);
    uint8_t uses[SPLITS][N];
    for (int fold = 0; fold < SPLITS; fold++)
        for (int i = 0; i < N; i++)
            uses[fold][i] = i / STEP <= fold       ? SUMOPT_USE_TRAIN
                            : i / STEP == fold + 1 ? SUMOPT_USE_TEST
                                                   : SUMOPT_USE_NONE;
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0.01, true, 1e-13);
    sumopt_search search = sumopt_default_search();
    search.penalties = (sumopt_penalty[]){{0, 100}, {0, 0.01}};
    search.points = 2;
    search.folds = SPLITS;
    search.uses = uses[0];
    sumopt_selection *selection;
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_OK);
    cr_assert(selection->points == 2 && selection->best == 1);
    cr_assert_eq(selection->metric, SUMOPT_METRIC_RMSE);

    double sum = 0, total = 0, predictions[N];
    for (int fold = 0; fold < SPLITS; fold++) {
        sumopt_data past = s.dense;
        past.rows = STEP * (int64_t)(fold + 1);
        sumopt_predict(train(&past, options).model, &s.dense, SUMOPT_OUTPUT_LABELS, predictions,
                       NULL);
        double squares = 0, weight = 0;
        for (int64_t i = past.rows; i < past.rows + STEP; i++) {
            squares += s.weights[i] * square(predictions[i] - s.y[i]);
            weight += s.weights[i];
        }
        assert_near(selection->fold_scores[SPLITS + fold], sqrt(squares / weight), 1e-6);
        sum += weight * sqrt(squares / weight);
        total += weight;
    }
    assert_near(selection->scores[1], sum / total, 1e-6);
    sumopt_selection_free(selection);

    uses[1][0] = SUMOPT_USE_NONE + 1;
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_ERROR_OPTION);
    memset(uses[1], SUMOPT_USE_TRAIN, N);
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_ERROR_OPTION);
    cr_assert_null(selection);
}

Test(selection, a_search_needs_no_options_and_checks_them)
{
    const struct sample s = sample_new(100, 3, 1, 2, 4);
    sumopt_selection *selection;
    cr_assert_eq(sumopt_select(&s.sparse, NULL, NULL, &selection, NULL), SUMOPT_OK);
    cr_assert(selection->best > 0 && selection->best < selection->points - 1);
    cr_assert(selection->folds == 5 && selection->metric == SUMOPT_METRIC_LOG_LOSS);
    sumopt_selection_free(selection);

    sumopt_options options = sumopt_default_options();
    options.max_seconds = 1e-9;
    cr_assert_eq(sumopt_select(&s.sparse, &options, NULL, &selection, NULL), SUMOPT_OK);
    cr_assert_eq(selection->status, SUMOPT_STATUS_MAX_SECONDS);
    sumopt_selection_free(selection);

    options.scale = SUMOPT_SCALE_ALL + 1;
    cr_assert_eq(sumopt_select(&s.sparse, &options, NULL, &selection, NULL), SUMOPT_ERROR_OPTION);
    options.scale = SUMOPT_SCALE_NUMBERS;
    options.standardize = 1;
    cr_assert_eq(sumopt_select(&s.sparse, &options, NULL, &selection, NULL), SUMOPT_ERROR_OPTION);
}

/* Tall least squares trains on condensed rows, and a named method on the caller's. */
Test(selection, listed_folds_give_each_path_its_target_and_models)
{
    enum {
        N = 900,
        D = 5,
        SPLITS = 3,
        LENGTH = 2,
        TRIALS = 2 * LENGTH * SPLITS,
        PART = N / SPLITS
    };
    struct sample s = sample_new(N, D, 1, REAL_LABELS, 3);
    sample_weigh(&s);
    double *y = KEEP(double, 2L * N), *weights = KEEP(double, N);
    int64_t *rows = KEEP(int64_t, 2L * N);
    for (int i = 0; i < 2 * N; i++) {
        rows[i] = i % N;
        y[i] = i < N ? s.y[i] : square(s.y[i - N]);
    }
    sumopt_split splits[SPLITS];
    for (int64_t fold = 0; fold < SPLITS; fold++)
        splits[fold] = (sumopt_split){rows + (fold + 1) * PART, rows + fold * PART, N - PART, PART};
    sumopt_model *models[TRIALS];
    sumopt_report reports[TRIALS] = {sumopt_default_report()};
    sumopt_metrics metrics[TRIALS] = {sumopt_default_metrics()};
    sumopt_search search = {sizeof search,
                            .points = 2 * LENGTH,
                            .penalties = (sumopt_penalty[]){{90, 0}, {9, 0}, {30, 30}, {0, 3}},
                            .folds = SPLITS,
                            .splits = splits,
                            .paths = 2,
                            .target_per_path = 1,
                            .summed = 1,
                            .models = models,
                            .reports = reports,
                            .metrics = metrics};
    sumopt_selection *selection;
    s.dense.labels = y;
    for (int variant = 0; variant < 4; variant++) {
        sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, variant > 0, 1e-12);
        options.standardize = variant == 2;
        options.method = variant == 3 ? SUMOPT_METHOD_NEWTON : SUMOPT_METHOD_AUTO;
        cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_OK);
        for (int at = 0; at < TRIALS; at++) {
            sumopt_data own = s.dense;
            own.weights = weights;
            own.labels = y + (at < TRIALS / 2 ? 0 : N);
            double total = 0, tested = 0, squares = 0, predictions[N];
            for (int i = 0; i < N; i++)
                total += weights[i] = i / PART == at % SPLITS ? 0 : s.weights[i];
            options.l1 = search.penalties[at / SPLITS].l1 / total;
            options.l2 = search.penalties[at / SPLITS].l2 / total;
            const struct fit alone = train(&own, options);
            assert_near(reports[at].objective, alone.report.objective, 1e-9);
            sumopt_predict(models[at], &own, SUMOPT_OUTPUT_LABELS, predictions, NULL);
            for (int i = 0; i < N; i++) {
                tested += s.weights[i] - weights[i];
                squares += (s.weights[i] - weights[i]) * square(predictions[i] - own.labels[i]);
            }
            assert_near(metrics[at].rmse, sqrt(squares / tested), 1e-12);
            cr_assert_eq(selection->fold_scores[at], metrics[at].rmse);
            assert_near(*sumopt_model_intercepts(models[at]), *sumopt_model_intercepts(alone.model),
                        1e-5);
            sumopt_model_free(models[at]);
        }
        sumopt_selection_free(selection);
    }

    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4);
    rows[0] = N;
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_ERROR_OPTION);
    cr_assert_null(models[0]);
    rows[0] = 0;
    search.points--;
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_ERROR_OPTION);
    search.points++;
    search.penalties = NULL;
    cr_assert_eq(sumopt_select(&s.dense, &options, &search, &selection, NULL), SUMOPT_ERROR_OPTION);
}

static void check_leaving_out(struct sample s, sumopt_options options, bool is_sparse)
{
    enum { COUNT = 2 };
    const double l2[COUNT] = {0.3, 1e-3};
    sample_weigh(&s);
    sumopt_data data = is_sparse ? s.sparse : s.dense;
    const int64_t n = data.rows;
    double *residuals = KEEP(double, n *COUNT), *predictions = KEEP(double, n), total = 0;
    sumopt_model *models[COUNT];
    s.weights[1] = 0;
    cr_assert_eq(sumopt_leave_one_out(&data, &options, 1, COUNT, l2, residuals, models, NULL),
                 SUMOPT_OK);
    for (int64_t i = 0; i < n; i++)
        total += s.weights[i];
    for (int k = 0; k < COUNT; k++) {
        for (int64_t i = 0; i < n; i += 1 + i / 2) {
            const double weight = s.weights[i];
            s.weights[i] = 0;
            options.l2 = l2[k] * total / (total - weight);
            sumopt_predict(train(&data, options).model, &data, SUMOPT_OUTPUT_LABELS, predictions,
                           NULL);
            assert_near(residuals[i * COUNT + k], s.y[i] - predictions[i], 1e-5);
            s.weights[i] = weight;
        }
        sumopt_predict(models[k], &data, SUMOPT_OUTPUT_LABELS, predictions, NULL);
        assert_near(residuals[COUNT + k], s.y[1] - predictions[1], 1e-10); /* it has no weight */
        sumopt_model_free(models[k]);
    }
}

Test(selection, ridge_leaves_one_out_without_refitting)
{
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-13);
    for (int variant = 0; variant < 12; variant++) {
        options.isa = SUMOPT_ISA_PORTABLE + variant % 3;
        options.intercept = variant % 2;
        check_leaving_out(sample_new(61, 19, 0.5, REAL_LABELS, 1), options, variant >= 6);
        check_leaving_out(sample_new(19, 61, 0.5, REAL_LABELS, 2), options, variant >= 6);
    }

    const struct sample s = sample_new(9, 2, 1, REAL_LABELS, 1);
    double residuals[9], l2 = 0;
    sumopt_model *model;
    cr_assert_eq(sumopt_leave_one_out(&s.dense, &options, 1, 1, &l2, residuals, NULL, NULL),
                 SUMOPT_ERROR_OPTION);
    l2 = 1;
    options.max_seconds = 1e-9;
    cr_assert_eq(sumopt_leave_one_out(&s.dense, &options, 1, 1, &l2, residuals, &model, NULL),
                 SUMOPT_OK);
    cr_assert(isnan(residuals[8]) && !model);
    options.lower = -1;
    cr_assert_eq(sumopt_leave_one_out(&s.dense, &options, 1, 1, &l2, residuals, NULL, NULL),
                 SUMOPT_ERROR_OPTION);
}

/* The second column is twice the first, and the third is constant. */
Test(selection, the_least_norm_keeps_the_scores)
{
    double x[] = {1, 2, 5, 3, 6, 5, -2, -4, 5, 0, 0, 5, 7, 14, 5}, y[5] = {0}, w[3];
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4);
    for (int rows = 2; rows <= 5; rows++) {
        const struct sample s = sample_from(rows, 3, x, y);
        sumopt_model *model;
        cr_assert_eq(sumopt_model_create(SUMOPT_LOSS_SQUARED, 0, NULL, 3, (double[]){5, 0, 1}, NULL,
                                         &model, NULL),
                     SUMOPT_OK);
        cr_assert_eq(sumopt_least_norm(&s.dense, &options, 1, &model, NULL), SUMOPT_OK);
        sumopt_model_coef(model, 0, 0, 3, w);
        assert_near(fabs(w[0] - 1) + fabs(w[1] - 2) + fabs(w[2]), 0, 1e-10);
        assert_near(*sumopt_model_intercepts(model), 5, 1e-10);
        const struct sample other = sample_from(rows, 2, x, y);
        cr_assert_eq(sumopt_least_norm(&other.dense, &options, 1, &model, NULL),
                     SUMOPT_ERROR_OPTION);
        sumopt_model_free(model);
    }
}

/* Of the model  score = x. */
static sumopt_metrics measure(sumopt_loss loss, const sumopt_data *data)
{
    sumopt_model *model;
    sumopt_meter *meter;
    sumopt_metrics metrics = sumopt_default_metrics();
    cr_assert_eq(sumopt_model_create(loss, classes_for(loss), (double[]){0, 1}, 1, (double[]){1},
                                     NULL, &model, NULL),
                 SUMOPT_OK);
    cr_assert_eq(sumopt_meter_create(model, &meter, NULL), SUMOPT_OK);
    cr_assert_eq(sumopt_meter_add(meter, data, NULL), SUMOPT_OK);
    sumopt_meter_read(meter, &metrics);
    sumopt_meter_free(meter);
    sumopt_model_free(model);
    return metrics;
}

Test(selection, metrics)
{
    const struct sample s = sample_from(4, 1, (double[]){-1, 1, 1, 2}, (double[]){0, 0, 1, 1});
    sumopt_metrics m = measure(SUMOPT_LOSS_LOGISTIC, &s.dense);
    assert_near(m.accuracy, 0.75, 1e-15);
    assert_near(m.auc, 3.5 / 4, 1e-15);
    assert_near(m.log_loss, (2 * log1p(exp(-1)) + log1p(exp(1)) + log1p(exp(-2))) / 4, 1e-15);
    cr_assert(isnan(m.rmse) && isnan(measure(SUMOPT_LOSS_HINGE, &s.dense).log_loss));
    m = measure(SUMOPT_LOSS_SQUARED, &s.dense);
    assert_near(m.rmse, sqrt(0.75), 1e-15);
    assert_near(m.r2, -2, 1e-14);
    const struct sample wrong = sample_from(2, 1, (double[]){-1e4, 1}, (double[]){1, 7});
    assert_near(measure(SUMOPT_LOSS_LOGISTIC, &wrong.dense).log_loss, 52 * log(2), 1e-12);
}

Test(selection, auc_beyond_what_the_meter_stores)
{
    enum { N = 1500000 };
    double *x = KEEP(double, N), *y = KEEP(double, N), negatives = 0, wins = 0;
    int32_t *rows = KEEP(int32_t, N);
    permute((struct range){0, N}, N, 5, rows);
    uint64_t random = 1;
    for (int64_t rank = 0; rank < N; rank++) {
        const int64_t row = rows[rank];
        x[row] = (double)rank / N;
        y[row] = random_unit(&random) < x[row];
        negatives += 1 - y[row];
        wins += y[row] * negatives;
    }
    const sumopt_data data = {sizeof data, N, 1, x, .labels = y};
    assert_near(measure(SUMOPT_LOSS_HINGE, &data).auc, wins / (negatives * (N - negatives)), 1e-5);
}
