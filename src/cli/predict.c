/* sumopt predict: a block of rows at a time, in constant memory. */
#include "cli/predict.h"

#include <inttypes.h>

#include "cli/classes.h"
#include "cli/text.h"

/* Results at a time, so that many classes do not multiply a block's memory. */
enum { SLICE_RESULTS = 1 << 18 };
enum { DEFAULT_TOP = 5 };

static void print_label(const struct prediction *p, double label)
{
    const char *word = sumopt_schema_label(sumopt_model_schema(p->model), label);
    if (word)
        print_csv_string(p->out.file, word, p->is_for_spreadsheet);
    else
        print_number(p->out.file, label);
}

/* A ranking with `values` is a list of label:value, or in a spreadsheet two cells for each. */
static void print_row(struct prediction *p, const double *results, const double *values)
{
    const bool has_labels =
        p->top || (p->output == SUMOPT_OUTPUT_LABELS && sumopt_model_classes(p->model));
    if (p->ids.levels) {
        print_csv_string(p->out.file, p->ids.texts[*p->ids.levels++], p->is_for_spreadsheet);
        fputc(p->is_for_spreadsheet ? ',' : ' ', p->out.file);
    }
    for (int k = 0; k < p->width; k++) {
        if (k)
            fputc(p->is_for_spreadsheet || (p->top && !values) ? ',' : ' ', p->out.file);
        if (has_labels)
            print_label(p, results[k]);
        else
            print_number(p->out.file, results[k]);
        if (values) {
            fputc(p->is_for_spreadsheet ? ',' : ':', p->out.file);
            print_number(p->out.file, values[k]);
        }
    }
    fputc('\n', p->out.file);
}

static sumopt_data slice_of(const sumopt_data *block, int64_t first, int64_t most)
{
    sumopt_data slice = *block;
    slice.rows = min64(most, block->rows - first);
    if (block->offsets)
        slice.offsets = (const int64_t *)block->offsets + first;
    else
        slice.values = (const char *)block->values +
                       first * block->features * (block->value_type == SUMOPT_FLOAT32 ? 4 : 8);
    if (block->label_offsets)
        slice.label_offsets += first;
    else if (block->labels)
        slice.labels += first;
    if (block->weights)
        slice.weights += first;
    if (block->score_offsets)
        slice.score_offsets += first;
    return slice;
}

/* One output for every class or vector, in p->scores. */
static sumopt_code predict_each(struct prediction *p, const sumopt_data *slice,
                                sumopt_output output, sumopt_error *error)
{
    const size_t count = (size_t)(slice->rows * max64(1, sumopt_model_classes(p->model)));
    double *scores = bytes_reserve(&p->scores, count * sizeof *scores);
    return scores ? sumopt_predict(p->model, slice, output, scores, error) : out_of_memory(error);
}

/* The labels of a LIBLINEAR model, whose ties do not go by sumopt's order of the classes. */
static sumopt_code break_ties(struct prediction *p, const sumopt_data *slice, double *results,
                              sumopt_error *error)
{
    const int vectors = sumopt_model_vectors(p->model), *order = BYTES_AS(int, p->precedence);
    TRY(predict_each(p, slice, SUMOPT_OUTPUT_SCORES, error));
    const double *scores = BYTES_AS(double, p->scores);
    for (int64_t i = 0; i < slice->rows; i++, scores += vectors) {
        const double *of_class = vectors > 1 ? scores : (double[]){0, *scores};
        int best = order[0];
        for (int k = 1; k < sumopt_model_classes(p->model); k++)
            best = of_class[order[k]] > of_class[best] ? order[k] : best;
        const double label = sumopt_model_labels(p->model)[best];
        score_ranking(p, slice, i, &label, 1);
        if (p->output == SUMOPT_OUTPUT_LABELS)
            results[i] = label;
    }
    return SUMOPT_OK;
}

static sumopt_code rank_slice(struct prediction *p, const sumopt_data *slice, double *best,
                              sumopt_error *error)
{
    const int classes = sumopt_model_classes(p->model);
    double *values = best + slice->rows * p->top;
    TRY(sumopt_predict_top(p->model, slice, p->top, best, values, error));
    if (p->output == SUMOPT_OUTPUT_PROBABILITIES)
        TRY(predict_each(p, slice, p->output, error));
    for (int64_t i = 0; i < slice->rows; i++, best += p->top, values += p->top) {
        for (int k = 0; p->output == SUMOPT_OUTPUT_PROBABILITIES && k < p->top; k++)
            values[k] =
                BYTES_AS(double, p->scores)[i * classes + rank_label(sumopt_model_labels(p->model),
                                                                     classes, best[k])];
        score_ranking(p, slice, i, best, p->top);
        print_row(p, best, p->output == SUMOPT_OUTPUT_LABELS ? NULL : values);
    }
    return SUMOPT_OK;
}

static sumopt_code predict_slice(struct prediction *p, const sumopt_data *slice,
                                 sumopt_error *error)
{
    const size_t count = (size_t)(slice->rows * p->width * (p->top ? 2 : 1));
    double *results = bytes_reserve(&p->results, count * sizeof *results);
    if (!results)
        return out_of_memory(error);
    if (p->top)
        return rank_slice(p, slice, results, error);
    TRY(sumopt_predict(p->model, slice, p->output, results, error));
    if (p->precedence.size)
        TRY(break_ties(p, slice, results, error));
    for (int64_t i = 0; i < slice->rows; i++)
        print_row(p, results + i * p->width, NULL);
    return SUMOPT_OK;
}

/* The block's part of a file that has a number for each row. */
static sumopt_code take_numbers(const struct prediction *p, const struct loaded *file, int64_t rows,
                                const double **numbers, sumopt_error *error)
{
    const sumopt_row_numbers *all = &file->numbers;
    if (!all->name)
        return SUMOPT_OK;
    if (p->rows + rows > all->count)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: %" PRId64 " values, but the data has more rows",
                    all->name, all->count);
    *numbers = all->values + p->rows;
    return SUMOPT_OK;
}

static sumopt_code complete_block(struct prediction *p, sumopt_data *block, sumopt_error *error)
{
    const struct settings *settings = p->settings;
    if (!block->offsets && block->features != sumopt_model_features(p->model))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " columns of features, but the model has %" PRId64,
                    name_data(settings).text, block->features, sumopt_model_features(p->model));
    TRY(take_numbers(p, &p->weights, block->rows, &block->weights, error));
    TRY(take_numbers(p, &p->offsets, block->rows, &block->score_offsets, error));
    if (settings->no_offset) {
        double *zeros = bytes_reserve(&p->zeros, (size_t)block->rows * sizeof *zeros);
        if (!(block->score_offsets = zeros))
            return out_of_memory(error);
        zero_doubles(zeros, block->rows);
    }
    if (sumopt_model_needs_offsets(p->model) && !block->score_offsets)
        return USAGE_ERROR(
            "the model was trained with an offset or an exposure, and %s has none: give --offset "
            "or --exposure with a FILE or a COLUMN, or --no-offset to predict at an offset of 0",
            name_data(settings).text);
    return SUMOPT_OK;
}

/* The library counts a bad row from the first that it was given. */
static sumopt_code place_error(int64_t rows_before, sumopt_code code, sumopt_error *error)
{
    if (code != SUMOPT_ERROR_DATA || !rows_before)
        return code;
    const sumopt_error cause = *error;
    return FAIL(error, code, "after the first %" PRId64 " rows, %s", rows_before, cause.message);
}

static sumopt_code predict_block(void *context, const sumopt_data *given, sumopt_error *error)
{
    struct prediction *p = context;
    sumopt_data block = *given;
    TRY(complete_block(p, &block, error));
    p->ids = block.keys ? *block.keys : (sumopt_key){0};
    /* First, because the meter names a bad row by its place in the block. */
    if (block.labels || block.label_offsets)
        TRY(score_block(p, &block, error));
    const bool needs_each = p->precedence.size || p->output == SUMOPT_OUTPUT_PROBABILITIES;
    const int64_t width = needs_each ? max64(1, sumopt_model_classes(p->model)) : p->width;
    const int64_t rows = divide_up(SLICE_RESULTS, width);
    for (int64_t first = 0; first < block.rows; first += rows) {
        const sumopt_data slice = slice_of(&block, first, rows);
        TRY(place_error(first, predict_slice(p, &slice, error), error));
    }
    p->rows += block.rows;
    return ferror(p->out.file)
               ? fail_errno(error, p->out.path ? p->out.path : "standard output", "cannot write")
               : SUMOPT_OK;
}

static sumopt_code predict_npy_block(void *context, const sumopt_data *given, sumopt_error *error)
{
    struct prediction *p = context;
    sumopt_data block = *given;
    TRY(take_numbers(p, &p->labels, block.rows, &block.labels, error));
    const int64_t before = p->rows;
    return place_error(before, predict_block(p, &block, error), error);
}

static sumopt_code predict_npy(struct prediction *p, struct files *files, sumopt_error *error)
{
    sumopt_source source = *files->sources;
    source.multilabel = p->settings->multilabel; /* a multi-label model ranks for any matrix */
    TRY(check_npy_options(&source, error));
    if (p->settings->labels)
        TRY(load_column(&p->labels, p->settings->labels, source.schema, source.schema, ANY_COUNT,
                        "", error));
    struct npy matrix = {.consume = predict_npy_block, .context = p};
    const sumopt_code code = npy_load(&matrix, files, error);
    npy_free(&matrix);
    return code ? code : check_row_count(&p->labels, p->rows, error);
}

static sumopt_code predict_files(struct prediction *p, struct files *files, sumopt_error *error)
{
    TRY(explain_side_columns(files->sources,
                             is_npy(files->streams[0])
                                 ? predict_npy(p, files, error)
                                 : sumopt_read_blocks(files->sources, predict_block, p, error),
                             error));
    TRY(check_row_count(&p->weights, p->rows, error));
    return check_row_count(&p->offsets, p->rows, error);
}

static sumopt_code choose_output(struct prediction *p, sumopt_error *error)
{
    const struct settings *settings = p->settings;
    const int classes = sumopt_model_classes(p->model);
    if (!classes && (settings->top || settings->multilabel))
        return USAGE_ERROR("--top and --multilabel need a classifier, and this is a regression");
    p->output = settings->proba    ? SUMOPT_OUTPUT_PROBABILITIES
                : settings->scores ? SUMOPT_OUTPUT_SCORES
                                   : SUMOPT_OUTPUT_LABELS;
    const bool ranks = settings->source.multilabel && p->output == SUMOPT_OUTPUT_LABELS;
    p->top = (int)min64(classes, settings->top ? settings->top : ranks * DEFAULT_TOP);
    p->width = p->top             ? p->top
               : settings->proba  ? classes
               : settings->scores ? sumopt_model_vectors(p->model)
                                  : 1;
    p->is_for_spreadsheet = is_spreadsheet(settings->output);
    for (int place = 0; place <= p->top; place++)
        BYTES_PUSH(&p->hits, double, 0);
    return p->hits.failed || p->precedence.failed ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code predict_all(struct prediction *p, struct settings *settings, struct files *files,
                               sumopt_error *error)
{
    TRY(find_side_columns(settings, error));
    TRY(check_output(settings->output, settings, error));
    TRY(load_any_model(settings->model, &p->model, &p->precedence, error));
    TRY(load_row_numbers(settings, &p->weights, &p->offsets, error));
    TRY(sumopt_meter_create(p->model, &p->meter, error));
    settings->source.multilabel |= sumopt_model_is_multilabel(p->model);
    TRY(choose_output(p, error));

    sumopt_source source = settings->source;
    char summary[1024] = "";
    source.schema = sumopt_model_schema(p->model);
    source.keys = &settings->id;
    source.key_count = settings->id != NULL;
    source.warn = print_warning;
    source.summary = summary;
    source.summary_size = sizeof summary;
    TRY(files_open(files, settings->data, settings->data_count, &source, error));
    TRY(output_begin(&p->out, settings->output, error));
    TRY(output_end(&p->out, predict_files(p, files, error), error));
    fflush(stdout);
    if (settings->quiet)
        return SUMOPT_OK;
    if (*summary)
        note("%s: %s", files->count > 1 ? name_data(settings).text : files->sources->name, summary);
    if (p->width > 1 && !p->top)
        note("the columns are the classes %s", list_model_classes(p->model).text);
    describe_metrics(p);
    return SUMOPT_OK;
}

sumopt_code run_predict(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    if (settings->proba && settings->scores)
        return USAGE_ERROR("give --proba or --scores, not both");
    if (is_crf_model(settings->model))
        return predict_sequences(settings, error);
    struct prediction p = {.settings = settings};
    struct files files = {0};
    const sumopt_code code = predict_all(&p, settings, &files, error);
    files_close(&files);
    sumopt_meter_free(p.meter);
    sumopt_model_free(p.model);
    loaded_free(&p.weights);
    loaded_free(&p.offsets);
    loaded_free(&p.labels);
    bytes_free(&p.results);
    bytes_free(&p.scores);
    bytes_free(&p.zeros);
    bytes_free(&p.precedence);
    bytes_free(&p.hits);
    return code;
}
