/* Scores, labels and probabilities. */
#include "losses/loss.h"
#include "matrix/check.h"
#include "model/model.h"
#include "parallel/workers.h"

void model_scores(const sumopt_model *model, struct row row, double offset, double *scores)
{
    for (int k = 0; k < model->vectors; k++)
        scores[k] = model->intercepts[k] + offset;
    for (int64_t at = 0; at < row.count; at++) {
        const int64_t feature = row_column(row, at), column = model_first_column(model, feature);
        if (column >= model->columns || model_feature(model, column) != feature)
            continue;
        for (int k = 0; k < model->vectors; k++)
            scores[k] += row_value(row, at) * model->coef[k * model->columns + column];
    }
}

double model_mean(const sumopt_model *model, double score)
{
    return loss_find((int)model->loss)->has_log_link ? exp(score) : score;
}

int model_decide(const sumopt_model *model, const double *scores)
{
    return model->vectors == 1 ? scores[0] > 0 : (int)argmax(scores, model->vectors);
}

void model_probabilities(const sumopt_model *model, const double *scores, double *probabilities)
{
    const struct loss *loss = loss_find((int)model->loss);
    if (loss->has_output_per_class) {
        loss->probabilities(model->vectors, scores, probabilities);
        return;
    }
    /* One against the rest: each class's own probability, normalized. */
    double total = 0;
    for (int k = 0; k < model->classes; k++) {
        const double score = model->vectors > 1 ? scores[k] : k ? scores[0] : -scores[0];
        loss->probabilities(1, &score, &probabilities[k]);
        total += probabilities[k];
    }
    for (int k = 0; k < model->classes; k++)
        probabilities[k] /= total;
}

struct prediction {
    const sumopt_model *model;
    struct rows rows;
    const double *offsets;
    sumopt_output output;
    double *result;
    struct workers *workers;
};

/* Leaves in the worker's totals the number of rows from its first bad one to the end. */
static void predict_part(void *context, int worker)
{
    const struct prediction *job = context;
    const sumopt_model *model = job->model;
    struct worker *self = &job->workers->each[worker];
    double *scores = WORKER_RESERVE(job->workers, worker, &self->scratch, double, model->vectors);
    const struct range mine = range_part(job->rows.count, worker, job->workers->count);
    for (int64_t i = mine.first; scores && i < mine.end; i++) {
        if (data_check_row(&job->rows, i, NULL)) {
            self->totals[0] = (double)(job->rows.count - i);
            return;
        }
        model_scores(model, rows_get(&job->rows, i), job->offsets ? job->offsets[i] : 0, scores);
        if (job->output == SUMOPT_OUTPUT_SCORES)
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
    const double work = (double)(rows_values(&job->rows) + job->rows.count) * job->model->vectors;
    struct workers workers;
    job->workers = &workers;
    const bool is_open = workers_open(&workers, &(sumopt_options){.pin = SUMOPT_PIN_NONE}, NULL,
                                      workers_for_work(work / START_UP_FACTOR));
    if (is_open)
        team_run(workers.team, predict_part, job);
    const int64_t from_bad = (int64_t)workers_totals(&workers).max[0];
    const bool has_memory = is_open && !workers_failed(&workers);
    workers_close(&workers);
    if (from_bad)
        return data_check_row(&job->rows, job->rows.count - from_bad, error);
    return has_memory ? SUMOPT_OK : out_of_memory(error);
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
    struct pool pool = {0};
    struct prediction job = {
        .model = model, .offsets = data.score_offsets, .output = output, .result = result};
    sumopt_code code = data_rows(&data, &pool, &job.rows, error);
    if (!code)
        code = predict_rows(&job, error);
    pool_clear(&pool);
    return code;
}
