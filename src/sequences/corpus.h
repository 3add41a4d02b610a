/* The training sequences, as linear maps from the weights to each sequence's cells.
 *
 * The weights begin with the transitions, laid out as cells are. An attribute with many labels has
 * a whole row too, in which some places are vacant. The other attributes' pairs follow, packed. */
#pragma once

#include "parallel/workers.h"
#include "sequences/chain.h"
#include "sequences/features.h"

/* A weight adds to a cell, or a row of weights to a row of cells. */
struct link {
    int32_t weight, cell;
    float norm; /* the weight's, which saves a cache miss */
};

/* Those of one weight are adjacent. */
struct links {
    int64_t count;
    const struct link *each;
    const double *values; /* NULL: ones */
};

struct corpus {
    const sumopt_sequences *data;
    struct features features;
    int64_t labels, width, longest;
    int64_t size, packed; /* of the weights, and where the packed ones begin */
    int64_t *places;      /* each attribute's first weight */
    int64_t *link_starts; /* of sequence i: its links of rows from 2i, of pairs from 2i + 1 */
    float *norms;         /* for each weight, of its attribute's values; 0 at a vacant place */
    struct link *links;
    double *values;
};

/* Finds the features and all sizes. The caller frees the features' model in any case. */
sumopt_code corpus_plan(struct corpus *corpus, const sumopt_sequences *data,
                        struct workers *workers, struct pool *pool, sumopt_error *error);
/* Makes the norms and the links. False if memory is short. */
bool corpus_link(struct corpus *corpus, struct workers *workers, struct pool *pool);
/* Gives the model its weights. */
void corpus_export(const struct corpus *corpus, const double *w);

/* Where the weight of one of an attribute's pairs is. */
static inline int64_t corpus_place(const struct corpus *corpus, int64_t attribute, int64_t pair)
{
    const sumopt_crf *model = corpus->features.model;
    const int64_t first = corpus->places[attribute];
    return first +
           (first < corpus->packed ? model->pair_labels[pair] : pair - model->offsets[attribute]);
}

enum link_kind { ROW_LINKS, PAIR_LINKS };

static inline struct links corpus_links(const struct corpus *corpus, int64_t i, enum link_kind kind)
{
    const int64_t *starts = corpus->link_starts + 2 * i + kind;
    return (struct links){starts[1] - starts[0], corpus->links + starts[0],
                          corpus->values ? corpus->values + starts[0] : NULL};
}

static inline int64_t corpus_link_count(const struct corpus *corpus)
{
    return corpus->link_starts[2 * corpus->data->count];
}

/* The cells of the sequences before number i. */
static inline int64_t corpus_cells(const struct corpus *corpus, int64_t i)
{
    return (i * corpus->labels + corpus->data->starts[i]) * corpus->width;
}
