/* CRFsuite's text format: a line has an item's label and its attributes, between tabs, and a blank
 * line ends a sequence. */
#pragma once

#include "cli/cli.h"
#include "io/words.h"
#include "sumopt_crf.h"

enum { NO_LABEL = -1 };

struct sequence_reader {
    struct words attributes, labels; /* in order of arrival, after those that the caller put in */

    /* For prediction. It is given the sequences a block at a time. New attributes are then left
     * out, and labels may be empty. */
    sumopt_code (*consume)(void *context, const sumopt_sequences *block, sumopt_error *error);
    void *context;

    struct bytes starts, offsets, indices, values, item_labels; /* of sumopt_sequences */
    bool has_values;                                            /* other than 1 */
    struct bytes name;                                          /* the one being read */
};

/* Start from zeros, and free the reader even if this fails. */
sumopt_code read_sequences(struct sequence_reader *reader, const struct settings *settings,
                           sumopt_error *error);
/* What has been read and not consumed, without the names. */
sumopt_sequences view_sequences(const struct sequence_reader *reader);
void sequence_reader_free(struct sequence_reader *reader);
