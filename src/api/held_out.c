/* Several models are stacked as the outputs of one, so that they share each read of a row. */
#include "api/held_out.h"

#include "model/metrics.h"

enum { STACKED_OUTPUTS = 32 }; /* a block's scores then stay in L1 */

struct measuring {
    struct task *task;
    const struct held_out *held_out;
    sumopt_data data; /* with the labels of the selected target */
    int count;
    sumopt_model *const *models;
    sumopt_metrics *metrics;
    atomic_bool lacks_memory;
};

struct stack {
    int count;
    sumopt_model *const *models;
    sumopt_meter *meters[STACKED_OUTPUTS];
    struct shape shape;
    double *w, *scores; /* NULL for models that keep only some of their weights */
};

/* Sparse rows take a transposed model. */
static void stack_weights(struct stack *s, bool is_transposed)
{
    const int64_t pitch = transposed_pitch(s->shape), width = s->shape.width;
    const int vectors = s->models[0]->vectors;
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        const sumopt_model *model = s->models[k / vectors];
        const double *from = model->coef + k % vectors * model->columns;
        double *to = s->w + k * (is_transposed ? 1 : width);
        const int64_t step = is_transposed ? pitch : 1;
        for (int64_t column = 0; column < model->columns; column++)
            if (from[column] != 0) /* the pages of unused features stay untouched */
                to[column * step] = from[column];
        to[s->shape.intercept * step] = model->intercepts[k % vectors];
    }
}

static void add_block(const struct measuring *job, const struct stack *s, const struct labelled *b)
{
    const struct kernels *kernels = &job->task->workers.kernels;
    const struct rows *all = job->held_out->rows;
    const double *offsets = job->data.score_offsets;
    const int64_t outputs = s->shape.outputs;
    if (!s->w) {
        for (int m = 0; m < s->count; m++)
            for (int i = 0; i < b->count; i++)
                meter_add_row(s->meters[m], all, &job->data, b->rows[i], b->weights[i]);
        return;
    }
    struct row rows[MAX_BLOCK];
    for (int i = 0; i < b->count; i++)
        rows[i] = rows_get(all, b->rows[i]);
    (is_dense(all->layout) ? kernels->scores : kernels->transposed->scores)(
        rows, b->count, s->shape, ENTRY_VALUE, s->w, s->scores);
    for (int i = 0; offsets && i < b->count; i++)
        for (int64_t k = 0; k < outputs; k++)
            s->scores[i * outputs + k] += offsets[b->rows[i]];
    for (int64_t m = 0; m < s->count; m++)
        meter_add_scores(s->meters[m], &job->data, b, s->scores + m * s->models[0]->vectors,
                         outputs);
}

static void add_rows(const struct measuring *job, const struct stack *s, int worker)
{
    const sumopt_data *data = &job->data;
    int64_t rows[MAX_BLOCK];
    double labels[MAX_BLOCK], weights[MAX_BLOCK];
    for (int64_t row = 0; row < data->rows && !workers_should_stop(&job->task->workers);) {
        int count = 0;
        for (; row < data->rows && count < MAX_BLOCK; row++) {
            rows[count] = row;
            labels[count] = data->label_offsets ? 0 : data->labels[row];
            weights[count] = job->held_out->counts[row] * given_weight(job->task, row);
            count += weights[count] > 0;
        }
        if (count)
            add_block(job, s, &(struct labelled){count, rows, labels, weights});
    }
}

static bool measure_stack(const struct measuring *job, int worker, int first, int count)
{
    const sumopt_model *model = job->models[first];
    struct pool pool = {0};
    struct stack s = {
        count, job->models + first,
        .shape = {(int64_t)count * model->vectors, padded(model->columns + 1), model->columns}};
    if (!model->starts && !model->indices) {
        s.w = POOL_NEW(&pool, double, transposed_pitch(s.shape) * s.shape.width);
        s.scores = POOL_NEW(&pool, double, MAX_BLOCK *s.shape.outputs);
    }
    bool ok = !pool.failed;
    for (int m = 0; ok && m < count; m++)
        ok = (s.meters[m] = meter_create(s.models[m], job->held_out->has_auc)) != NULL;
    if (ok && s.w)
        stack_weights(&s, !is_dense(job->held_out->rows->layout));
    if (ok)
        add_rows(job, &s, worker);
    for (int m = 0; m < count; m++) {
        job->metrics[first + m] = no_metrics();
        if (ok)
            sumopt_meter_read(s.meters[m], &job->metrics[first + m]);
        sumopt_meter_free(s.meters[m]);
    }
    pool_clear(&pool);
    return ok;
}

static void measure_part(void *context, int worker)
{
    struct measuring *job = context;
    const struct range mine = range_part(job->count, worker, job->task->workers.count);
    const int64_t most = max64(1, STACKED_OUTPUTS / job->models[0]->vectors);
    for (int64_t first = mine.first; first < mine.end; first += most)
        if (!measure_stack(job, worker, (int)first, (int)min64(most, mine.end - first)))
            atomic_store(&job->lacks_memory, true);
}

bool held_out_measure(struct task *task, const struct held_out *held_out, int count,
                      sumopt_model *const *models, sumopt_metrics *metrics)
{
    struct measuring job = {task, held_out, task->data, count, models, metrics};
    if (task->target)
        job.data.labels += task->target * task->data.rows;
    team_run(task->workers.team, measure_part, &job);
    return !atomic_load(&job.lacks_memory);
}
