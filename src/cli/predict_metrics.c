/* How well sumopt predict did, where the data has labels. */
#include <inttypes.h>

#include "cli/classes.h"
#include "cli/predict.h"
#include "cli/text.h"

static struct range labels_of(const sumopt_data *block, struct range rows)
{
    const int64_t *offsets = block->label_offsets;
    return offsets ? (struct range){offsets[rows.first], offsets[rows.end]} : rows;
}

void score_ranking(struct prediction *p, const sumopt_data *block, int64_t row, const double *best,
                   int count)
{
    const double weight = block->weights ? block->weights[row] : 1;
    if (weight == 0 || (!block->label_offsets && (!block->labels || isnan(block->labels[row]))))
        return;
    const struct range own = labels_of(block, (struct range){row, row + 1});
    p->ranked++;
    p->ranked_weight += weight;
    for (int place = 0; place < count; place++) {
        int64_t at = own.first;
        while (at < own.end && block->labels[at] != best[place])
            at++;
        BYTES_AS(double, p->hits)[place] += at < own.end ? weight : 0;
    }
}

static bool is_outside_domain(sumopt_loss loss, double label)
{
    return loss == SUMOPT_LOSS_GAMMA ? label <= 0 : takes_counts(loss) && label < 0;
}

sumopt_code score_block(struct prediction *p, const sumopt_data *block, sumopt_error *error)
{
    const int classes = sumopt_model_classes(p->model);
    const double *known = sumopt_model_labels(p->model);
    const struct range all = labels_of(block, (struct range){0, block->rows});
    for (int64_t at = all.first; at < all.end; at++) {
        const double label = block->labels[at];
        const int rank = rank_label(known, classes, label);
        p->labelled += !isnan(label);
        p->unknown += classes && !isnan(label) && (rank == classes || known[rank] != label);
        if (!p->outside && is_outside_domain(sumopt_model_loss(p->model), label) &&
            !(block->weights && block->weights[at] == 0))
            p->outside = 1 + p->rows + at;
    }
    return block->label_offsets && !sumopt_model_is_multilabel(p->model)
               ? SUMOPT_OK
               : sumopt_meter_add(p->meter, block, error);
}

static void warn_of_labels(const struct prediction *p)
{
    const struct class_list classes = list_model_classes(p->model);
    const bool is_all = p->unknown == p->labelled;
    if (p->unknown && p->settings->source.multilabel)
        note("sumopt: warning: %" PRId64 " of the rows' %" PRId64
             " labels are unknown to the model%s",
             p->unknown, p->labelled, is_all ? ", so there are no metrics" : "");
    else if (p->unknown)
        note("sumopt: warning: the labels of %" PRId64 " of %" PRId64
             " rows are unknown to the model, whose classes are %s; %s",
             p->unknown, p->labelled, classes.text,
             is_all ? "so there are no metrics" : "those rows count as wrong");
    if (p->outside)
        note("sumopt: warning: row %" PRId64 " (from 0) has a label that loss %s cannot have, so "
             "there is no deviance",
             p->outside - 1, sumopt_name(SUMOPT_CHOICE_LOSS, (int)sumopt_model_loss(p->model)));
}

void describe_metrics(const struct prediction *p)
{
    warn_of_labels(p);
    if (p->unknown == p->labelled)
        return;
    sumopt_metrics m = sumopt_default_metrics();
    sumopt_meter_read(p->meter, &m);
    const double *hits = BYTES_AS(double, p->hits);
    if (p->precedence.size && !p->top)
        m.accuracy = *hits / p->ranked_weight;
    /* The usual three, and the last place. */
    double sum = 0;
    for (int k = 1; p->ranked && k <= p->top; k++) {
        sum += hits[k - 1];
        if (k == 1 || k == 3 || k == 5 || k == p->top)
            fprintf(stderr, "precision@%d %.6g, ", k, sum / (k * p->ranked_weight));
    }
    if (p->top)
        m.precision_at_1 = m.precision_at_3 = m.precision_at_5 = (double)NAN;
    const struct {
        const char *name;
        double value;
    } all[] = {
        {"precision@1", m.precision_at_1},
        {"precision@3", m.precision_at_3},
        {"precision@5", m.precision_at_5},
        {"accuracy", m.accuracy},
        {"log-loss", m.log_loss},
        {"AUC", m.auc},
        {"deviance", m.deviance},
        {"loss", m.loss},
        {"RMSE", m.rmse},
        {"R2", m.r2},
    };
    for (int i = 0; m.rows && i < COUNT_OF(all); i++)
        if (!isnan(all[i].value))
            fprintf(stderr, "%s %.6g, ", all[i].name, all[i].value);
    if (m.rows || p->ranked)
        note("on %" PRId64 " rows", max64(m.rows, p->ranked));
}
