/* Trains on a LIBSVM or CSV file and prints the report. It is serial or parallel according to the
 * library that it finds.
 *
 *   cc from_file.c $(pkg-config --cflags --libs sumopt-serial) */
#include <stdio.h>
#include <sumopt.h>

int main(int argc, char **argv)
{
    const sumopt_source source = sumopt_default_source(argc > 1 ? argv[1] : "/dev/stdin");
    sumopt_options options = sumopt_default_options();
    sumopt_report report = sumopt_default_report();
    sumopt_dataset *dataset = NULL;
    sumopt_model *model = NULL;
    sumopt_error error;
    options.tol = 1e-9;

    const int failed =
        sumopt_read(&source, &dataset, &error) ||
        sumopt_train(sumopt_dataset_data(dataset), &options, &model, &report, &error);
    if (failed)
        fprintf(stderr, "%s\n", error.message);
    else
        printf("%s objective %.12f threads %d\n",
               sumopt_name(SUMOPT_CHOICE_STATUS, (int)report.status), report.objective,
               report.threads);
    sumopt_model_free(model);
    sumopt_dataset_free(dataset);
    return failed;
}
