#include "kernels/kernels.h"
#include "kernels/row.h"

/* A bit per column, and a bit per word of those, so that listing the marked ones in order costs
 * nothing for the empty stretches. A column's rank among them is its local number. */
struct bitmap {
    struct word {
        uint64_t marks, rank; /* of its first mark */
    } * words;
    uint64_t *summary;
    int64_t summary_words;
};

static void mark_columns(struct bitmap bitmap, struct row row, bool with_summary)
{
    for (int64_t k = 0; k < row.count; k++) {
        const uint32_t column = (uint32_t)row.indices[k];
        bitmap.words[column >> 6].marks |= UINT64_C(1) << (column & 63);
    }
    for (int64_t k = 0; with_summary && k < row.count; k++) {
        const uint32_t column = (uint32_t)row.indices[k];
        bitmap.summary[column >> 12] |= UINT64_C(1) << (column >> 6 & 63);
    }
}

static void summarize(struct bitmap bitmap)
{
    for (int64_t group = 0; group < bitmap.summary_words; group++) {
        uint64_t summary = 0;
        for (int64_t bit = 0; bit < 64; bit++)
            summary |= (uint64_t)(bitmap.words[group * 64 + bit].marks != 0) << bit;
        bitmap.summary[group] = summary;
    }
}

static int64_t list_columns(struct bitmap bitmap, int32_t *columns)
{
    int64_t count = 0;
    for (int64_t group = 0; group < bitmap.summary_words; group++) {
        for (uint64_t words = bitmap.summary[group]; words; words &= words - 1) {
            const int64_t word = group * 64 + __builtin_ctzll(words);
            bitmap.words[word].rank = (uint64_t)count;
            uint64_t marks = bitmap.words[word].marks;
            int32_t *next = columns + count;
            count += __builtin_popcountll(marks);
            do { /* several at a time, since a loop of unknown length is mostly mispredicted */
#pragma GCC unroll 4
                for (int i = 0; i < RENUMBER_SLACK; i++, marks &= marks - 1)
                    *next++ = (int32_t)(word * 64 + __builtin_ctzll(marks | UINT64_C(1) << 63));
            } while (marks);
        }
        bitmap.summary[group] = 0;
    }
    return count;
}

static void renumber_row(struct bitmap bitmap, struct row row, int32_t *local)
{
    for (int64_t k = 0; k < row.count; k++) {
        const uint32_t column = (uint32_t)row.indices[k];
        const uint64_t below =
            bitmap.words[column >> 6].marks & ((UINT64_C(1) << (column & 63)) - 1);
        local[k] = (int32_t)bitmap.words[column >> 6].rank + __builtin_popcountll(below);
    }
}

int64_t ISA_NAME(renumber)(const struct rows *rows, const int32_t *list, struct range positions,
                           uint64_t *memory, int32_t *columns, int32_t *indices)
{
    const int64_t groups = divide_up(rows->columns, 4096);
    const struct bitmap bitmap = {(struct word *)memory, memory + 128 * groups, groups};
    /* With more values than words, reading every word is cheaper than marking the summary. */
    const bool is_crowded =
        (double)(positions.end - positions.first) * rows_mean_length(rows) > 64 * (double)groups;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row later = rows_get(rows, listed_row(list, min64(at + 6, positions.end - 1)));
        for (int64_t k = 0; k < later.count; k += CACHE_LINE / 4)
            prefetch_to_l2(later.indices + k);
        mark_columns(bitmap, rows_get(rows, listed_row(list, at)), !is_crowded);
    }
    if (is_crowded)
        summarize(bitmap);
    const int64_t count = list_columns(bitmap, columns);
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row row = rows_get(rows, listed_row(list, at));
        renumber_row(bitmap, row, indices);
        indices += row.count;
    }
    if (is_crowded)
        memset(bitmap.words, 0, (size_t)(64 * groups) * sizeof *bitmap.words);
    for (int64_t local = 0; !is_crowded && local < count; local++)
        bitmap.words[columns[local] >> 6] = (struct word){0};
    return count;
}
