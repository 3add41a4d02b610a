#include "api/task.h"

#include "api/options.h"
#include "modes/mode.h"
#include "problem/cost.h"

sumopt_code task_open(struct task *task, const sumopt_data *data, const sumopt_options *options,
                      sumopt_error *error)
{
    TRY(data_import(&task->data, data, error));
    TRY(options_import(&task->options, options, NULL, error));
    data = &task->data;
    options = &task->options;
    if (!data->rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no rows");
    if (!data->labels)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no labels");

    struct problem *p = &task->problem;
    double values = (double)data->rows * (double)data->features;
    if (data->offsets)
        values = data->offset_type == SUMOPT_INT32
                     ? ((const int32_t *)data->offsets)[data->rows]
                     : (double)((const int64_t *)data->offsets)[data->rows];
    stop_init(&task->stop, options);
    if (!workers_open(&task->workers, options, &task->stop,
                      values + SWEEP_ROW_VALUES * (double)data->rows))
        return out_of_memory(error);
    p->loss = loss_for_isa((int)options->loss, task->workers.isa);
    if (options->mode == SUMOPT_MODE_REFERENCE)
        reference_replace_kernels(&task->workers.kernels);
    TRY(task_find_classes(task, error));
    TRY(matrix_init(&task->matrix, &task->workers, data, options->intercept, error));

    p->targets = data->labels;
    p->parameters = (struct loss_parameters){
        .outputs = p->loss->has_output_per_class ? max64(1, task->classes) : 1,
        .epsilon = options->epsilon};
    p->penalty =
        (struct penalty){.ops = &penalty_elastic_net, .lower = options_lower_bound(options)};
    p->has_intercept = options->intercept;
    problem_set_matrix(p, &task->matrix);
    if (p->loss->classifies)
        p->targets = task->targets = shared_doubles(&task->workers, &task->pool, data->rows);
    return task->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

void task_close(struct task *task)
{
    workers_close(&task->workers);
    pool_clear(&task->matrix.pool);
    pool_clear(&task->pool);
}
