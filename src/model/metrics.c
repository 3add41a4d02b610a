/* Accuracy, log-loss and AUC, or precision at k, or RMSE, R^2 and the loss, over a stream of rows.
 */
#include "model/metrics.h"

#include <float.h>
#include <stdlib.h>

#include "losses/loss.h"
#include "matrix/check.h"

/* AUC is exact up to this many rows. After that, neighbouring scores are merged into ties, which
 * moves it by less than 1e-5. */
enum { MAX_RANKS = 1 << 19 };

enum { TOP = 5 }; /* the largest k of a precision */

/* As in scikit-learn, so that a single row cannot make a log-loss infinite. */
static const double LEAST_PROBABILITY = DBL_EPSILON;

struct rank {
    double score, weights[2];
};

struct sumopt_meter {
    struct pool pool; /* owns the meter too */
    const sumopt_model *model;
    double *scores, *probabilities;
    struct rank *ranks;
    int64_t rows, ranked;
    double weight, correct, log_loss, squared_error, loss;
    double label_mean, label_spread; /* Welford's running sums */
    double hits[TOP];                /* the weight of the rows that have the label in each place */
    bool *is_true;                   /* per label; false between rows */
};

sumopt_meter *meter_create(const sumopt_model *model, bool has_auc)
{
    struct pool pool = {0};
    sumopt_meter *meter = POOL_NEW(&pool, sumopt_meter, 1);
    double *scores = POOL_NEW(&pool, double, model->vectors + model->classes);
    struct rank *ranks = has_auc && model->classes == 2 && !model->is_multilabel
                             ? POOL_NEW(&pool, struct rank, MAX_RANKS)
                             : NULL;
    bool *is_true = POOL_NEW(&pool, bool, model->classes);
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *meter = (sumopt_meter){
        pool, model, scores, scores + model->vectors, .ranks = ranks, .is_true = is_true};
    return meter;
}

sumopt_code sumopt_meter_create(const sumopt_model *model, sumopt_meter **meter,
                                sumopt_error *error)
{
    return (*meter = meter_create(model, true)) ? SUMOPT_OK : out_of_memory(error);
}

void sumopt_meter_free(sumopt_meter *meter)
{
    if (meter)
        pool_clear(&meter->pool);
}

static int by_score(const void *left, const void *right)
{
    const struct rank *a = left, *b = right;
    return (a->score > b->score) - (a->score < b->score);
}

/* Sorts the ranks, and merges ties and neighbours that together weigh at most `limit`. */
static void merge_ranks(sumopt_meter *meter, double limit)
{
    qsort(meter->ranks, (size_t)meter->ranked, sizeof *meter->ranks, by_score);
    int64_t kept = 0;
    for (int64_t i = 0; i < meter->ranked; i++) {
        const struct rank next = meter->ranks[i];
        struct rank *last = &meter->ranks[max64(0, kept - 1)];
        const double weight =
            last->weights[0] + last->weights[1] + next.weights[0] + next.weights[1];
        if (kept && (last->score == next.score || weight <= limit)) {
            last->weights[0] += next.weights[0];
            last->weights[1] += next.weights[1];
        } else {
            meter->ranks[kept++] = next;
        }
    }
    meter->ranked = kept;
}

static void mark_labels(sumopt_meter *meter, const sumopt_data *data, int64_t row, bool mark)
{
    const struct range own = labels_of_row(data, row);
    for (int64_t at = own.first; at < own.end; at++) {
        const int k = find_label(meter->model->labels, meter->model->classes, data->labels[at]);
        if (k >= 0)
            meter->is_true[k] = mark;
    }
}

static double sum_log_losses(const sumopt_meter *meter, const double *scores)
{
    const struct loss *loss = loss_find((int)meter->model->loss);
    const struct loss_parameters parameters = {.outputs = 1};
    double sum = 0;
    for (int k = 0; k < meter->model->classes; k++)
        sum += loss->value(&(struct term){&parameters, .target = meter->is_true[k] ? 1 : -1},
                           &scores[k]);
    return sum;
}

static void add_label_set(sumopt_meter *meter, const sumopt_data *data, int64_t row, double weight,
                          const double *scores)
{
    const sumopt_model *model = meter->model;
    const int top = (int)min64(TOP, model->classes);
    int32_t best[TOP];
    model_rank(model, scores, top, best);
    mark_labels(meter, data, row, true);
    for (int k = 0; k < top; k++)
        meter->hits[k] += meter->is_true[best[k]] ? weight : 0;
    if (loss_find((int)model->loss)->probabilities)
        meter->log_loss += weight * sum_log_losses(meter, scores);
    mark_labels(meter, data, row, false);
}

static double precision_at(const sumopt_meter *meter, int k)
{
    double hits = 0;
    for (int place = 0; place < k; place++)
        hits += meter->hits[place];
    return hits / (k * meter->weight);
}

static void add_class(sumopt_meter *meter, double label, double weight, const double *scores)
{
    const sumopt_model *model = meter->model;
    const int truth = find_label(model->labels, model->classes, label);
    meter->correct += truth == model_decide(model, scores) ? weight : 0;
    if (loss_find((int)model->loss)->probabilities) {
        model_probabilities(model, scores, meter->probabilities);
        const double probability = truth < 0 ? 0 : meter->probabilities[truth];
        meter->log_loss -= weight * log(dmax(LEAST_PROBABILITY, probability));
    }
    if (meter->ranks && truth >= 0) {
        if (meter->ranked == MAX_RANKS)
            merge_ranks(meter, 4 * meter->weight / MAX_RANKS);
        struct rank *rank = &meter->ranks[meter->ranked++];
        *rank = (struct rank){.score = model->vectors == 1 ? scores[0] : scores[1] - scores[0]};
        rank->weights[truth] = weight;
    }
}

static void add_targets(sumopt_meter *meter, const struct labelled *b, const double *scores,
                        int64_t stride)
{
    const sumopt_model *model = meter->model;
    const struct loss *loss = loss_find((int)model->loss);
    const struct loss_parameters parameters = {.outputs = 1, .constant = model->constant};
    const double centre = meter->rows ? meter->label_mean : b->labels[0];
    const bool has_log_link = loss->has_log_link;
    const int count = b->count;
    double means[MAX_BLOCK];
    const double *predictions = has_log_link ? means : scores;
    const int64_t step = has_log_link ? 1 : stride;
    for (int i = 0; (has_log_link || model->constant > 0) && i < count; i++) {
        const struct term term = {&parameters, .target = b->labels[i]};
        means[i] = model_mean(model, scores[i * stride]);
        meter->loss += is_label_of(loss, term.target)
                           ? b->weights[i] * loss->value(&term, &scores[i * stride])
                           : (double)NAN;
    }
    double weight = 0, deviations = 0, squares = 0, errors = 0;
#pragma omp simd reduction(+ : weight, deviations, squares, errors)
    for (int i = 0; i < count; i++) {
        const double deviation = b->weights[i] * (b->labels[i] - centre);
        weight += b->weights[i];
        deviations += deviation;
        squares += deviation * (b->labels[i] - centre);
        errors += b->weights[i] * square(predictions[i * step] - b->labels[i]);
    }
    meter->weight += weight;
    meter->label_mean = centre + deviations / meter->weight;
    meter->label_spread += squares - deviations * (deviations / meter->weight);
    meter->squared_error += errors;
}

void meter_add_scores(sumopt_meter *meter, const sumopt_data *data, const struct labelled *b,
                      const double *scores, int64_t stride)
{
    if (!meter->model->classes)
        add_targets(meter, b, scores, stride);
    for (int i = 0; meter->model->classes && i < b->count; i++) {
        meter->weight += b->weights[i];
        if (meter->model->is_multilabel)
            add_label_set(meter, data, b->rows[i], b->weights[i], scores + i * stride);
        else
            add_class(meter, b->labels[i], b->weights[i], scores + i * stride);
    }
    meter->rows += b->count;
}

void meter_add_row(sumopt_meter *meter, const struct rows *rows, const sumopt_data *data, int64_t i,
                   double weight)
{
    const double label = data->label_offsets ? 0 : data->labels[i];
    if (weight == 0 || isnan(label))
        return;
    model_scores(meter->model, rows_get(rows, i), data->score_offsets ? data->score_offsets[i] : 0,
                 meter->scores);
    meter_add_scores(meter, data, &(struct labelled){1, &i, &label, &weight}, meter->scores, 0);
}

static sumopt_code add_rows(sumopt_meter *meter, const sumopt_data *data, struct pool *pool,
                            sumopt_error *error)
{
    struct rows rows;
    TRY(data_rows(data, pool, &rows, error));
    for (int64_t i = 0; i < rows.count; i++) {
        TRY(data_check_row(&rows, i, error));
        meter_add_row(meter, &rows, data, i, data->weights ? data->weights[i] : 1);
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_meter_add(sumopt_meter *meter, const sumopt_data *given, sumopt_error *error)
{
    sumopt_data data;
    TRY(data_import(&data, given, error));
    if (!data.labels && !data.label_offsets && data.rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "metrics need labels");
    if (data.label_offsets && !meter->model->is_multilabel)
        return FAIL(error, SUMOPT_ERROR_DATA, "metrics on multi-label data need such a model");
    TRY(check_label_offsets(&data, error));
    TRY(model_check_offsets(meter->model, &data, error));
    struct pool pool = {0};
    const sumopt_code code = add_rows(meter, &data, &pool, error);
    pool_clear(&pool);
    return code;
}

/* The chance that a positive row outscores a negative one; a tie counts half. */
static double area_under_curve(sumopt_meter *meter)
{
    merge_ranks(meter, 0);
    double negatives = 0, positives = 0, wins = 0;
    for (int64_t i = 0; i < meter->ranked; i++) {
        const double *weights = meter->ranks[i].weights;
        wins += weights[1] * (negatives + weights[0] / 2);
        negatives += weights[0];
        positives += weights[1];
    }
    return wins / (negatives * positives);
}

void sumopt_meter_read(sumopt_meter *meter, sumopt_metrics *result)
{
    const sumopt_model *model = meter->model;
    sumopt_metrics metrics = no_metrics();
    metrics.rows = meter->rows;
    if (loss_find((int)model->loss)->probabilities)
        metrics.log_loss = meter->log_loss / meter->weight;
    if (model->is_multilabel) {
        metrics.precision_at_1 = precision_at(meter, 1);
        metrics.precision_at_3 = precision_at(meter, 3);
        metrics.precision_at_5 = precision_at(meter, 5);
    } else if (model->classes) {
        metrics.accuracy = meter->correct / meter->weight;
        if (meter->ranks)
            metrics.auc = area_under_curve(meter);
    } else {
        metrics.rmse = sqrt(meter->squared_error / meter->weight);
        if (meter->label_spread > 0)
            metrics.r2 = 1 - meter->squared_error / meter->label_spread;
        if (loss_find((int)model->loss)->has_log_link)
            metrics.deviance = 2 * meter->loss / meter->weight;
        else if (model->constant > 0)
            metrics.loss = meter->loss / meter->weight;
    }
    export_struct(result, result->size, &metrics);
}

/* ---- One metric at a time ---- */

static const struct {
    const char *name;
    size_t offset;
    bool is_error; /* less is better */
} fields[] = {
    [SUMOPT_METRIC_AUTO] = {"auto"},
    [SUMOPT_METRIC_LOG_LOSS] = {"log-loss", offsetof(sumopt_metrics, log_loss), true},
    [SUMOPT_METRIC_ACCURACY] = {"accuracy", offsetof(sumopt_metrics, accuracy), false},
    [SUMOPT_METRIC_AUC] = {"auc", offsetof(sumopt_metrics, auc), false},
    [SUMOPT_METRIC_PRECISION_AT_1] = {"precision@1", offsetof(sumopt_metrics, precision_at_1),
                                      false},
    [SUMOPT_METRIC_PRECISION_AT_3] = {"precision@3", offsetof(sumopt_metrics, precision_at_3),
                                      false},
    [SUMOPT_METRIC_PRECISION_AT_5] = {"precision@5", offsetof(sumopt_metrics, precision_at_5),
                                      false},
    [SUMOPT_METRIC_DEVIANCE] = {"deviance", offsetof(sumopt_metrics, deviance), true},
    [SUMOPT_METRIC_LOSS] = {"loss", offsetof(sumopt_metrics, loss), true},
    [SUMOPT_METRIC_RMSE] = {"rmse", offsetof(sumopt_metrics, rmse), true},
    [SUMOPT_METRIC_R2] = {"r2", offsetof(sumopt_metrics, r2), false},
};

const char *metric_name(int metric)
{
    return (unsigned)metric < COUNT_OF(fields) ? fields[metric].name : NULL;
}

double metric_value(sumopt_metric metric, const sumopt_metrics *metrics)
{
    double value;
    memcpy(&value, (const char *)metrics + fields[metric].offset, sizeof value);
    return value;
}

bool metric_is_better(sumopt_metric metric, double value, double other)
{
    return fields[metric].is_error ? value < other : value > other;
}
