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

struct share find_share(const struct settings *settings, int64_t rows, bool has_all)
{
    sumopt_cluster *cluster = settings->options.cluster;
    if (cluster && has_all)
        return (struct share){range_part(rows, cluster->rank, cluster->ranks), rows, true};
    const struct survey all = cluster_survey(cluster, (double)rows);
    return (struct share){{(int64_t)all.before, (int64_t)all.before + rows}, (int64_t)all.total};
}

void keep_share(sumopt_data *data, const struct settings *settings, struct share share)
{
    const int64_t first = share.rows.first;
    if (settings->weights)
        data->weights += first;
    if (settings->offset)
        data->score_offsets += first;
    if (!share.has_all)
        return;
    const int64_t value_size = data->value_type == SUMOPT_FLOAT32 ? 4 : 8;
    data->values = (const char *)data->values + first * data->features * value_size;
    data->labels += first;
    data->rows = share.rows.end - first;
}
