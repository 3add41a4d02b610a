#include "cli/review.h"

#include <float.h>

#include "base/cluster.h"
#include "cli/classes.h"
#include "cli/text.h"

/* People seldom have over MANY_CLASSES, unless they number them. Up to VERY_MANY_CLASSES the
 * default loss is multinomial; more are cheaper against the rest, side by side and in a sparse
 * model. */
enum { MANY_CLASSES = 20, VERY_MANY_CLASSES = 100 };
/* A sample of many numbered classes may lack a few. */
static const double LEAST_COVERAGE = 0.99;
/* Under a log link, MAX_OFFSET_SPAN multiplies the means by over 10^8, and MAX_OFFSET by over
 * 10^17. Real exposures do neither. */
static const double MAX_OFFSET_SPAN = 20, MAX_OFFSET = 40;
/* A loss of deviance that is at least CLEAR_EXCESS times a row's mean is no chance: five sigma. */
static const double CLEAR_EXCESS = 25;

static bool has_weight(const sumopt_data *data, int64_t row)
{
    return !data->weights || data->weights[row] != 0;
}

/* Over the rows that have weight, on all ranks. */
static struct interval range_of(const sumopt_data *data, const double *values,
                                sumopt_cluster *cluster)
{
    struct interval range = {DBL_MAX, -DBL_MAX};
    for (int64_t row = 0; row < data->rows; row++)
        if (has_weight(data, row))
            range = (struct interval){dmin(range.low, values[row]), dmax(range.high, values[row])};
    range.low = cluster_survey(cluster, range.low).least;
    range.high = cluster_survey(cluster, range.high).most;
    return range;
}

/* ---- Classes ---- */

/* The labels of rows that have weight, increasing. One too many marks an overflow. */
static int find_classes(const sumopt_data *data, double labels[SUMOPT_MAX_CLASSES + 1], int count)
{
    for (int64_t row = 0; row < data->rows && count <= SUMOPT_MAX_CLASSES; row++) {
        const double label = data->labels[row] + 0.0;
        const int at = rank_label(labels, count, label);
        if ((at < count && labels[at] == label) || !has_weight(data, row))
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

static bool classifies(sumopt_loss loss)
{
    /* The library has the list: only a regression makes a model without classes. */
    sumopt_model *model = NULL;
    const sumopt_code code =
        sumopt_model_create(loss, 0, NULL, 1, &(double){0}, NULL, &model, NULL);
    sumopt_model_free(model);
    return code != SUMOPT_OK;
}

/* Whether the labels count up from 0 or 1. */
static sumopt_code check_numbering(const sumopt_data *data, sumopt_cluster *cluster,
                                   bool *is_numbered, sumopt_error *error)
{
    const struct interval range = range_of(data, data->labels, cluster);
    *is_numbered = (range.low == 0 || range.low == 1) && range.high <= SUMOPT_MAX_LABELS;
    if (!*is_numbered)
        return SUMOPT_OK;
    struct pool pool = {0};
    const int64_t count = (int64_t)range.high + 1;
    double *rows = POOL_NEW(&pool, double, count), found = 0;
    if (!rows)
        return out_of_memory(error);
    for (int64_t row = 0; row < data->rows; row++)
        if (has_weight(data, row) && data->labels[row] == floor(data->labels[row]))
            rows[(int64_t)data->labels[row]]++;
    cluster_sum(cluster, rows, count);
    for (int64_t label = 0; label < count; label++)
        found += rows[label] > 0;
    pool_clear(&pool);
    *is_numbered = found >= LEAST_COVERAGE * ((double)count - range.low);
    return SUMOPT_OK;
}

/* Amounts take many values, or nearly one for each row. */
static sumopt_code refuse_amounts(const sumopt_data *data, const struct settings *settings,
                                  int count, const char *classes, sumopt_error *error)
{
    const bool are_many = count > MANY_CLASSES || (count > 3 && 2 * count > settings->total_rows);
    if (!are_many || sumopt_schema_label(data->schema, 0))
        return SUMOPT_OK;
    bool is_numbered;
    TRY(check_numbering(data, settings->options.cluster, &is_numbered, error));
    if (!is_numbered)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the labels would make %s, and look like amounts: for regression give "
                    "--loss squared, or for classes --loss multinomial or --loss logistic",
                    name_data(settings).text, classes);
    if (count > VERY_MANY_CLASSES)
        note("sumopt: warning: the labels make %s; if they are amounts, give --loss squared",
             classes);
    return SUMOPT_OK;
}

static bool suits_multinomial(const struct settings *settings, int classes, bool has_offsets)
{
    sumopt_options options = settings->options;
    options.loss = SUMOPT_LOSS_MULTINOMIAL;
    return classes > 2 && classes <= VERY_MANY_CLASSES && !has_offsets &&
           (!options.warm_start || sumopt_model_loss(options.warm_start) == options.loss) &&
           !sumopt_check_options(&options, NULL);
}

static sumopt_code review_classes(const sumopt_data *data, struct settings *settings,
                                  bool has_offsets, sumopt_error *error)
{
    struct classes own, all;
    own.count = find_classes(data, own.labels, 0);
    all = own;
    cluster_gather(settings->options.cluster,
                   &(struct bytes){(char *)own.labels, (size_t)own.count * sizeof(double)},
                   add_classes, &all, NULL);
    if (all.count < 2)
        return SUMOPT_OK;
    char classes[32];
    snprintf(classes, sizeof classes, "%s%d classes", all.count > SUMOPT_MAX_CLASSES ? "over " : "",
             (int)min64(all.count, SUMOPT_MAX_CLASSES));
    if (!settings->has_loss) {
        TRY(refuse_amounts(data, settings, all.count, classes, error));
        if (suits_multinomial(settings, all.count, has_offsets))
            settings->options.loss = SUMOPT_LOSS_MULTINOMIAL;
    }
    if (!settings->quiet)
        note("%s: %s", classes, list_classes(data->schema, all.labels, all.count).text);
    return SUMOPT_OK;
}

/* ---- Offsets ---- */

/* Whether the labels are clearly more in proportion to the offsets, which must be positive, than to
 * their exponentials. It compares the Poisson deviances of the two models without features. */
static bool follow_offsets(const sumopt_data *data, sumopt_cluster *cluster)
{
    enum { ROWS, LABELS, OFFSETS, EXPONENTIALS, PLAIN_FIT, EXPONENTIAL_FIT, SUMS };
    double sums[SUMS] = {0};
    for (int64_t row = 0; row < data->rows; row++) {
        if (!has_weight(data, row))
            continue;
        const double weight = data->weights ? data->weights[row] : 1;
        const double y = data->labels[row], offset = data->score_offsets[row];
        sums[ROWS]++;
        sums[LABELS] += weight * y;
        sums[OFFSETS] += weight * offset;
        sums[EXPONENTIALS] += weight * exp(offset);
        sums[PLAIN_FIT] += y > 0 ? weight * y * log(y / offset) : 0;
        sums[EXPONENTIAL_FIT] += y > 0 ? weight * y * (log(y) - offset) : 0;
    }
    cluster_sum(cluster, sums, SUMS);
    const double total = sums[LABELS];
    const double plain = sums[PLAIN_FIT] + total * log(sums[OFFSETS] / total);
    const double exponential = sums[EXPONENTIAL_FIT] + total * log(sums[EXPONENTIALS] / total);
    return exponential - plain > CLEAR_EXCESS * plain / sums[ROWS];
}

static void review_offsets(const sumopt_data *data, struct settings *settings)
{
    sumopt_cluster *cluster = settings->options.cluster;
    const struct interval range = range_of(data, data->score_offsets, cluster);
    settings->doubts_offsets =
        range.high - range.low > MAX_OFFSET_SPAN || range.high > MAX_OFFSET ||
        (range.low > 0 && range.high > range.low && follow_offsets(data, cluster));
    if (settings->doubts_offsets)
        note("sumopt: warning: the offset runs from %g to %g, and each mean is multiplied by "
             "exp(offset); if it is an exposure and not its logarithm, give it as --exposure",
             range.low, range.high);
}

sumopt_code review_data(const sumopt_data *data, struct settings *settings, sumopt_error *error)
{
    const sumopt_options *options = &settings->options;
    const bool has_offsets = cluster_total(options->cluster, data->rows && data->score_offsets) > 0;
    if (has_offsets && has_log_link(options->loss) && !settings->exposure &&
        !settings->source.exposure)
        review_offsets(data, settings);
    return classifies(options->loss) && !data->label_offsets
               ? review_classes(data, settings, has_offsets, error)
               : SUMOPT_OK;
}
