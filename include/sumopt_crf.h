/* Linear-chain conditional random fields. See sumopt.h for the conventions. */
#ifndef SUMOPT_CRF_H
#define SUMOPT_CRF_H

#include "sumopt.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Sequences of items, where an item has a label and a sparse row of attributes. */
typedef struct sumopt_sequences {
    size_t size;
    int64_t count;
    const int64_t *starts;  /* count + 1: the first item of each sequence, and the end */
    const int64_t *offsets; /* items + 1, into `indices` and `values` */
    const int32_t *indices; /* attributes, in any order; the values of a repeated one add up */
    const double *values;   /* NULL: ones */
    const int32_t *labels;  /* of each item, from 0; not needed to predict */
    int64_t attribute_count, label_count;

    /* For training. The names are optional, in UTF-8, and are kept in the model. */
    const char *const *attribute_names, *const *label_names;
    /* Weights also for the pairs of attribute and label, or of two labels, that never occur. */
    int all_possible_states, all_possible_transitions;
    double min_frequency; /* a pair whose values sum to less gets no weight */
} sumopt_sequences;

static inline sumopt_sequences sumopt_default_sequences(void)
{
    sumopt_sequences sequences;
    memset(&sequences, 0, sizeof sequences);
    sequences.size = sizeof sequences;
    return sequences;
}

typedef struct sumopt_crf sumopt_crf;

/* Minimizes  the mean over the sequences of -log p(labels) + l1 |w|_1 + (l2/2) |w|^2. */
SUMOPT_API sumopt_code sumopt_crf_train(const sumopt_sequences *data, const sumopt_options *options,
                                        sumopt_crf **model, sumopt_report *report,
                                        sumopt_error *error);
SUMOPT_API void sumopt_crf_free(sumopt_crf *model);

/* The likeliest label of each item (Viterbi), and each item's probability of each label, item by
 * item. Either array may be NULL. An attribute of -1, or one that the model lacks, is ignored. */
SUMOPT_API sumopt_code sumopt_crf_predict(const sumopt_crf *model, const sumopt_sequences *data,
                                          int32_t *labels, double *marginals, sumopt_error *error);

/* A view of a model, valid until it is freed. */
typedef struct sumopt_crf_weights {
    size_t size;
    int64_t attribute_count, label_count;
    const char *const *attribute_names, *const *label_names; /* or NULL */
    const int64_t *offsets;                                  /* attribute_count + 1, into these: */
    const int32_t *labels;
    const double *states;
    const double *transitions; /* from label a to b at a * label_count + b */
} sumopt_crf_weights;

SUMOPT_API void sumopt_crf_get(const sumopt_crf *model, sumopt_crf_weights *weights);

SUMOPT_API sumopt_code sumopt_crf_save(const sumopt_crf *model, const char *path,
                                       sumopt_error *error);
SUMOPT_API sumopt_code sumopt_crf_load(const char *path, sumopt_crf **model, sumopt_error *error);
/* Whether the file begins as a saved CRF does. */
SUMOPT_API int sumopt_is_crf_file(const char *path);

#ifdef __cplusplus
}
#endif
#endif
