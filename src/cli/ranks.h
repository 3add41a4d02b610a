/* The rows of one rank of sumopt-mpi. In sumopt there is one rank, and it has them all. */
#pragma once

#include "cli/stream.h"

/* Has the library open the uncompressed files itself, so that it can skip to the rank's part. */
void let_ranks_seek(struct files *files);

struct share {
    struct range rows;
    int64_t total;
    bool has_all; /* every rank has mapped all the rows */
};

struct share find_share(const struct settings *settings, int64_t rows, bool has_all);
/* Narrows the arrays that have all ranks' rows: such a matrix, and the files of numbers beside it.
 */
void keep_share(sumopt_data *data, const struct settings *settings, struct share share);
