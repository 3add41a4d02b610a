/* LIBLINEAR's rows, as sumopt takes them. */
#include <stdlib.h>

#include "compat/compat.h"
#include "team.h"

static void begin(struct examples *e, int rows, int columns, double bias, const double *labels,
                  const struct parameter *parameter)
{
    *e = (struct examples){sumopt_default_data(), columns, bias, .threads = 0};
    e->data.rows = rows;
    e->data.features = columns - has_free_bias(parameter);
    e->data.labels = labels;
    BYTES_PUSH(&e->offsets, int64_t, 0);
}

static void end_row(struct examples *e)
{
    BYTES_PUSH(&e->offsets, int64_t, BYTES_COUNT(int32_t, e->indices));
}

static sumopt_code finish(struct examples *e, sumopt_error *error)
{
    e->data.values = e->values.data;
    e->data.indices = BYTES_AS(int32_t, e->indices);
    e->data.offsets = e->offsets.data;
    return e->values.failed || e->indices.failed || e->offsets.failed ? out_of_memory(error)
                                                                      : SUMOPT_OK;
}

static int by_index(const void *left, const void *right)
{
    const struct feature_node *a = left, *b = right;
    return (a->index > b->index) - (a->index < b->index);
}

static size_t count_nodes(const struct feature_node *x)
{
    size_t count = 0;
    while (x[count].index != -1)
        count++;
    return count;
}

/* Copies nodes, but not that of a free bias, and returns how many. -1 if the indices do not
 * increase. */
static int64_t copy_nodes(const struct examples *e, const struct feature_node *x, size_t count,
                          int32_t *indices, double *values)
{
    bool is_sorted = true;
    for (size_t k = 1; k < count; k++)
        is_sorted &= x[k].index > x[k - 1].index;
    if (!is_sorted)
        return -1;
    count -= count && e->columns > e->data.features && x[count - 1].index == e->columns;
    for (size_t k = 0; indices && k < count; k++) {
        indices[k] = x[k].index > 0 ? x[k].index - 1 : -1;
        values[k] = x[k].value;
    }
    return (int64_t)count;
}

struct conversion {
    const struct examples *examples;
    const struct problem *problem;
    int workers;
};

/* First leaves each row's length in its end offset; once there is room, copies the rows. */
static void convert_rows(void *context, int worker)
{
    const struct conversion *job = context;
    const struct examples *e = job->examples;
    int64_t *offsets = BYTES_AS(int64_t, e->offsets);
    const struct range mine = range_part(job->problem->l, worker, job->workers);
    for (int64_t i = mine.first; i < mine.end; i++) {
        const struct feature_node *x = job->problem->x[i];
        if (!e->values.data)
            offsets[i + 1] = copy_nodes(e, x, count_nodes(x), NULL, NULL);
        else
            copy_nodes(e, x, (size_t)(offsets[i + 1] - offsets[i]),
                       BYTES_AS(int32_t, e->indices) + offsets[i],
                       BYTES_AS(double, e->values) + offsets[i]);
    }
}

/* Returns false if some row is out of order. */
static bool convert_in_parallel(struct examples *e, const struct problem *problem,
                                struct team *team)
{
    struct conversion job = {e, problem, team_size(team)};
    if (!bytes_extend(&e->offsets, (size_t)problem->l * sizeof(int64_t)))
        return true;
    team_run(team, convert_rows, &job);
    int64_t *offsets = BYTES_AS(int64_t, e->offsets);
    for (int i = 0; i < problem->l; i++) {
        if (offsets[i + 1] < 0) {
            e->offsets.size = sizeof *offsets;
            return false;
        }
        offsets[i + 1] += offsets[i];
    }
    const size_t count = (size_t)offsets[problem->l];
    if (bytes_extend(&e->indices, count * sizeof(int32_t)) &&
        bytes_extend(&e->values, count * sizeof(double)))
        team_run(team, convert_rows, &job);
    return true;
}

/* LIBLINEAR's sums take nodes in any order, and add up those that share an index. */
static void append_sorted(struct examples *e, const struct feature_node *x)
{
    const size_t count = count_nodes(x);
    struct feature_node *sorted = malloc((count + 1) * sizeof *sorted);
    int32_t *indices = bytes_reserve(&e->indices, count * sizeof *indices);
    double *values = bytes_reserve(&e->values, count * sizeof *values);
    e->values.failed |= !sorted;
    if (sorted && indices && values && count) {
        qsort(memcpy(sorted, x, count * sizeof *sorted), count, sizeof *sorted, by_index);
        size_t last = 0;
        for (size_t k = 1; k < count; k++)
            if (sorted[k].index == sorted[last].index)
                sorted[last].value += sorted[k].value;
            else
                sorted[++last] = sorted[k];
        const size_t copied = (size_t)copy_nodes(e, sorted, last + 1, indices, values);
        e->indices.size += copied * sizeof *indices;
        e->values.size += copied * sizeof *values;
    }
    free(sorted);
    end_row(e);
}

sumopt_code examples_from_nodes(struct examples *e, const struct problem *problem,
                                const struct parameter *parameter, sumopt_error *error)
{
    enum { ROWS_PER_WORKER = 8192 };
    begin(e, problem->l, problem->n, problem->bias, problem->y, parameter);
    const char *fault = check_parameter(problem, parameter);
    if (fault || problem->l < 1 || problem->n < (problem->bias >= 0))
        return FAIL(error, SUMOPT_ERROR_OPTION, "%s", fault ? fault : "the problem is empty");
    struct team *team = team_create(0, 1 + problem->l / ROWS_PER_WORKER, SUMOPT_PIN_AUTO);
    if (!team)
        return out_of_memory(error);
    const bool is_sorted = convert_in_parallel(e, problem, team);
    team_destroy(team);
    for (int i = 0; !is_sorted && i < problem->l; i++)
        append_sorted(e, problem->x[i]);
    end_row(e);
    return finish(e, error);
}

sumopt_code examples_from_data(struct examples *e, const sumopt_data *data, double bias,
                               const struct parameter *parameter, sumopt_error *error)
{
    const int64_t *offsets = data->offsets;
    begin(e, (int)data->rows, (int)min64(INT32_MAX, data->features + (bias >= 0)), bias,
          data->labels, parameter);
    if (data->features >= INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_DATA, "too many features for a LIBLINEAR model");
    if (e->data.features == data->features) {
        bytes_append(&e->offsets, offsets + 1, (size_t)data->rows * sizeof *offsets);
        BYTES_PUSH(&e->offsets, int64_t, offsets[data->rows]);
        TRY(finish(e, error));
        e->data.values = data->values;
        e->data.indices = data->indices;
        return SUMOPT_OK;
    }
    for (int64_t i = 0; i < data->rows; i++) {
        const size_t count = (size_t)(offsets[i + 1] - offsets[i]);
        bytes_append(&e->indices, data->indices + offsets[i], count * sizeof(int32_t));
        bytes_append(&e->values, (const double *)data->values + offsets[i], count * sizeof(double));
        BYTES_PUSH(&e->indices, int32_t, (int32_t)data->features);
        BYTES_PUSH(&e->values, double, bias);
        end_row(e);
    }
    end_row(e);
    return finish(e, error);
}

void examples_free(struct examples *e)
{
    bytes_free(&e->values);
    bytes_free(&e->indices);
    bytes_free(&e->offsets);
}

double examples_largest_norm(const struct examples *e)
{
    const int64_t *offsets = e->data.offsets;
    const double *values = e->data.values;
    double largest = 0;
    for (int64_t i = 0; i < e->data.rows; i++) {
        double norm = e->columns > e->data.features;
        for (int64_t at = offsets[i]; at < offsets[i + 1]; at++)
            norm += square(values[at]);
        largest = dmax(largest, norm);
    }
    return largest > 0 ? largest : 1;
}
