/* Trains on four points and classifies a fifth.
 *
 *   cc train.c $(pkg-config --cflags --libs sumopt) */
#include <stdio.h>
#include <sumopt.h>

int main(void)
{
    const double x[] = {1, 2, 2, 1, -1, -1, -2, 0}, y[] = {1, 1, 0, 0}, unseen[] = {3, 1};
    sumopt_data data = sumopt_default_data();
    data.rows = 4;
    data.features = 2;
    data.values = x;
    data.labels = y;

    sumopt_model *model;
    sumopt_error error;
    if (sumopt_train(&data, NULL, &model, NULL, &error)) {
        fprintf(stderr, "%s\n", error.message);
        return 1;
    }

    double label;
    data.rows = 1;
    data.values = unseen;
    const sumopt_code code = sumopt_predict(model, &data, SUMOPT_OUTPUT_LABELS, &label, &error);
    if (!code)
        printf("class %g\n", label);
    sumopt_model_free(model);
    return code != SUMOPT_OK;
}
