#include "cli/ranks.h"

#include "base/cluster.h"

void let_ranks_seek(struct files *files)
{
    for (int i = 0; files->sources->cluster && i < files->count; i++) {
        sumopt_source *source = &files->sources[i];
        if (!source->read || !source->rewind || !strcmp(source->name, "standard input"))
            continue;
        const char *why;
        if (stream_plain_file(files->streams[i]) >= 0)
            source->read = NULL;
        source->rewind(source->context, &why); /* which closes it */
    }
}

int64_t share_rows(sumopt_data *data, sumopt_cluster *cluster, bool has_all)
{
    const int64_t total = data->rows;
    if (!cluster || !has_all)
        return (int64_t)cluster_total(cluster, (double)total);
    const struct range share = range_part(total, cluster->rank, cluster->ranks);
    const int64_t value_size = data->value_type == SUMOPT_FLOAT32 ? 4 : 8;
    data->values = (const char *)data->values + share.first * data->features * value_size;
    data->labels += share.first;
    if (data->weights)
        data->weights += share.first;
    if (data->score_offsets)
        data->score_offsets += share.first;
    data->rows = share.end - share.first;
    return total;
}
