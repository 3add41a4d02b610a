/* The rows of one rank of sumopt-mpi. In sumopt there is one rank, and it has them all. */
#pragma once

#include "cli/stream.h"

/* Has the library open the uncompressed files itself, so that it can skip to the rank's part. */
void let_ranks_seek(struct files *files);

/* Returns the rows of all ranks. If each `has_all`, as with a NumPy matrix, it keeps its share. */
int64_t share_rows(sumopt_data *data, sumopt_cluster *cluster, bool has_all);
