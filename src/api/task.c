#include "api/task.h"

#include "api/options.h"
#include "api/own_loss.h"
#include "api/ranks.h"
#include "modes/mode.h"
#include "problem/cost.h"

enum { FEW_CLASSES = 3 }; /* they are not counted yet when the threads start */

sumopt_code task_open(struct task *task, const sumopt_data *data, const sumopt_options *options,
                      sumopt_error *error)
{
    TRY(data_import(&task->data, data, error));
    TRY(options_import(&task->options, options, NULL, error));
    if (task->options.own_loss && !task->takes_own_loss)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a loss of your own is only for training one model or a path");
    TRY(ranks_match_data(task, error));
    data = &task->data;
    options = &task->options;
    if (!data->rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no rows");
    if (!data->labels && !data->label_offsets)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no labels");

    task->target_count = (int)max64(1, task->target_count);
    struct problem *p = &task->problem;
    double values = (double)data->rows * (double)data->features;
    if (data->offsets)
        values = (double)data_offset(data, data->rows) - (double)data_offset(data, 0);
    stop_init(&task->stop, options);
    const bool has_classes =
        loss_for_isa((int)options->loss, SUMOPT_ISA_PORTABLE)->has_output_per_class;
    task->work =
        (has_classes ? FEW_CLASSES : 1) *
        cluster_survey(options->cluster, values + SWEEP_ROW_VALUES * (double)data->rows).most;
    const struct neighbours neighbours = team_find_neighbours(options->cluster, cluster_count_key);
    if (!workers_open_among(&task->workers, neighbours, options, &task->stop,
                            workers_for_work(task->work)))
        return out_of_memory(error);
    TRY(ranks_match_workers(task, error));
    p->loss = options->own_loss ? &loss_quadratic_model
                                : loss_for_isa((int)options->loss, task->workers.isa);
    if (options->mode == SUMOPT_MODE_REFERENCE)
        reference_replace_kernels(&task->workers.kernels);
    bool excludes_zero;
    TRY(task_check_bounds(task, &excludes_zero, error));
    TRY(task_find_classes(task, error));
    const int64_t outputs = p->loss->has_output_per_class ? max64(1, task->classes) : 1;
    TRY(matrix_init(&task->matrix, &task->workers, data,
                    (struct rewrites){.centre = options->intercept && !options->textbook,
                                      .renumber = !excludes_zero,
                                      .memory = options->memory,
                                      .outputs = outputs},
                    error));

    const double parameter = loss_parameter(options, options->loss);
    p->parameters = (struct loss_parameters){
        .outputs = outputs, .constant = parameter > 0 ? parameter : options->epsilon};
    p->penalty =
        (struct penalty){.ops = &penalty_elastic_net, .common = options_common_bounds(options)};
    p->has_intercept = options->intercept;
    problem_set_matrix(p, &task->matrix);
    task->workers.model_size = problem_size(p);
    task_structure_penalty(task);
    if (options->own_loss)
        own_loss_open(task);
    else
        task_prepare_targets(task);
    return task->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

void task_close(struct task *task)
{
    workers_close(&task->workers);
    pool_clear(&task->matrix.pool);
    pool_clear(&task->pool);
}

bool task_reopen_workers(struct task *task, int wanted)
{
    const struct neighbours neighbours = team_neighbours(task->workers.team);
    workers_close(&task->workers);
    return workers_open_among(&task->workers, neighbours, &task->options, &task->stop, wanted);
}

bool task_open_copy(struct task *copy, const struct task *task, int first, int count)
{
    *copy = (struct task){.data = task->data,
                          .options = task->options,
                          .classes = task->classes,
                          .labels = task->labels,
                          .positives = task->positives,
                          .problem = task->problem,
                          .total_weight = task->total_weight,
                          .means = task->means,
                          .variances = task->variances,
                          .target_count = task->target_count,
                          .real_targets = task->real_targets,
                          .target_shifts = task->target_shifts,
                          .target = task->target};
    if (!workers_open_part(&copy->workers, &task->workers, first, count))
        return false;
    if (task->targets)
        copy->targets = POOL_NEW(&copy->pool, double, task->data.rows);
    return !copy->pool.failed;
}
