#include "cli/classes.h"

#include "base/cluster.h"
#include "cli/text.h"

struct class_list list_classes(const sumopt_schema *schema, const double *labels, int count)
{
    struct class_list list = {""};
    for (int k = 0; k < count; k++) {
        const char *word = sumopt_schema_label(schema, labels[k]), *comma = k ? ", " : "";
        const size_t used = strlen(list.text), room = sizeof list.text - used;
        if (room < 80) {
            snprintf(list.text + used, room, ", ...");
            break;
        }
        if (word)
            snprintf(list.text + used, room, "%s%.60s", comma, word);
        else
            snprintf(list.text + used, room, "%s%.15g", comma, labels[k]);
    }
    return list;
}

struct class_list list_model_classes(const sumopt_model *model)
{
    return list_classes(sumopt_model_schema(model), sumopt_model_labels(model),
                        sumopt_model_classes(model));
}

int rank_label(const double *labels, int count, double label)
{
    int low = 0;
    while (low < count) {
        const int middle = (low + count) / 2;
        if (labels[middle] < label)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

/* The labels of rows that have weight, increasing. One too many marks an overflow. */
static int find_classes(const sumopt_data *data, double labels[SUMOPT_MAX_CLASSES + 1], int count)
{
    for (int64_t row = 0; row < data->rows && count <= SUMOPT_MAX_CLASSES; row++) {
        const double label = data->labels[row] + 0.0;
        const int at = rank_label(labels, count, label);
        if ((at < count && labels[at] == label) || (data->weights && data->weights[row] == 0))
            continue;
        if (!isfinite(label))
            return 0;
        memmove(labels + at + 1, labels + at, (size_t)(count++ - at) * sizeof *labels);
        labels[at] = label;
    }
    return count;
}

struct classes {
    int count;
    double labels[SUMOPT_MAX_CLASSES + 1];
};

static bool add_classes(void *context, const char *labels, size_t size)
{
    struct classes *all = context;
    const sumopt_data data = {.rows = (int64_t)(size / sizeof(double)),
                              .labels = (const void *)labels};
    all->count = find_classes(&data, all->labels, all->count);
    return true;
}

/* People number their classes from 0 or 1, seldom have many, and have several rows of each. */
static bool look_like_measurements(const double *labels, int count, int64_t rows)
{
    enum { MANY = 20, VERY_MANY = 100 };
    const bool are_numbered =
        (labels[0] == 0 || labels[0] == 1) && labels[count - 1] - labels[0] == count - 1;
    return count > VERY_MANY ||
           (!are_numbered && (count > MANY || (count > 3 && 2 * count > rows)));
}

static bool classifies(sumopt_loss loss)
{
    /* The library has the list: only a regression makes a model without classes. */
    sumopt_model *model = NULL;
    const sumopt_code code =
        sumopt_model_create(loss, 0, NULL, 1, &(double){0}, NULL, &model, NULL);
    sumopt_model_free(model);
    return code != SUMOPT_OK;
}

void review_classes(const sumopt_data *data, const struct settings *settings)
{
    if (!classifies(settings->options.loss) || data->label_offsets)
        return;
    struct classes own, all;
    own.count = find_classes(data, own.labels, 0);
    all = own;
    cluster_gather(settings->options.cluster,
                   &(struct bytes){(char *)own.labels, (size_t)own.count * sizeof(double)},
                   add_classes, &all, NULL);
    const double *labels = all.labels;
    const int count = all.count;
    if (count < 2)
        return;
    const char *over = count > SUMOPT_MAX_CLASSES ? "over " : "";
    const int shown = (int)min64(count, SUMOPT_MAX_CLASSES);
    if (!settings->quiet)
        note("%s%d classes: %s", over, shown, list_classes(data->schema, labels, count).text);
    if (!settings->has_loss && !sumopt_schema_label(data->schema, 0) &&
        look_like_measurements(labels, count, settings->total_rows))
        note("sumopt: warning: the labels make %s%d classes; if they are amounts, give --loss "
             "squared",
             over, shown);
}
