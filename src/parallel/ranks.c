#include "parallel/ranks.h"

enum { INTERRUPTS = TOTALS, DEADLINES, NUMBERS };
_Static_assert((int)NUMBERS <= (int)FEW_NUMBERS, "the totals travel in the first message");

void ranks_share_failure(struct workers *workers, bool is_out_of_memory)
{
    sumopt_error error;
    if (workers->cluster && is_out_of_memory)
        cluster_agree(workers->cluster, out_of_memory(&error), &error);
}

void ranks_sum(struct workers *workers, struct totals *totals, double *vector, int64_t count)
{
    sumopt_cluster *cluster = workers->cluster;
    if (!cluster)
        return;
    ranks_share_failure(workers, workers_failed(workers));
    workers_poll(workers);
    double numbers[NUMBERS] = {0};
    if (totals)
        copy_doubles(numbers, totals->sum, TOTALS);
    if (stop_is_raised(workers->stop))
        numbers[stop_status(workers->stop) == SUMOPT_STATUS_INTERRUPTED ? INTERRUPTS : DEADLINES]++;
    cluster_sum_both(cluster, numbers, NUMBERS, vector, vector ? count : 0);
    if (totals)
        copy_doubles(totals->sum, numbers, TOTALS);
    if (vector)
        workers->exchanges += divide_up(count, workers->model_size);

    if (numbers[INTERRUPTS] > 0 || cluster_failed(cluster))
        workers->agreed_stop = SUMOPT_STATUS_INTERRUPTED;
    else if (numbers[DEADLINES] > 0)
        workers->agreed_stop = SUMOPT_STATUS_MAX_SECONDS;
    if (workers->agreed_stop)
        stop_raise(workers->stop, workers->agreed_stop);
}

void ranks_sum_triangles(struct workers *workers, double *matrices, int64_t order, int64_t count)
{
    if (!workers->cluster)
        return;
    int64_t packed = 0;
    for (int64_t row = 0; row < count * order; packed += row++ % order + 1)
        memmove(matrices + packed, matrices + row * order,
                (size_t)(row % order + 1) * sizeof *matrices);
    ranks_sum(workers, NULL, matrices, packed);
    for (int64_t row = count * order - 1; row >= 0; row--) {
        packed -= row % order + 1;
        memmove(matrices + row * order, matrices + packed,
                (size_t)(row % order + 1) * sizeof *matrices);
    }
}

void ranks_compare_models(struct workers *workers, const double *w, int64_t size)
{
    sumopt_error error;
    if (workers->cluster && !cluster_is_unanimous(workers->cluster, w, (size_t)size * sizeof *w))
        cluster_agree(workers->cluster,
                      FAIL(&error, SUMOPT_ERROR_OPTION,
                           "the ranks have different models: all need the same warm start, and the "
                           "same sums from the all-reduce"),
                      &error);
}

void ranks_follow_largest(struct workers *workers, int64_t rows, double *vector, int64_t count)
{
    sumopt_cluster *cluster = workers->cluster;
    if (cluster && cluster_survey(cluster, (double)rows).rank_of_most != cluster->rank)
        zero_doubles(vector, count);
    ranks_sum(workers, NULL, vector, count);
}
