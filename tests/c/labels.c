/* Many labels, each against the rest. */
#include <stdio.h>
#include <sys/resource.h>

#include "oracle.h"

enum { ROWS = 60, FEATURES = 8, LABELS = 37 };

/* Each label is a binary sample on the same rows. */
struct tagged {
    struct sample each[LABELS];
    sumopt_data data;
};

static struct tagged tagged_new(bool is_weighted)
{
    struct sample s = sample_new(ROWS, FEATURES, 0.5, 2, 1);
    if (is_weighted)
        sample_weigh(&s);
    struct tagged t = {.data = is_weighted ? s.dense : s.sparse};
    double *labels = KEEP(double, ROWS *LABELS);
    int64_t *offsets = KEEP(int64_t, ROWS + 1);
    uint64_t random = 1;
    for (int k = 0; k < LABELS; k++) {
        t.each[k] = s;
        t.each[k].y = KEEP(double, ROWS);
    }
    for (int64_t row = 0, count = 0; row < ROWS; offsets[++row] = count)
        for (int k = LABELS - 1; k >= 0; k--)
            if ((t.each[k].y[row] = 2 * s.x[row * FEATURES + k % FEATURES] + gaussian(&random) > 1))
                labels[count++] = 10 * k;
    t.data.labels = labels;
    t.data.label_offsets = offsets;
    return t;
}

/* The report must be that of the stored weights, and its gap must cover the oracle's optimum. */
static void assert_proved(const struct tagged *t, const sumopt_options *options, struct fit fit)
{
    double objective = 0, optimum = 0;
    cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED && fit.vectors == LABELS);
    for (int k = 0; k < LABELS; k++) {
        struct fit one = fit;
        cr_assert_eq(sumopt_model_create(options->loss, 2, (double[]){0, 1}, FEATURES,
                                         fit.w + (ptrdiff_t)k * FEATURES, fit.b + k, &one.model,
                                         NULL),
                     SUMOPT_OK);
        one = fit_of(one.model, fit.report);
        objective += objective_of(&t->each[k], options, &one);
        optimum += oracle_bounds(&t->each[k], options,
                                 (sumopt_penalty){fit.report.l1, fit.report.l2}, NULL)
                       .high;
    }
    assert_near(fit.report.objective, objective, 1e-12 * objective);
    cr_assert_leq(objective - optimum, fit.report.gap + 1e-13);
    cr_assert_leq(fit.report.gap, options->tol * objective);
}

Test(labels, every_label_reaches_its_optimum)
{
    const struct {
        sumopt_loss loss;
        double l1, l2, tol;
    } cases[] = {
        {SUMOPT_LOSS_LOGISTIC, 0, 0.02, 1e-6},
        {SUMOPT_LOSS_LOGISTIC, 0, 1e-5, 1e-6}, /* too slow for a panel */
        {SUMOPT_LOSS_LOGISTIC, 0, 1, 0.02},    /* pruned */
        {SUMOPT_LOSS_LOGISTIC, 0.02, 0, 1e-6},
        {SUMOPT_LOSS_SQUARED_HINGE, 0, 0.05, 1e-13}, /* beyond a panel's floats */
        {SUMOPT_LOSS_HINGE, 0, 0.05, 1e-4},
    };
    for (int i = 0; i < 2 * COUNT_OF(cases); i++) {
        if (!is_sampled())
            continue;
        const struct tagged t = tagged_new(i % 4 == 1 || i % 4 == 2);
        const int c = i / 2;
        const sumopt_options options =
            tight(cases[c].loss, cases[c].l1, cases[c].l2, i % 2, cases[c].tol);
        const struct fit fit = train(&t.data, options);
        assert_proved(&t, &options, fit);
        if (cases[c].tol > 0.01)
            cr_assert_lt(sumopt_model_nonzeros(fit.model, NULL, NULL, NULL), LABELS * FEATURES / 2);
    }
}

Test(labels, a_path_is_proved_at_every_point)
{
    const struct tagged t = tagged_new(false);
    const sumopt_penalty penalties[] = {{0, 1}, {0, 0.03}, {0, 1e-5}};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1, true, 1e-5);
    sumopt_model *models[3];
    sumopt_report reports[3] = {sumopt_default_report()};
    cr_assert_eq(sumopt_path(&t.data, &options, 3, penalties, models, reports, NULL), SUMOPT_OK);
    for (int point = 0; point < 3; point++) {
        options.l2 = penalties[point].l2;
        assert_proved(&t, &options, fit_of(models[point], reports[point]));
    }
}

Test(labels, bad_offsets_are_refused)
{
    struct tagged t = tagged_new(false);
    sumopt_model *model;
    sumopt_error error;
    ((int64_t *)t.data.label_offsets)[4] = 0;
    cr_assert_eq(sumopt_train(&t.data, NULL, &model, NULL, &error), SUMOPT_ERROR_DATA);
    assert_mentions(error.message, "row 3 (from 0): label_offsets");
}

/* A row has a feature of its own, which alone predicts its labels. The features are spread so that
 * a dense model would take 100 TB. */
Test(labels, a_hundred_thousand_take_little_memory)
{
    enum { MANY = 100000 / THINNING / THINNING, FEW = 20, EACH = MANY / FEW, SPREAD = 1 << 23 };
    double *labels = KEEP(double, MANY), values[FEW], best[FEW][3];
    int32_t indices[FEW];
    int64_t offsets[FEW + 1] = {0}, label_offsets[FEW + 1] = {0};
    for (int row = 0; row < FEW; row++) {
        values[row] = 10;
        indices[row] = row * SPREAD;
        offsets[row + 1] = row + 1;
        label_offsets[row + 1] = (int64_t)(row + 1) * EACH;
        for (int k = 0; k < EACH; k++)
            labels[row * EACH + k] = k * FEW + row;
    }
    const sumopt_data data = {
        sizeof data, FEW,     (int64_t)FEW * SPREAD, values,
        indices,     offsets, .labels = labels,      .label_offsets = label_offsets};
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED_HINGE, 0, 0.1, false, 1e-6);
    sumopt_model *model, *loaded;
    sumopt_report report = sumopt_default_report();
    cr_assert_eq(sumopt_train(&data, &options, &model, &report, NULL), SUMOPT_OK);
    /* Each weight minimizes (1 - 10 |w|)^2 / FEW + 0.05 w^2 alone. */
    const double w = 10 / (100 + 0.05 * FEW),
                 optimum = FEW * EACH * (square(1 - 10 * w) + 0.05 * FEW * w * w);
    cr_assert_eq(report.status, SUMOPT_STATUS_CONVERGED);
    assert_near(report.objective, optimum, 1e-6 * optimum);

    const char *path = scratch_path("model");
    cr_assert(!sumopt_model_save(model, path, NULL) && !sumopt_model_load(path, &loaded, NULL));
    remove(path);
    cr_assert_eq(sumopt_model_nonzeros(loaded, NULL, NULL, NULL), FEW * EACH * FEW);
    cr_assert_eq(sumopt_predict_top(loaded, &data, 3, *best, NULL, NULL), SUMOPT_OK);
    for (int at = 0; at < 3 * FEW; at++)
        cr_assert_eq((int)best[at / 3][at % 3] % FEW, at / 3);
    sumopt_model_free(model);
    sumopt_model_free(loaded);
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    cr_assert_lt(usage.ru_maxrss, 500000, "%ld KB", usage.ru_maxrss);
}

Test(labels, more_classes_than_a_multiclass_loss_takes, .disabled = THINNING > 1)
{
    enum { CLASSES = SUMOPT_MAX_CLASSES + 1 };
    double *labels = KEEP(double, CLASSES), *values = KEEP(double, CLASSES);
    for (int row = 0; row < CLASSES; row++) {
        labels[row] = CLASSES - row;
        values[row] = row % 2;
    }
    const sumopt_data data = {sizeof data, CLASSES, 1, values, .labels = labels};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1, true, 0.1);
    sumopt_model *model;
    sumopt_error error;
    const struct fit fit = train(&data, options);
    cr_assert(fit.vectors == CLASSES && sumopt_model_is_sparse(fit.model));
    /* The penalty leaves little but the intercept, whose loss is the entropy of one row in all. */
    const double entropy = log(CLASSES) - (CLASSES - 1) * log1p(-1.0 / CLASSES);
    assert_near(fit.report.objective, entropy, fit.report.gap + 1e-3);
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);

    options.loss = SUMOPT_LOSS_MULTINOMIAL;
    cr_assert_eq(sumopt_train(&data, &options, &model, NULL, &error), SUMOPT_ERROR_DATA);
    assert_mentions(error.message, "too many for classes under loss multinomial");
    for (int row = 0; row < CLASSES; row++)
        labels[row] *= 50;
    cr_assert_eq(sumopt_train(&data, NULL, &model, NULL, &error), SUMOPT_ERROR_DATA);
    assert_mentions(error.message, "for regression use loss squared");
}
