/* Scores, labels, rankings and probabilities. */
#include <inttypes.h>

#include "losses/loss.h"
#include "matrix/check.h"
#include "model/model.h"
#include "parallel/workers.h"

sumopt_code model_check_offsets(const sumopt_model *model, const sumopt_data *data,
                                sumopt_error *error)
{
    if (model->needs_offsets && !data->score_offsets && data->rows)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "the model was trained with an offset for each row, and needs them to predict; "
                    "give zeros to do without");
    for (int64_t row = 0; data->score_offsets && row < data->rows; row++)
        if (!isfinite(data->score_offsets[row]))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 " (from 0): the offset must be finite", row);
    return SUMOPT_OK;
}

void model_scores(const sumopt_model *model, struct row row, double offset, double *scores)
{
    for (int k = 0; k < model->vectors; k++)
        scores[k] = model->intercepts[k] + offset;
    for (int64_t at = 0; at < row.count; at++) {
        const int64_t feature = row_column(row, at), column = model_first_column(model, feature);
        if (column >= model->columns || model_feature(model, column) != feature)
            continue;
        const double value = row_value(row, at);
        if (model->starts)
            for (int64_t k = model->starts[column]; k < model->starts[column + 1]; k++)
                scores[model->vector_of[k]] += value * model->coef[k];
        else
            for (int k = 0; k < model->vectors; k++)
                scores[k] += value * model->coef[k * model->columns + column];
    }
}

double model_mean(const sumopt_model *model, double score)
{
    return loss_find((int)model->loss)->has_log_link ? exp(score) : score;
}

int model_decide(const sumopt_model *model, const double *scores)
{
    return model->vectors < model->classes ? scores[0] > 0 : (int)argmax(scores, model->vectors);
}

/* Two classes may share one vector. */
static double class_score(const sumopt_model *model, const double *scores, int k)
{
    return model->vectors == model->classes ? scores[k] : k ? scores[0] : -scores[0];
}

static bool ranks_below(const double *scores, int32_t a, int32_t b)
{
    return scores[a] < scores[b] || (scores[a] == scores[b] && a > b);
}

/* Puts a class at position `at` of a heap that has the worst on top, and lets it sink. */
static void sift_down(const double *scores, int32_t *heap, int size, int at, int32_t item)
{
    for (int child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && ranks_below(scores, heap[child + 1], heap[child]);
        if (!ranks_below(scores, heap[child], item))
            break;
        heap[at] = heap[child];
    }
    heap[at] = item;
}

void model_rank(const sumopt_model *model, const double *scores, int k, int32_t *best)
{
    const double both[] = {-scores[0], scores[0]};
    const bool is_binary = model->vectors < model->classes;
    const int classes = is_binary ? COUNT_OF(both) : model->classes;
    scores = is_binary ? both : scores;
    for (int at = k - 1; at >= 0; at--)
        sift_down(scores, best, k, at, at);
    for (int32_t item = k; item < classes; item++)
        if (scores[item] > scores[best[0]])
            sift_down(scores, best, k, 0, item);
    while (--k > 0) {
        const int32_t last = best[k];
        best[k] = best[0];
        sift_down(scores, best, k, 0, last);
    }
}

void model_probabilities(const sumopt_model *model, const double *scores, double *probabilities)
{
    const struct loss *loss = loss_find((int)model->loss);
    if (loss->has_output_per_class) {
        loss->probabilities(model->vectors, scores, probabilities);
        return;
    }
    /* One against the rest: each class's own probability, normalized if a row has one class. */
    double total = 0;
    for (int k = 0; k < model->classes; k++) {
        const double score = class_score(model, scores, k);
        loss->probabilities(1, &score, &probabilities[k]);
        total += probabilities[k];
    }
    for (int k = 0; !model->is_multilabel && k < model->classes; k++)
        probabilities[k] /= total;
}

struct prediction {
    const sumopt_model *model;
    struct rows rows;
    const double *offsets;
    sumopt_output output;
    double *result;
    int top; /* if not 0, the `top` best labels go to `result`, and their scores here */
    double *top_scores;
    struct workers *workers;
};

/* `scores` has room for the ranking behind it. */
static void store_top(const struct prediction *job, int64_t row, double *scores)
{
    int32_t *best = (void *)(scores + job->model->vectors);
    model_rank(job->model, scores, job->top, best);
    for (int k = 0; k < job->top; k++) {
        job->result[row * job->top + k] = job->model->labels[best[k]];
        if (job->top_scores)
            job->top_scores[row * job->top + k] = class_score(job->model, scores, best[k]);
    }
}

/* Leaves in the worker's totals the number of rows from its first bad one to the end. */
static void predict_part(void *context, int worker)
{
    const struct prediction *job = context;
    const sumopt_model *model = job->model;
    struct worker *self = &job->workers->each[worker];
    double *scores =
        WORKER_RESERVE(job->workers, worker, &self->scratch, double, model->vectors + job->top);
    const struct range mine = range_part(job->rows.count, worker, job->workers->count);
    for (int64_t i = mine.first; scores && i < mine.end; i++) {
        if (data_check_row(&job->rows, i, NULL)) {
            self->totals[0] = (double)(job->rows.count - i);
            return;
        }
        model_scores(model, rows_get(&job->rows, i), job->offsets ? job->offsets[i] : 0, scores);
        if (job->top)
            store_top(job, i, scores);
        else if (job->output == SUMOPT_OUTPUT_SCORES)
            copy_doubles(job->result + i * model->vectors, scores, model->vectors);
        else if (job->output == SUMOPT_OUTPUT_PROBABILITIES)
            model_probabilities(model, scores, job->result + i * model->classes);
        else
            job->result[i] = model->classes ? model->labels[model_decide(model, scores)]
                                            : model_mean(model, scores[0]);
    }
}

static sumopt_code predict_rows(struct prediction *job, sumopt_error *error)
{
    /* A thread is started for one pass alone, so it needs several times the work of a solver's. */
    enum { START_UP_FACTOR = 4 };
    const sumopt_model *model = job->model;
    const double per_value =
        model->starts ? (double)model->starts[model->columns] / dmax(1, (double)model->columns)
                      : model->vectors;
    const double work =
        (double)rows_values(&job->rows) * per_value + (double)job->rows.count * model->vectors;
    struct workers workers;
    job->workers = &workers;
    const bool is_open = workers_open(&workers, &(sumopt_options){.pin = SUMOPT_PIN_NONE}, NULL,
                                      workers_for_work(work / START_UP_FACTOR));
    if (is_open)
        team_run(workers.team, predict_part, job);
    const int64_t from_bad = (int64_t)workers_totals(&workers, workers.count).max[0];
    const bool has_memory = is_open && !workers_failed(&workers);
    workers_close(&workers);
    if (from_bad)
        return data_check_row(&job->rows, job->rows.count - from_bad, error);
    return has_memory ? SUMOPT_OK : out_of_memory(error);
}

static sumopt_code predict(struct prediction *job, const sumopt_data *data, sumopt_error *error)
{
    TRY(model_check_offsets(job->model, data, error));
    struct pool pool = {0};
    job->offsets = data->score_offsets;
    sumopt_code code = data_rows(data, &pool, &job->rows, error);
    if (!code)
        code = predict_rows(job, error);
    pool_clear(&pool);
    return code;
}

sumopt_code sumopt_predict(const sumopt_model *model, const sumopt_data *given,
                           sumopt_output output, double *result, sumopt_error *error)
{
    sumopt_data data;
    TRY(data_import(&data, given, error));
    if (!model || (!result && data.rows) || (unsigned)output > SUMOPT_OUTPUT_PROBABILITIES)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "predict needs a model, a known output and a result");
    const struct loss *loss = loss_find((int)model->loss);
    if (output == SUMOPT_OUTPUT_PROBABILITIES && !loss->probabilities)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a %s model has no probabilities: ask for scores, or train with loss logistic",
                    loss->name);
    return predict(&(struct prediction){.model = model, .output = output, .result = result}, &data,
                   error);
}

sumopt_code sumopt_predict_top(const sumopt_model *model, const sumopt_data *given, int k,
                               double *labels, double *scores, sumopt_error *error)
{
    sumopt_data data;
    TRY(data_import(&data, given, error));
    if (!model || (!labels && data.rows))
        return FAIL(error, SUMOPT_ERROR_OPTION, "predict needs a model and a result");
    if (k < 1 || k > model->classes)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a model of %d classes has no top %d",
                    model->classes, k);
    return predict(
        &(struct prediction){.model = model, .result = labels, .top = k, .top_scores = scores},
        &data, error);
}
