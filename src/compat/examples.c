/* LIBLINEAR's rows, as sumopt takes them. */
#include <stdlib.h>

#include "compat/compat.h"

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

/* Returns false, having appended nothing, if the indices do not increase. */
static bool append_nodes(struct examples *e, const struct feature_node *x, size_t count)
{
    int32_t *indices = bytes_reserve(&e->indices, count * sizeof *indices);
    double *values = bytes_reserve(&e->values, count * sizeof *values);
    if (!indices || !values)
        return true;
    bool is_sorted = true;
    for (size_t k = 0; k < count; k++) {
        is_sorted &= !k || x[k].index > x[k - 1].index;
        indices[k] = x[k].index > 0 ? x[k].index - 1 : -1;
        values[k] = x[k].value;
    }
    if (count && e->columns > e->data.features && x[count - 1].index == e->columns)
        count--; /* the free bias */
    e->indices.size += is_sorted ? count * sizeof *indices : 0;
    e->values.size += is_sorted ? count * sizeof *values : 0;
    return is_sorted;
}

/* LIBLINEAR's sums take nodes in any order, and add up those that share an index. */
static void append_unsorted(struct examples *e, const struct feature_node *x, size_t count)
{
    struct feature_node *sorted = malloc(count * sizeof *sorted);
    if (!sorted) {
        e->values.failed = true;
        return;
    }
    qsort(memcpy(sorted, x, count * sizeof *sorted), count, sizeof *sorted, by_index);
    size_t last = 0;
    for (size_t k = 1; k < count; k++)
        if (sorted[k].index == sorted[last].index)
            sorted[last].value += sorted[k].value;
        else
            sorted[++last] = sorted[k];
    append_nodes(e, sorted, last + 1);
    free(sorted);
}

sumopt_code examples_from_nodes(struct examples *e, const struct problem *problem,
                                const struct parameter *parameter, sumopt_error *error)
{
    begin(e, problem->l, problem->n, problem->bias, problem->y, parameter);
    const char *fault = check_parameter(problem, parameter);
    if (fault || problem->l < 1 || problem->n < (problem->bias >= 0))
        return FAIL(error, SUMOPT_ERROR_OPTION, "%s", fault ? fault : "the problem is empty");
    for (int i = 0; i < problem->l; i++) {
        size_t count = 0;
        while (problem->x[i][count].index != -1)
            count++;
        if (!append_nodes(e, problem->x[i], count))
            append_unsorted(e, problem->x[i], count);
        end_row(e);
    }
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
        largest = greater(largest, norm);
    }
    return largest > 0 ? largest : 1;
}
