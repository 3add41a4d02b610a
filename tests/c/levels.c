/* Defaults on tables with many one-hot columns, more than any factor takes. */
#include "support.h"

enum { MAX_LENGTH = 8 };

struct table {
    sumopt_data data;
    double *values, *labels;
    int32_t *indices;
    int64_t *offsets;
};

static struct table table_new(int64_t rows, int64_t columns)
{
    struct table t = {.values = KEEP(double, rows *MAX_LENGTH),
                      .labels = KEEP(double, rows),
                      .indices = KEEP(int32_t, rows * MAX_LENGTH),
                      .offsets = KEEP(int64_t, rows + 1)};
    t.data = (sumopt_data){sizeof t.data, rows,      columns,           t.values,
                           t.indices,     t.offsets, .labels = t.labels};
    return t;
}

static void set_row(const struct table *t, int64_t i, int length, const int32_t *columns,
                    const double *values)
{
    memcpy(t->indices + t->offsets[i], columns, (size_t)length * sizeof *columns);
    copy_doubles(t->values + t->offsets[i], values, length);
    t->offsets[i + 1] = t->offsets[i] + length;
}

static int32_t level(uint64_t *random, int levels)
{
    return (int32_t)(random_unit(random) * levels);
}

/* Counts of every size, a name for each row, and levels. */
Test(levels, huge_columns_beside_thousands_of_indicators, .disabled = THINNING > 1)
{
    enum { ROWS = 3000, LENGTH = 5, LEVELS = 1500 };
    const struct table t = table_new(ROWS, 3 + LEVELS + ROWS);
    uint64_t random = 1;
    for (int32_t i = 0; i < ROWS; i++) {
        const int32_t columns[LENGTH] = {0, 1, 2, 3 + level(&random, LEVELS), 3 + LEVELS + i};
        const double row[LENGTH] = {1e19 * random_unit(&random), 1e6 * exp(gaussian(&random)),
                                    2e7 + (double)i, 1, 1};
        set_row(&t, i, LENGTH, columns, row);
        t.labels[i] = 1 + (row[1] > 1e6) + (gaussian(&random) > 0); /* gamma takes no 0 */
    }
    EACH_LOSS (loss)
        for (int is_l1 = 0; is_l1 < 2; is_l1++) {
            const sumopt_report r =
                train(&t.data, tight(loss, 1e-3 * is_l1, is_l1 ? 0 : 1.0 / ROWS, true, 1e-4))
                    .report;
            cr_expect_eq(r.status, SUMOPT_STATUS_CONVERGED, "loss %d, l1 %d", loss, is_l1);
        }
}

/* Names within regions, under a penalty that is tiny against the targets. Coordinate descent crawls
 * there, and must not spend all the epochs in its first few steps. */
Test(levels, a_lasso_on_nested_levels_leaves_coordinate_descent, .disabled = THINNING > 1)
{
    enum { ROWS = 24000, LENGTH = 3, REGIONS = 50, NAMES = 6000 };
    const struct table t = table_new(ROWS, 1 + REGIONS + NAMES);
    uint64_t random = 1;
    for (int32_t i = 0; i < ROWS; i++) {
        const int32_t name = i % NAMES;
        const int32_t columns[LENGTH] = {0, 1 + name % REGIONS, 1 + REGIONS + name};
        set_row(&t, i, LENGTH, columns, (double[]){1e4 * exp(gaussian(&random)), 1, 1});
        t.labels[i] =
            1e4 * gaussian(&random) + (i < NAMES ? 1e5 * gaussian(&random) : t.labels[name]);
    }
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0.01, 0, true, 1e-4);
    options.max_epochs = 3000;
    cr_assert_eq(train(&t.data, options).report.status, SUMOPT_STATUS_CONVERGED);
}

/* Orders within times of day. If both are eliminated, conjugate gradients have nothing left to do.
 */
static struct table orders(int classes)
{
    enum { ROWS = 6000, LENGTH = 3, TIMES = 1000, ORDERS = 2 * TIMES };
    const struct table t = table_new(ROWS, 1 + TIMES + ORDERS);
    uint64_t random = 1;
    for (int32_t i = 0; i < ROWS; i++) {
        const int32_t order = level(&random, ORDERS);
        const int32_t columns[LENGTH] = {0, 1 + order / 2, 1 + TIMES + order};
        set_row(&t, i, LENGTH, columns, (double[]){100 * random_unit(&random), 1, 1});
        t.labels[i] = (order + level(&random, 2)) % classes;
    }
    return t;
}

Test(levels, nested_levels_are_eliminated_together)
{
    enum { PASSES_PER_STEP = 14, STEPS = 25 };
    for (int classes = 2; classes <= (THINNING > 1 ? 2 : 3); classes++) {
        const struct table t = orders(classes);
        sumopt_options options = tight(classes > 2 ? SUMOPT_LOSS_CRAMMER_SINGER : SUMOPT_LOSS_HINGE,
                                       0, 1e-6, true, 1e-6);
        options.method = SUMOPT_METHOD_INTERIOR_POINT;
        options.mode = SUMOPT_MODE_MINIBATCH;
        options.threads = classes;
        const sumopt_report r = train(&t.data, options).report;
        cr_expect_eq(r.status, SUMOPT_STATUS_CONVERGED);
        cr_expect_leq(r.epochs, PASSES_PER_STEP * STEPS, "%g epochs", r.epochs);
    }
}

Test(levels, an_elastic_net_on_thousands_of_rows_and_columns)
{
    const struct table t = orders(2);
    const sumopt_report r =
        train(&t.data, tight(SUMOPT_LOSS_LOGISTIC, 2e-4, 1e-4, true, 1e-4)).report;
    cr_assert(r.status == SUMOPT_STATUS_CONVERGED && r.objective < log(2));
}
