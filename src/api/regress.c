/* sumopt_regress: checks the input, fits until nothing more is separated, and reports. */
#include <inttypes.h>

#include "api/options.h"
#include "api/ranks.h"
#include "api/task.h"
#include "inference/fit.h"
#include "inference/student.h"
#include "matrix/check.h"

struct owned_regression {
    sumopt_regression regression;
    struct pool pool; /* owns this too */
};

struct regression {
    sumopt_data data;
    sumopt_options options;
    sumopt_design design;
    struct stop stop;
    struct workers workers;
    struct sample sample;
    struct fit fit;
    struct pool pool; /* goes to the result */
    sumopt_regression result;
};

/* ---- The input ---- */

static sumopt_code check_options(const sumopt_options *o, sumopt_error *error)
{
    const struct loss *loss = loss_find((int)o->loss);
    if (o->own_loss ||
        !(loss->is_quadratic || loss->has_log_link || o->loss == SUMOPT_LOSS_LOGISTIC))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "standard errors need the loss squared, logistic, poisson, gamma, tweedie or "
                    "negative-binomial");
    if (o->l1 > 0 || o->l2 > 0 || o->C > 0 || o->l1_ratio > 0 || o->groups || isfinite(o->lower) ||
        isfinite(o->upper) || options_need_column_bounds(o) || o->balance_classes ||
        o->class_weight_count)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a regression with standard errors takes no penalty, bounds or class weights");
    if (o->method || o->mode)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a regression with standard errors takes no method or mode");
    return SUMOPT_OK;
}

static sumopt_code settle_design(sumopt_design *d, int64_t rows, sumopt_error *error)
{
    if (d->absorbed_count < 0 || d->absorbed_count > (d->absorbed ? SUMOPT_MAX_ABSORBED : 0) ||
        d->cluster_count < 0 || d->cluster_count > (d->clusters ? 2 : 0))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "at most %d columns can be absorbed, and 2 can give clusters",
                    SUMOPT_MAX_ABSORBED);
    if (!(d->confidence > 0 && d->confidence < 1))
        return FAIL(error, SUMOPT_ERROR_OPTION, "confidence must be between 0 and 1, not %g",
                    d->confidence);
    if (!d->errors)
        d->errors = d->cluster_count ? SUMOPT_ERRORS_CLUSTERED : SUMOPT_ERRORS_CLASSICAL;
    if ((unsigned)d->errors > SUMOPT_ERRORS_CLUSTERED ||
        (d->errors == SUMOPT_ERRORS_CLUSTERED) != !!d->cluster_count)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "errors are clustered with clusters, and classical or robust without");
    int64_t levels = 0;
    for (int key = 0; key < d->absorbed_count; key++) {
        TRY(key_check(&d->absorbed[key], rows, error));
        levels += d->absorbed[key].count;
    }
    for (int key = 0; key < d->cluster_count; key++)
        TRY(key_check(&d->clusters[key], rows, error));
    return levels < INT32_MAX
               ? SUMOPT_OK
               : FAIL(error, SUMOPT_ERROR_DATA, "more than 2^31 levels are absorbed");
}

/* Leaves the rows from its first faulty one to the end of the data. */
static void check_rows(const void *context, struct range rows, double *totals)
{
    const struct sample *s = context;
    for (int64_t i = rows.first; i < rows.end && *totals == 0; i++) {
        if (fault_of_row(s->data, s->loss, 1, i) || data_check_row(&s->rows, i, NULL))
            *totals = (double)(s->rows.count - i);
        if (s->data->weights && s->data->weights[i] == 0)
            s->row_fates[i] = SUMOPT_FATE_EMPTY;
    }
}

/* Of two classes, the later is +1. */
static sumopt_code find_classes(struct sample *s, sumopt_error *error)
{
    const double *labels = s->data->labels;
    struct interval range = {HUGE_VAL, -HUGE_VAL};
    for (int64_t i = 0; i < s->rows.count; i++)
        if (!s->row_fates[i])
            range = (struct interval){dmin(range.low, labels[i]), dmax(range.high, labels[i])};
    bool is_binary = range.low < range.high;
    for (int64_t i = 0; i < s->rows.count; i++)
        is_binary &= s->row_fates[i] || labels[i] == range.low || labels[i] == range.high;
    s->positive = range.high;
    return is_binary ? SUMOPT_OK
                     : FAIL(error, SUMOPT_ERROR_DATA,
                            "a logistic regression with standard errors needs exactly two classes");
}

static sumopt_code open_sample(struct regression *r, sumopt_error *error)
{
    const sumopt_data *data = &r->data;
    struct sample *s = &r->sample;
    *s = (struct sample){
        .workers = &r->workers,
        .data = data,
        .loss = loss_for_isa((int)r->options.loss, r->workers.isa),
        .parameters = {.outputs = 1, .constant = loss_parameter(&r->options, r->options.loss)},
        .has_intercept = r->options.intercept && !r->design.absorbed_count,
        .key_count = r->design.absorbed_count,
        .keys = r->design.absorbed,
        .row_fates = POOL_NEW(&r->pool, uint8_t, data->rows),
        .feature_fates = POOL_NEW(&r->pool, uint8_t, data->features),
    };
    for (int key = 0; key < s->key_count; key++)
        r->result.level_fates[key] = s->level_fates[key] =
            POOL_NEW(&r->pool, uint8_t, s->keys[key].count);
    if (r->pool.failed)
        return out_of_memory(error);
    TRY(data_rows(data, &r->workers.pool, &s->rows, error));
    const double left =
        parallel_for(&r->workers, data->rows, 10 + rows_mean_length(&s->rows), check_rows, s)
            .max[0];
    if (left > 0) {
        const int64_t row = data->rows - (int64_t)left;
        TRY(data_check_row(&s->rows, row, error));
        return FAIL(error, SUMOPT_ERROR_DATA, "row %" PRId64 " (from 0): %s", row,
                    fault_of_row(data, s->loss, 1, row));
    }
    if (!s->loss->classifies && sumopt_schema_label(data->schema, 0))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the labels are words, such as '%.60s': two classes take the loss logistic",
                    sumopt_schema_label(data->schema, 0));
    return s->loss->classifies ? find_classes(s, error) : SUMOPT_OK;
}

static sumopt_code open_regression(struct regression *r, const sumopt_data *data,
                                   const sumopt_options *options, const sumopt_design *design,
                                   sumopt_error *error)
{
    TRY(ranks_refuse(options, "sumopt_regress", error));
    TRY(data_import(&r->data, data, error));
    TRY(options_import(&r->options, options, NULL, error));
    r->options.loss = options ? r->options.loss : SUMOPT_LOSS_SQUARED;
    TRY(check_options(&r->options, error));
    data = &r->data;
    if (!data->rows || !data->labels || data->label_offsets)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data needs rows, with one label each");
    if (data->features > SUMOPT_MAX_REGRESSORS)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%" PRId64 " features: the limit for standard errors is %d; absorb the columns "
                    "that have many levels",
                    data->features, SUMOPT_MAX_REGRESSORS);
    r->design = sumopt_default_design();
    if (design)
        TRY(import_struct(&r->design, design, SIZE_THROUGH(sumopt_design, confidence), "design",
                          error));
    TRY(settle_design(&r->design, data->rows, error));
    stop_init(&r->stop, &r->options);
    const double work = (double)data->rows * (double)(GRAM_PADDING + data->features);
    return workers_open(&r->workers, &r->options, &r->stop, workers_for_work(work))
               ? open_sample(r, error)
               : out_of_memory(error);
}

/* ---- The fit ---- */

static sumopt_code refuse_empty(const struct sample *s, sumopt_error *error)
{
    const size_t rows = (size_t)s->rows.count;
    return FAIL(error, SUMOPT_ERROR_DATA, "no row is left to estimate from: %s",
                memchr(s->row_fates, SUMOPT_FATE_SEPARATED, rows)
                    ? "the labels are separated, so no finite estimates fit best"
                : memchr(s->row_fates, SUMOPT_FATE_SINGLETON, rows)
                    ? "each is alone in an absorbed level"
                    : "every weight is 0");
}

/* A column that depends on others only once separated rows are gone is what separated them. */
static sumopt_code fit_all(struct regression *r, sumopt_error *error)
{
    for (sumopt_fate dependent = SUMOPT_FATE_DEPENDENT;; dependent = SUMOPT_FATE_SEPARATED) {
        fit_close(&r->fit);
        r->fit = (struct fit){.sample = &r->sample};
        if (!fit_open(&r->fit))
            return out_of_memory(error);
        if (!r->sample.n)
            return refuse_empty(&r->sample, error);
        const enum ending ending = fit_run(&r->fit, dependent, &r->result.status);
        r->result.iterations += r->fit.iterations;
        if (ending != ENDED_SEPARATED)
            return ending == ENDED && !r->fit.pool.failed ? SUMOPT_OK : out_of_memory(error);
    }
}

/* ---- The result ---- */

static void report_fit(struct regression *r)
{
    const struct sample *s = &r->sample;
    double total = 0, mean = 0, squares = 0;
    for (int64_t at = 0; at < s->n; at++) {
        total += sample_weight(s, at);
        mean += sample_weight(s, at) * (s->targets[at] - sample_offset(s, at));
    }
    for (int64_t at = 0; s->loss->is_quadratic && at < s->n; at++)
        squares +=
            sample_weight(s, at) * square(s->targets[at] - sample_offset(s, at) - mean / total);
    r->result.objective = r->fit.loss / total;
    r->result.gap = r->fit.gap / total;
    r->result.r2 = squares > 0 ? 1 - 2 * r->fit.loss / squares : (double)NAN;
}

static sumopt_estimate estimate_of(const struct regression *r, double coef, double variance,
                                   double quantile, sumopt_fate fate)
{
    coef = fate || isnan(variance) ? (double)NAN : coef;
    const double se = fate ? (double)NAN : sqrt(variance),
                 link = r->sample.loss->is_quadratic ? (double)NAN : 1;
    const double low = coef - quantile * se, high = coef + quantile * se;
    return (sumopt_estimate){coef,
                             se,
                             coef / se,
                             student_tails(coef / se, r->result.freedom),
                             low,
                             high,
                             link * exp(coef),
                             link * exp(low),
                             link * exp(high),
                             fate};
}

/* The column of an estimate, or -1. */
static int64_t column_of(const struct regression *r, int64_t i)
{
    return i < r->sample.has_intercept ? 0 : r->fit.design.places[i - r->sample.has_intercept];
}

static bool report_estimates(struct regression *r, const double *by_columns)
{
    const struct fit *f = &r->fit;
    const int64_t count = r->result.count, order = f->design.order;
    sumopt_estimate *estimates = POOL_NEW(&r->pool, sumopt_estimate, count);
    double *weights = POOL_NEW(&r->pool, double, count),
           *covariance = POOL_NEW(&r->pool, double, count *count);
    if (r->pool.failed)
        return false;
    const double quantile = student_quantile(1 - r->design.confidence, r->result.freedom);
    for (int64_t i = 0; i < count; i++) {
        const int64_t j = column_of(r, i);
        weights[i] = j < 0 ? 0 : f->coef[j];
        estimates[i] = estimate_of(
            r, weights[i], j >= 0 && by_columns ? by_columns[j * (order + 1)] : (double)NAN,
            quantile, j < 0 ? r->sample.feature_fates[i - r->sample.has_intercept] : f->fates[j]);
    }
    for (int64_t i = 0; i < count; i++)
        for (int64_t k = 0; k < count; k++)
            covariance[i * count + k] = estimates[i].fate || estimates[k].fate || !by_columns
                                            ? (double)NAN
                                            : by_columns[column_of(r, i) * order + column_of(r, k)];
    r->result.estimates = estimates;
    r->result.weights = weights;
    r->result.covariance = covariance;
    return true;
}

static sumopt_code report(struct regression *r, sumopt_error *error)
{
    const struct sample *s = &r->sample;
    struct fit *f = &r->fit;
    sumopt_regression *result = &r->result;
    const sumopt_loss loss = r->options.loss;
    result->errors = r->design.errors;
    result->has_intercept = s->has_intercept;
    result->count = s->has_intercept + r->data.features;
    result->threads = r->workers.count;
    result->rows = s->n;
    result->row_fates = s->row_fates;
    result->freedom = HUGE_VAL;
    result->objective = result->gap = result->r2 = result->dispersion = (double)NAN;
    double *covariance = POOL_NEW(&f->pool, double, f->design.order * f->design.order);
    const bool has_estimates =
        is_solved(result->status) || result->status == SUMOPT_STATUS_MAX_EPOCHS;
    if (!covariance ||
        (has_estimates && s->loss->has_log_link && loss != SUMOPT_LOSS_POISSON && !fit_expect(f)))
        return out_of_memory(error);
    if (has_estimates) {
        report_fit(r);
        TRY(fit_covariance(f, &r->design,
                           loss == SUMOPT_LOSS_SQUARED || loss == SUMOPT_LOSS_GAMMA ||
                               loss == SUMOPT_LOSS_TWEEDIE,
                           result, covariance, error));
    }
    if (stop_is_raised(&r->stop))
        result->status = stop_status(&r->stop);
    for (int key = 0; key < s->key_count; key++) {
        double *effects = POOL_NEW(&r->pool, double, s->keys[key].count);
        for (int64_t level = 0; effects && level < s->keys[key].count; level++)
            effects[level] =
                s->level_fates[key][level] ? (double)NAN : f->effects[s->first_levels[key] + level];
        result->effects[key] = effects;
    }
    return report_estimates(r, has_estimates && !stop_is_raised(&r->stop) ? covariance : NULL)
               ? SUMOPT_OK
               : out_of_memory(error);
}

sumopt_code sumopt_regress(const sumopt_data *data, const sumopt_options *options,
                           const sumopt_design *design, sumopt_regression **regression,
                           sumopt_error *error)
{
    if (!regression)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the regression argument is NULL");
    *regression = NULL;
    const double start = seconds_now();
    struct regression r = {0};
    struct owned_regression *owned = POOL_NEW(&r.pool, struct owned_regression, 1);
    if (!owned)
        return out_of_memory(error);
    sumopt_code code = open_regression(&r, data, options, design, error);
    if (!code)
        code = fit_all(&r, error);
    if (!code)
        code = report(&r, error);
    fit_close(&r.fit);
    workers_close(&r.workers);
    if (code) {
        pool_clear(&r.pool);
        return code;
    }
    r.result.solve_seconds = seconds_now() - start;
    *owned = (struct owned_regression){r.result, r.pool};
    *regression = &owned->regression;
    return SUMOPT_OK;
}

void sumopt_regression_free(sumopt_regression *regression)
{
    if (regression)
        pool_clear(&((struct owned_regression *)regression)->pool);
}
