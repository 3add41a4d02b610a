/* Rows without a label or with other gaps, and the numbers from other files that have to skip them.
 */
#include <inttypes.h>

#include "io/part.h"

static int64_t count_dropped(const sumopt_dataset *dataset)
{
    return BYTES_COUNT(int64_t, dataset->dropped);
}

int64_t sumopt_dataset_dropped(const sumopt_dataset *dataset, int64_t number)
{
    return number >= 0 && number < count_dropped(dataset)
               ? BYTES_AS(int64_t, dataset->dropped)[number]
               : -1;
}

void reader_drop_rows(struct reader *reader, const struct bytes *gaps, int64_t rows_before,
                      int64_t line, const char *title)
{
    sumopt_dataset *set = reader->dataset;
    if (gaps->size && !set->dropped.size)
        describe_line(reader->input, line, &reader->first_dropped, "%s", title);
    for (int64_t i = 0; i < BYTES_COUNT(int64_t, *gaps); i++) {
        const int64_t row = rows_before + BYTES_AS(int64_t, *gaps)[i] + count_dropped(set);
        BYTES_PUSH(&set->dropped, int64_t, row);
    }
}

sumopt_code reader_report_dropped(struct reader *reader, sumopt_error *error)
{
    if (reader->dataset->dropped.failed)
        return out_of_memory(error);
    const int64_t own = count_dropped(reader->dataset), count = total_of_ranks(reader, own);
    const int64_t all = count + total_of_ranks(reader, reader->rows);
    if (count && reader->source.complete_rows && count == all)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s is missing, and every row has such a gap",
                    reader->first_dropped.message);
    if (own && (!reader_drops_unlabelled(reader) || count == all))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the label is missing in %" PRId64 " of %" PRId64 " rows, first here%s",
                    reader->first_dropped.message, count, all,
                    count == all
                        ? ""
                        : "; remove them, or drop them with --missing mean or --missing zero");
    if (count)
        reader_warn(reader, "dropped %" PRId64 " of %" PRId64 " rows, %s", count, all,
                    reader->source.complete_rows ? "which have gaps" : "whose label is missing");
    return SUMOPT_OK;
}

/* `numbers` start at this rank's first row. */
static void keep_numbers(const sumopt_dataset *set, const double *numbers, int64_t rows,
                         double *kept)
{
    for (int64_t i = 0, skipped = 0; i < rows; i++) {
        while (sumopt_dataset_dropped(set, skipped) == i + skipped)
            skipped++;
        kept[i] = numbers[i + skipped];
    }
}

sumopt_code reader_take_row_numbers(struct reader *reader, int64_t rows, sumopt_error *error)
{
    sumopt_dataset *set = reader->dataset;
    const sumopt_row_numbers *given[] = {reader->source.row_weights, reader->source.row_offsets};
    const double **arrays[] = {&set->data.weights, &set->data.score_offsets};
    for (int side = 0; side < SIDE_COLUMNS; side++) {
        if (!given[side])
            continue;
        const struct survey all =
            cluster_survey(reader->source.cluster, (double)(rows + count_dropped(set)));
        TRY(cluster_status(reader->source.cluster, error));
        if (given[side]->count != (int64_t)all.total)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: %" PRId64 " values, but the data has %" PRId64 " rows",
                        given[side]->name, given[side]->count, (int64_t)all.total);
        set->sides[side].size = 0;
        double *kept = bytes_extend(&set->sides[side], (size_t)rows * sizeof *kept);
        if (!(*arrays[side] = kept))
            return out_of_memory(error);
        keep_numbers(set, given[side]->values + (int64_t)all.before, rows, kept);
    }
    return SUMOPT_OK;
}
