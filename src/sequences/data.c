#include "sequences/data.h"

#include <inttypes.h>

#define REFUSE(...) FAIL(error, SUMOPT_ERROR_DATA, __VA_ARGS__)

/* Sums of squares of the values must stay finite. */
static const double MAX_VALUE = 1e100;

static sumopt_code check_positions(const char *name, const int64_t *positions, int64_t count,
                                   sumopt_error *error)
{
    if (!count)
        return SUMOPT_OK;
    if (!positions)
        return REFUSE("%s is NULL", name);
    if (positions[0])
        return REFUSE("%s must begin at 0, not %" PRId64, name, positions[0]);
    for (int64_t k = 0; k < count; k++)
        if (positions[k + 1] < positions[k])
            return REFUSE("%s must not decrease, but does after position %" PRId64, name, k);
    return SUMOPT_OK;
}

static sumopt_code check_sequence(const sumopt_sequences *data, int64_t i, bool is_training,
                                  sumopt_error *error)
{
#define REFUSE_ITEM(text, ...)                                                                     \
    REFUSE("sequence %" PRId64 ", item %" PRId64 " (from 0): " text, i, item - data->starts[i],    \
           __VA_ARGS__)
    const int64_t lowest = is_training ? 0 : -1;
    const int64_t highest = is_training ? data->attribute_count - 1 : INT32_MAX;
    for (int64_t item = data->starts[i]; item < data->starts[i + 1]; item++) {
        if (is_training && (data->labels[item] < 0 || data->labels[item] >= data->label_count))
            return REFUSE_ITEM("label %d is not between 0 and %" PRId64, data->labels[item],
                               data->label_count - 1);
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++) {
            if (data->indices[k] < lowest || data->indices[k] > highest)
                return REFUSE_ITEM("attribute %d is not between %" PRId64 " and %" PRId64,
                                   data->indices[k], lowest, highest);
            if (!(fabs(value_or_one(data->values, k)) <= MAX_VALUE))
                return REFUSE_ITEM("a value must be finite and at most %g in size, not %g",
                                   MAX_VALUE, value_or_one(data->values, k));
        }
    }
    return SUMOPT_OK;
}

static sumopt_code check_names(const char *what, const char *const *names, int64_t count,
                               sumopt_error *error)
{
    for (int64_t k = 0; names && k < count; k++)
        if (!names[k])
            return REFUSE("the name of %s %" PRId64 " is NULL", what, k);
    return SUMOPT_OK;
}

static sumopt_code check_for_training(const sumopt_sequences *data, sumopt_error *error)
{
    if (!sequences_items(data))
        return REFUSE("there are no items to train on");
    if (!data->labels)
        return REFUSE("training needs labels");
    if (data->label_count < 1 || data->label_count > SUMOPT_MAX_CLASSES)
        return REFUSE("a CRF takes 1 to %d labels, not %" PRId64, SUMOPT_MAX_CLASSES,
                      data->label_count);
    if (data->attribute_count < 0 || data->attribute_count > INT32_MAX)
        return REFUSE("a CRF takes 0 to 2^31 - 1 attributes, not %" PRId64, data->attribute_count);
    if (isnan(data->min_frequency))
        return FAIL(error, SUMOPT_ERROR_OPTION, "min_frequency must be a number");
    TRY(check_names("attribute", data->attribute_names, data->attribute_count, error));
    return check_names("label", data->label_names, data->label_count, error);
}

sumopt_code sequences_import(sumopt_sequences *data, const sumopt_sequences *given,
                             bool is_training, sumopt_error *error)
{
    *data = sumopt_default_sequences();
    TRY(import_struct(data, given, SIZE_THROUGH(sumopt_sequences, min_frequency), "sequences",
                      error));
    if (data->count < 0 || data->count > SUMOPT_MAX_ROWS)
        return REFUSE("there can be 0 to 2^31 - 1 sequences, not %" PRId64, data->count);
    TRY(check_positions("starts", data->starts, data->count, error));
    TRY(check_positions("offsets", data->offsets, sequences_items(data), error));
    if (sequences_entries(data) && !data->indices)
        return REFUSE("indices is NULL");
    if (is_training)
        TRY(check_for_training(data, error));
    for (int64_t i = 0; i < data->count; i++)
        TRY(check_sequence(data, i, is_training, error));
    return SUMOPT_OK;
}
