#include "sequences/corpus.h"

#include <float.h>

/* A few places of a row, in a vector, cost as much as one packed pair. */
enum { PLACES_PER_PAIR = 6 };
enum { LINK_CYCLES = 10 };

static int64_t pair_count(const struct corpus *corpus, int64_t attribute)
{
    const struct range pairs = crf_pairs(corpus->features.model, attribute);
    return pairs.end - pairs.first;
}

static void place_weights(struct corpus *corpus)
{
    const int64_t attributes = corpus->data->attribute_count;
    const int64_t many = divide_up(corpus->width, PLACES_PER_PAIR);
    corpus->size = corpus->labels * corpus->width;
    for (int64_t j = 0; j < attributes; j++)
        if (pair_count(corpus, j) >= many) {
            corpus->places[j] = corpus->size;
            corpus->size += corpus->width;
        }
    corpus->packed = corpus->size;
    for (int64_t j = 0; j < attributes; j++)
        if (pair_count(corpus, j) < many) {
            corpus->places[j] = corpus->size;
            corpus->size += pair_count(corpus, j);
        }
}

static struct range entries_of(const sumopt_sequences *data, int64_t i)
{
    return (struct range){data->offsets[data->starts[i]], data->offsets[data->starts[i + 1]]};
}

static void count_links(const void *context, struct range sequences, double *totals)
{
    const struct corpus *corpus = context;
    const sumopt_sequences *data = corpus->data;
    for (int64_t i = sequences.first; i < sequences.end; i++) {
        const struct range entries = entries_of(data, i);
        int64_t rows = corpus->labels, pairs = 0;
        for (int64_t k = entries.first; k < entries.end; k++) {
            const bool counts = value_or_one(data->values, k) != 0;
            const bool has_row = corpus->places[data->indices[k]] < corpus->packed;
            rows += counts & has_row;
            pairs += (counts & !has_row) * pair_count(corpus, data->indices[k]);
        }
        corpus->link_starts[2 * i + 1 + ROW_LINKS] = rows;
        corpus->link_starts[2 * i + 1 + PAIR_LINKS] = pairs;
        totals[0] = dmax(totals[0], (double)(entries.end - entries.first));
    }
}

sumopt_code corpus_plan(struct corpus *corpus, const sumopt_sequences *data,
                        struct workers *workers, struct pool *pool, sumopt_error *error)
{
    *corpus = (struct corpus){.data = data,
                              .labels = data->label_count,
                              .width = chain_width(data->label_count),
                              .longest = sequences_longest(data)};
    corpus->places = POOL_NEW(pool, int64_t, data->attribute_count);
    corpus->link_starts = POOL_NEW(pool, int64_t, 2 * data->count + 1);
    if (!features_find(&corpus->features, data, pool))
        return out_of_memory(error);
    place_weights(corpus);
    const double effort = LINK_CYCLES * (double)sequences_entries(data) / (double)data->count;
    const double most_entries =
        parallel_for(workers, data->count, effort, count_links, corpus).max[0];
    for (int64_t k = 0; k < 2 * data->count; k++)
        corpus->link_starts[k + 1] += corpus->link_starts[k];
    if (corpus->size > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_DATA, "a CRF has room for 2^31 weights, and needs more");
    if ((corpus->labels + corpus->longest) * corpus->width > INT32_MAX || most_entries >= INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "a sequence is too long: it can have 2^31 attributes, and as many items times "
                    "labels");
    return SUMOPT_OK;
}

/* Norms only scale the proximal term, so any positive number is right. */
static float norm_of(double squares)
{
    return (float)clamp(sqrt(squares), (double)FLT_MIN, (double)FLT_MAX);
}

static void set_state_norms(const void *context, struct range attributes, double *totals)
{
    const struct corpus *corpus = context;
    const sumopt_crf *model = corpus->features.model;
    for (int64_t j = attributes.first; j < attributes.end; j++)
        for (int64_t pair = model->offsets[j]; pair < model->offsets[j + 1]; pair++)
            corpus->norms[corpus_place(corpus, j, pair)] = norm_of(corpus->features.squares[j]);
}

/* A label that nothing follows in the data can still be followed in the model, so it counts 1. */
static float transition_norm(const struct corpus *corpus, int64_t from)
{
    return norm_of(dmax(1, corpus->features.squares[corpus->data->attribute_count + from]));
}

static void set_transition_norms(const struct corpus *corpus)
{

    for (int64_t a = 0; a < corpus->labels; a++)
        for (int64_t b = 0; b < corpus->labels; b++)
            if (corpus->features.has_transition[a * corpus->labels + b])
                corpus->norms[a * corpus->width + b] = transition_norm(corpus, a);
}

/* The entries of one sequence, in a list for each attribute. They count from 1; 0 ends a list. */
struct occurrence {
    int32_t next, cell;
};

struct lists {
    int32_t *heads; /* all 0 between sequences */
    struct occurrence *each;
    int64_t first; /* the sequence's first entry */
};

/* Repeats a link to the first row for each item in a list. Returns the next link's number. */
static int64_t link_list(const struct corpus *corpus, struct lists lists, int32_t head,
                         struct link link, int64_t at)
{
    for (int32_t k = head; k; k = lists.each[k].next, at++) {
        corpus->links[at] = link;
        corpus->links[at].cell += lists.each[k].cell;
        if (corpus->values)
            corpus->values[at] = corpus->data->values[lists.first + k - 1];
    }
    return at;
}

static int64_t link_transitions(const struct corpus *corpus, int64_t at)
{
    for (int64_t a = 0; a < corpus->labels; a++, at++) {
        const int32_t row = (int32_t)(a * corpus->width);
        corpus->links[at] = (struct link){row, row, transition_norm(corpus, a)};
        if (corpus->values)
            corpus->values[at] = 1;
    }
    return at;
}

static void link_sequence(const struct corpus *corpus, int64_t i, struct lists lists)
{
    const sumopt_sequences *data = corpus->data;
    const sumopt_crf *model = corpus->features.model;
    for (int64_t item = data->starts[i]; item < data->starts[i + 1]; item++) {
        const int64_t cell = (corpus->labels + item - data->starts[i]) * corpus->width;
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++)
            if (value_or_one(data->values, k) != 0) {
                int32_t *head = lists.heads + data->indices[k];
                lists.each[k - lists.first + 1] = (struct occurrence){*head, (int32_t)cell};
                *head = (int32_t)(k - lists.first + 1);
            }
    }
    int64_t rows = link_transitions(corpus, corpus->link_starts[2 * i + ROW_LINKS]);
    int64_t pairs = corpus->link_starts[2 * i + PAIR_LINKS];
    for (int64_t k = lists.first, end = entries_of(data, i).end; k < end; k++) {
        const int32_t j = data->indices[k], head = lists.heads[j];
        lists.heads[j] = 0;
        struct link link = {(int32_t)corpus->places[j], 0, norm_of(corpus->features.squares[j])};
        if (link.weight < corpus->packed) {
            rows = link_list(corpus, lists, head, link, rows);
            continue;
        }
        for (int64_t pair = model->offsets[j]; pair < model->offsets[j + 1];
             pair++, link.weight++) {
            link.cell = model->pair_labels[pair];
            pairs = link_list(corpus, lists, head, link, pairs);
        }
    }
}

struct linking {
    const struct corpus *corpus;
    struct workers *workers;
};

static void link_part(void *context, int worker)
{
    const struct linking *job = context;
    const sumopt_sequences *data = job->corpus->data;
    struct worker *own = job->workers->each + worker;
    struct lists lists = {POOL_NEW(&own->pool, int32_t, data->attribute_count)};
    const struct range part = range_part(data->count, worker, job->workers->count);
    for (int64_t i = part.first; i < part.end; i++) {
        const struct range entries = entries_of(data, i);
        lists.first = entries.first;
        lists.each = WORKER_RESERVE(job->workers, worker, &own->scratch, struct occurrence,
                                    entries.end - entries.first + 1);
        if (own->pool.failed)
            return;
        link_sequence(job->corpus, i, lists);
    }
    pool_release(&own->pool, lists.heads);
}

bool corpus_link(struct corpus *corpus, struct workers *workers, struct pool *pool)
{
    const int64_t count = corpus_link_count(corpus);
    corpus->links = placed_array(workers, pool, count * (int64_t)sizeof(struct link), ALL_NODES);
    corpus->values = corpus->features.has_values ? shared_doubles(workers, pool, count) : NULL;
    corpus->norms = placed_array(workers, pool, corpus->size * (int64_t)sizeof(float), ALL_NODES);
    if (pool->failed)
        return false;
    set_transition_norms(corpus);
    parallel_for(workers, corpus->data->attribute_count, LINK_CYCLES, set_state_norms, corpus);
    team_run(workers->team, link_part, &(struct linking){corpus, workers});
    return !workers_failed(workers);
}

void corpus_export(const struct corpus *corpus, const double *w)
{
    sumopt_crf *model = corpus->features.model;
    for (int64_t a = 0; a < corpus->labels; a++)
        copy_doubles(model->transitions + a * corpus->labels, w + a * corpus->width,
                     corpus->labels);
    for (int64_t j = 0; j < model->attributes; j++)
        for (int64_t pair = model->offsets[j]; pair < model->offsets[j + 1]; pair++)
            model->states[pair] = w[corpus_place(corpus, j, pair)];
}
