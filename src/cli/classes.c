#include "cli/classes.h"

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
