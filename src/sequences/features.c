#include "sequences/features.h"

/* For each attribute, the set of its labels. */
struct label_sets {
    uint64_t *bits;
    int64_t words;
};

static bool has_label(struct label_sets sets, int64_t attribute, int label)
{
    return sets.bits[attribute * sets.words + label / 64] >> label % 64 & 1;
}

static void survey(struct features *f, const sumopt_sequences *data, struct label_sets sets)
{
    for (int64_t item = 0, items = sequences_items(data); item < items; item++) {
        const int label = data->labels[item];
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++) {
            const int64_t j = data->indices[k];
            const double value = value_or_one(data->values, k);
            sets.bits[j * sets.words + label / 64] |= UINT64_C(1) << label % 64;
            f->squares[j] += square(value);
            f->has_values |= value * (value - 1) != 0;
        }
    }
}

static bool list_pairs(sumopt_crf *model, struct label_sets sets, bool takes_all)
{
    for (int64_t j = 0; j < model->attributes; j++) {
        int count = 0;
        for (int64_t word = 0; word < sets.words; word++)
            count += __builtin_popcountll(sets.bits[j * sets.words + word]);
        model->offsets[j + 1] = model->offsets[j] + (takes_all && count ? model->labels : count);
    }
    if (!crf_reserve_pairs(model, model->offsets[model->attributes]))
        return false;
    for (int64_t j = 0, pair = 0; j < model->attributes; j++)
        for (int label = 0; pair < model->offsets[j + 1]; label++) {
            model->pair_labels[pair] = label;
            pair += takes_all || has_label(sets, j, label);
        }
    return true;
}

static void drop_rare_pairs(sumopt_crf *model, const sumopt_sequences *data)
{
    double *sums = model->states;
    for (int64_t item = 0; item < sequences_items(data); item++)
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++) {
            const struct range pairs = crf_pairs(model, data->indices[k]);
            sums[pairs.first + search_sorted(model->pair_labels + pairs.first,
                                             pairs.end - pairs.first, data->labels[item])] +=
                value_or_one(data->values, k);
        }
    for (int64_t j = 0, pair = 0, kept = 0; j < model->attributes; j++) {
        for (; pair < model->offsets[j + 1]; pair++)
            if (sums[pair] >= data->min_frequency)
                model->pair_labels[kept++] = model->pair_labels[pair];
        model->offsets[j + 1] = kept;
    }
}

static void find_transitions(struct features *f, const sumopt_sequences *data)
{
    const int labels = f->model->labels;
    double *counts = f->model->transitions;
    for (int64_t i = 0; i < data->count; i++)
        for (int64_t item = data->starts[i] + 1; item < data->starts[i + 1]; item++) {
            f->squares[data->attribute_count + data->labels[item - 1]]++;
            counts[data->labels[item - 1] * labels + data->labels[item]]++;
        }
    for (int k = 0; k < labels * labels; k++)
        f->has_transition[k] =
            (counts[k] > 0 || data->all_possible_transitions) && counts[k] >= data->min_frequency;
}

bool features_find(struct features *f, const sumopt_sequences *data, struct pool *pool)
{
    const int64_t attributes = data->attribute_count, labels = data->label_count;
    *f = (struct features){.model = crf_new(attributes, (int)labels)};
    f->has_transition = POOL_NEW(pool, bool, labels *labels);
    f->squares = POOL_NEW(pool, double, attributes + labels);
    struct label_sets sets = {.words = divide_up(labels, 64)};
    sets.bits = POOL_NEW(pool, uint64_t, attributes * sets.words);
    if (!f->model || pool->failed)
        return false;
    survey(f, data, sets);
    if (!list_pairs(f->model, sets, data->all_possible_states))
        return false;
    pool_release(pool, sets.bits);
    if (data->min_frequency > 0 || f->has_values)
        drop_rare_pairs(f->model, data);
    find_transitions(f, data);
    return true;
}
