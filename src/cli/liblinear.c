/* sumopt liblinear-train and liblinear-predict: LIBLINEAR's two programs, on sumopt's reader. */
#include <stdlib.h>

#include "base/number.h"
#include "cli/stream.h"
#include "cli/text.h"
#include "compat/compat.h"

static const char TRAIN_USAGE[] =
    "Usage: sumopt liblinear-train [options] DATA [MODEL]\n"
    "  -s TYPE   the objective; default 1\n"
    "              0, 7  logistic        1, 2  squared hinge     3  hinge     4  Crammer-Singer\n"
    "              5  squared hinge, L1  6  logistic, L1         21 one-class SVM\n"
    "              11, 12  squared SVR   13  SVR\n"
    "  -c C      the cost; default 1\n"
    "  -p P      the epsilon of SVR; default 0.1\n"
    "  -n NU     the nu of the one-class SVM; default 0.5\n"
    "  -e EPS    the tolerance, on LIBLINEAR's scale\n"
    "  -B BIAS   append a column of this value; default -1, none\n"
    "  -R        do not penalize that column; needs -B 1\n"
    "  -wI W     multiply the cost of class I by W\n"
    "  -v N      N-fold cross-validation\n"
    "  -C        search for C, and for p (-s 0, 2 and 11)\n"
    "  -m N      use at most N threads\n"
    "  -q        quiet\n";

static const char PREDICT_USAGE[] =
    "Usage: sumopt liblinear-predict [options] DATA MODEL OUTPUT\n"
    "  -b 0|1    write probabilities too (logistic models); default 0\n"
    "  -q        quiet\n";

static void say_nothing(const char *text)
{
}

/* LIBLINEAR's programs end with 1 whatever went wrong. */
static int finish(sumopt_code code, const sumopt_error *error, const char *usage)
{
    if (code)
        fprintf(stderr, "ERROR: %s\n%s", error->message, code == SUMOPT_ERROR_OPTION ? usage : "");
    return code != SUMOPT_OK;
}

static sumopt_source libsvm_source(int threads)
{
    sumopt_source source = sumopt_default_source(NULL);
    source.format = SUMOPT_FORMAT_LIBSVM;
    source.zero_based = -1;
    source.threads = threads;
    return source;
}

/* Running sums for LIBLINEAR's closing lines. */
struct tally {
    double count, correct, error, v, y, vv, yy, vy;
};

static void tally_add(struct tally *t, double prediction, double label)
{
    *t = (struct tally){t->count + 1,
                        t->correct + (prediction == label),
                        t->error + square(prediction - label),
                        t->v + prediction,
                        t->y + label,
                        t->vv + square(prediction),
                        t->yy + square(label),
                        t->vy + prediction * label};
}

static double squared_correlation(const struct tally *t)
{
    return square(t->count * t->vy - t->v * t->y) /
           ((t->count * t->vv - square(t->v)) * (t->count * t->yy - square(t->y)));
}

/* ---- Training ---- */

struct training {
    struct parameter parameter;
    double bias, folds, threads;
    bool searches, has_c, has_p;
    const char *data_path, *model_path;
    char default_path[PATH_MAX];
    struct bytes weight_labels, weights, predictions;
    struct stream *stream;
    sumopt_dataset *dataset;
    struct examples examples;
    struct model *model;
};

static sumopt_code parse_valued_flag(struct training *t, const char *flag, const char *text,
                                     sumopt_error *error)
{
    char *end = NULL;
    double label;
    const double value = text ? strtod(text, &end) : (double)NAN;
    if (isnan(value) || end == text || end[strspn(end, " \r\n")])
        return USAGE_ERROR("%.20s needs a number", flag);
    double *const fields[] = {&t->parameter.C, &t->parameter.p, &t->parameter.nu, &t->parameter.eps,
                              &t->bias,        &t->folds,       &t->threads};
    const char *letters = "cpneBvm", *letter = flag[1] ? strchr(letters, flag[1]) : NULL;
    t->has_c |= flag[1] == 'c';
    t->has_p |= flag[1] == 'p';
    if (flag[1] == 'v' && value < 2)
        return USAGE_ERROR("cross-validation needs at least 2 folds");
    if (letter) {
        *fields[letter - letters] = value;
    } else if (flag[1] == 's') {
        t->parameter.solver_type = value >= 0 && value < SOLVER_TYPES ? (int)value : SOLVER_TYPES;
    } else if (flag[1] == 'w' && is_number(flag + 2, '.', &label) && fabs(label) <= INT32_MAX) {
        BYTES_PUSH(&t->weight_labels, int, (int)label);
        BYTES_PUSH(&t->weights, double, value);
    } else {
        return USAGE_ERROR("unknown option %.20s", flag);
    }
    return SUMOPT_OK;
}

static sumopt_code parse_training(struct training *t, char **argv, sumopt_error *error)
{
    struct parameter *p = &t->parameter;
    *p = (struct parameter){
        .solver_type = -1, .eps = HUGE_VAL, .C = 1, .p = 0.1, .nu = 0.5, .regularize_bias = 1};
    t->bias = -1;
    for (argv++; *argv && **argv == '-' && (*argv)[1]; argv++) {
        if (!strcmp(*argv, "-q"))
            set_print_string_function(say_nothing);
        else if (!strcmp(*argv, "-C"))
            t->searches = true;
        else if (!strcmp(*argv, "-R"))
            p->regularize_bias = 0;
        else if (parse_valued_flag(t, argv[0], argv[1], error))
            return error->code;
        else
            argv++;
    }
    if (!(t->data_path = argv[0]))
        return USAGE_ERROR("no training file");
    const char *slash = strrchr(argv[0], '/');
    snprintf(t->default_path, sizeof t->default_path, "%s.model", slash ? slash + 1 : argv[0]);
    t->model_path = argv[1] ? argv[1] : t->default_path;

    if (t->weights.failed || t->weight_labels.failed)
        return out_of_memory(error);
    p->nr_weight = (int)BYTES_COUNT(int, t->weight_labels);
    p->weight_label = BYTES_AS(int, t->weight_labels);
    p->weight = BYTES_AS(double, t->weights);
    if (p->solver_type < 0)
        p->solver_type = t->searches ? 2 : 1;
    if (isinf(p->eps) && solver_type_find(p->solver_type))
        p->eps = solver_type_find(p->solver_type)->default_eps;
    t->threads = clamp(t->threads, 0, SUMOPT_MAX_THREADS);
    t->folds = t->folds > 0 ? dmin(t->folds, INT32_MAX) : t->searches ? 5 : 0;
    const char *fault = check_parameter(&(struct problem){.bias = t->bias}, p);
    return fault ? USAGE_ERROR("%s", fault) : SUMOPT_OK;
}

static sumopt_code search(const struct training *t, sumopt_error *error)
{
    struct best_parameters best;
    printf("Doing parameter search with %d-fold cross validation.\n", (int)t->folds);
    TRY(examples_search(&t->examples, &t->parameter, (int)t->folds, t->has_c ? t->parameter.C : -1,
                        t->has_p ? t->parameter.p : -1, &best, error));
    if (best.p < 0)
        printf("Best C = %g  CV accuracy = %g%%\n", best.c, 100 * best.score);
    else
        printf("Best C = %g Best p = %g  CV MSE = %g\n", best.c, best.p, best.score);
    return SUMOPT_OK;
}

static sumopt_code cross_validate(struct training *t, sumopt_error *error)
{
    const sumopt_data *data = &t->examples.data;
    double *predictions = bytes_extend(&t->predictions, (size_t)data->rows * sizeof *predictions);
    if (!predictions)
        return out_of_memory(error);
    TRY(examples_cross_validate(&t->examples, &t->parameter, (int)t->folds, predictions, error));
    struct tally tally = {0};
    for (int64_t row = 0; row < data->rows; row++)
        tally_add(&tally, predictions[row], data->labels[row]);
    if (solver_type_find(t->parameter.solver_type)->is_regression)
        printf("Cross Validation Mean squared error = %g\nCross Validation Squared correlation "
               "coefficient = %g\n",
               tally.error / tally.count, squared_correlation(&tally));
    else
        printf("Cross Validation Accuracy = %g%%\n", 100 * tally.correct / tally.count);
    return SUMOPT_OK;
}

static sumopt_code train_from_file(struct training *t, char **argv, sumopt_error *error)
{
    TRY(parse_training(t, argv, error));
    if (t->folds == 0)
        TRY(check_output(t->model_path, &(struct settings){.data = &t->data_path, .data_count = 1},
                         error));
    sumopt_source source = libsvm_source((int)t->threads);
    TRY(stream_open(t->data_path, &source, &t->stream, error));
    TRY(sumopt_read(&source, &t->dataset, error));
    const sumopt_data *data = sumopt_dataset_data(t->dataset);
    if (sumopt_schema_label(data->schema, 0))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the labels are words; sumopt train takes those",
                    t->data_path);
    TRY(examples_from_data(&t->examples, data, t->bias, &t->parameter, error));
    t->examples.threads = (int)t->threads;
    if (t->folds > 0)
        return t->searches ? search(t, error) : cross_validate(t, error);

    struct replacement out;
    TRY(examples_train(&t->examples, &t->parameter, NULL, 0, &t->model, error));
    TRY(output_begin_in_place(&out, t->model_path, error));
    model_print(t->model, out.file);
    return output_end(&out, SUMOPT_OK, error);
}

int run_liblinear_train(int argc, char **argv)
{
    if (argc == 2 && !strcmp(argv[1], "--help"))
        return fputs(TRAIN_USAGE, stdout) < 0;
    struct training t = {0};
    sumopt_error error;
    const sumopt_code code = train_from_file(&t, argv, &error);
    free_and_destroy_model(&t.model);
    examples_free(&t.examples);
    sumopt_dataset_free(t.dataset);
    stream_close(t.stream);
    bytes_free(&t.weight_labels);
    bytes_free(&t.weights);
    bytes_free(&t.predictions);
    return finish(code, &error, TRAIN_USAGE);
}

/* ---- Prediction ---- */

struct prediction {
    bool wants_probabilities;
    struct model *model;
    struct stream *stream;
    struct replacement out;
    struct bytes nodes, scores;
    struct tally tally;
};

static sumopt_code predict_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    struct prediction *p = context;
    const struct model *model = p->model;
    const int64_t *offsets = block->offsets;
    for (int64_t row = 0; row < block->rows; row++) {
        p->nodes.size = 0;
        for (int64_t at = offsets[row];
             at < offsets[row + 1] && block->indices[at] < model->nr_feature; at++)
            BYTES_PUSH(&p->nodes, struct feature_node, block->indices[at] + 1,
                       ((const double *)block->values)[at]);
        if (model->bias >= 0)
            BYTES_PUSH(&p->nodes, struct feature_node, model->nr_feature + 1, model->bias);
        BYTES_PUSH(&p->nodes, struct feature_node, -1, 0);
        double *scores = bytes_reserve(&p->scores, (size_t)model->nr_class * sizeof *scores);
        if (!scores || p->nodes.failed)
            return out_of_memory(error);
        const double label = (p->wants_probabilities ? predict_probability : predict_values)(
            model, BYTES_AS(struct feature_node, p->nodes), scores);
        fprintf(p->out.file, p->wants_probabilities ? "%g" : "%.17g", label);
        for (int k = 0; p->wants_probabilities && k < model->nr_class; k++)
            fprintf(p->out.file, " %g", scores[k]);
        fputc('\n', p->out.file);
        tally_add(&p->tally, label, block->labels[row]);
    }
    return SUMOPT_OK;
}

static sumopt_code predict_from_file(struct prediction *p, char **argv, sumopt_error *error)
{
    for (argv++; *argv && **argv == '-' && (*argv)[1]; argv++) {
        if (!strcmp(*argv, "-q"))
            set_print_string_function(say_nothing);
        else if (!strcmp(*argv, "-b") && argv[1])
            p->wants_probabilities = strcmp(*++argv, "0") != 0;
        else
            return USAGE_ERROR("unknown option %.20s", *argv);
    }
    if (!argv[0] || !argv[1] || !argv[2])
        return USAGE_ERROR("three files are needed");
    TRY(check_output(
        argv[2],
        &(struct settings){.model = argv[1], .data = (const char *[]){argv[0]}, .data_count = 1},
        error));
    FILE *file = fopen(argv[1], "re");
    if (!file)
        return fail_errno(error, argv[1], "cannot open");
    const sumopt_code code = model_scan(file, argv[1], &p->model, error);
    fclose(file);
    TRY(code);
    if (p->wants_probabilities && !check_probability_model(p->model))
        return FAIL(error, SUMOPT_ERROR_DATA, "only logistic models have probabilities");

    sumopt_source source = libsvm_source(0);
    TRY(stream_open(argv[0], &source, &p->stream, error));
    TRY(output_begin_in_place(&p->out, argv[2], error));
    for (int k = 0; p->wants_probabilities && k < p->model->nr_class; k++)
        fprintf(p->out.file, "%s %d%s", k ? "" : "labels", p->model->label[k],
                k + 1 < p->model->nr_class ? "" : "\n");
    TRY(output_end(&p->out, sumopt_read_blocks(&source, predict_block, p, error), error));
    const struct tally *t = &p->tally;
    if (check_regression_model(p->model))
        inform("Mean squared error = %g (regression)\nSquared correlation coefficient = %g "
               "(regression)\n",
               t->error / t->count, squared_correlation(t));
    else
        inform("Accuracy = %g%% (%.0f/%.0f)\n", t->correct / t->count * 100, t->correct, t->count);
    return SUMOPT_OK;
}

int run_liblinear_predict(int argc, char **argv)
{
    if (argc == 2 && !strcmp(argv[1], "--help"))
        return fputs(PREDICT_USAGE, stdout) < 0;
    struct prediction p = {0};
    sumopt_error error;
    const sumopt_code code = predict_from_file(&p, argv, &error);
    free_and_destroy_model(&p.model);
    stream_close(p.stream);
    bytes_free(&p.nodes);
    bytes_free(&p.scores);
    return finish(code, &error, PREDICT_USAGE);
}
