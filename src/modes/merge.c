/* Each worker owns a slice of the coordinates and collects all changes to it, so there is no
 * serial section, no atomic, and no work for coordinates that nobody touched. */
#include "modes/window.h"

static void add_columns(const struct window *window, int64_t output, struct range columns,
                        double *const to[FIELD_COUNT], int64_t to_start)
{
    struct range local = {columns.first, min64(columns.end, window->shape.width)};
    if (window->is_compact)
        local = (struct range){
            lower_bound(window->columns.data, window->shape.width, columns.first),
            lower_bound(window->columns.data, window->shape.width, columns.end),
        };
    const int64_t start = output * window->shape.width;
    if (window->is_compact || window->shift) {
        for (int64_t at = local.first; at < local.end; at++)
            for (int f = 0; f < FIELD_COUNT; f++)
                if (to[f])
                    to[f][to_start + window_column(window, at)] +=
                        window->change[f][(start + at) << window->shift];
        return;
    }
    for (int f = 0; f < FIELD_COUNT; f++)
        if (to[f])
            for (int64_t at = local.first; at < local.end; at++)
                to[f][to_start + at] += window->change[f][start + at];
}

static void merge_group(const struct crew *crew, struct group group, int worker, struct shape shape,
                        double *const to[FIELD_COUNT])
{
    const struct range mine =
        range_part(shape.outputs * shape.width, worker - group.first, group.count);
    for (int64_t k = mine.first / shape.width; k * shape.width < mine.end; k++) {
        const int64_t start = k * shape.width;
        const struct range columns = {max64(mine.first - start, 0),
                                      min64(mine.end - start, shape.width)};
        for (int other = group.first; other < group.first + group.count; other++)
            add_columns(&crew->workers[other].window, k, columns, to, start);
    }
}

/* The sums are left zero for the next merge. */
static void merge_nodes(const struct crew *crew, int worker, int64_t size,
                        double *const targets[FIELD_COUNT])
{
    const struct range mine = range_part(size, worker, crew->size);
    for (int first = 0; first < crew->size; first += team_group(crew->team, first).count) {
        double *sums = crew->workers[first].node_sum.data;
        for (int f = 0; sums && f < FIELD_COUNT; f++)
            for (int64_t j = mine.first; targets[f] && j < mine.end; j++) {
                targets[f][j] += sums[f * size + j];
                sums[f * size + j] = 0;
            }
    }
}

bool merge_windows(struct crew *crew, int worker, struct shape shape,
                   double *const targets[FIELD_COUNT], bool flag)
{
    const struct group group = team_group(crew->team, worker);
    const int64_t size = shape.outputs * shape.width;
    const bool in_two_stages = team_nodes(crew->team) > 1;
    struct buffer *node_sum = &crew->workers[group.first].node_sum;
    if (in_two_stages && worker == group.first)
        WORKER_RESERVE(crew, worker, node_sum, double, size *FIELD_COUNT);

    flag = team_barrier(crew->team, flag);
    if (in_two_stages) {
        double *sums[FIELD_COUNT] = {0};
        for (int f = 0; f < FIELD_COUNT; f++)
            if (targets[f] && node_sum->data)
                sums[f] = (double *)node_sum->data + f * size;
        merge_group(crew, group, worker, shape, sums);
        team_barrier(crew->team, false);
        merge_nodes(crew, worker, size, targets);
    } else {
        merge_group(crew, group, worker, shape, targets);
    }
    team_barrier(crew->team, false);
    return flag;
}
