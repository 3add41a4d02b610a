/* Reading text in memory, for the tests of both formats. */
#pragma once

#include <iconv.h>

#include "support.h"

static inline sumopt_source from(const char *text)
{
    return text_source(text, strlen(text));
}

static inline const sumopt_dataset *read_set(sumopt_source source)
{
    sumopt_dataset **set = keep(1, sizeof(void *));
    sumopt_error error = {0};
    cr_assert_eq(sumopt_read(&source, set, &error), SUMOPT_OK, "%s", error.message);
    return *set;
}

static inline const sumopt_data *read_ok(sumopt_source source)
{
    return sumopt_dataset_data(read_set(source));
}

static inline void assert_refused(sumopt_source source, const char *place, const char *cause)
{
    sumopt_dataset *set;
    sumopt_error error;
    cr_assert_neq(sumopt_read(&source, &set, &error), SUMOPT_OK, "%s", cause);
    assert_mentions(error.message, place);
    assert_mentions(error.message, cause);
}

/* Each row of `expected` is the label, then the features. */
static inline void assert_matrix(const sumopt_data *data, int64_t rows, int64_t features,
                                 const double *expected)
{
    cr_assert(data->rows == rows && data->features == features, "%d by %d", (int)data->rows,
              (int)data->features);
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = -1; j < features; j++)
            assert_near(j < 0 ? data->labels[i] : cell(data, i, j),
                        expected[i * (features + 1) + j + 1], 0);
}

static inline sumopt_source encoded(const char *text, const char *encoding)
{
    size_t left = strlen(text), room = 4 * left + 8;
    char *start = KEEP(char, (int64_t)room), *to = start,
         *at = memcpy(KEEP(char, (int64_t)left), text, left);
    iconv_t converter = iconv_open(encoding, "UTF-8");
    cr_assert_eq(iconv(converter, &at, &left, &to, &room), 0);
    iconv_close(converter);
    return text_source(start, (size_t)(to - start));
}

static inline sumopt_code sum_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    double *sums = context;
    for (int64_t i = 0; i < block->rows; i++)
        sums[0] += block->labels[i] * cell(block, i, 1);
    sums[1]++;
    return SUMOPT_OK;
}
