/* The layout of a model, and of every vector like it. */
#pragma once

#include "base/common.h"

/* Output k starts at k * width. `intercept` is the column where every row has an implied 1, or
 * -1. */
struct shape {
    int64_t outputs, width, intercept;
};

static inline int64_t shape_size(struct shape shape)
{
    return shape.outputs * shape.width;
}

/* Loops over the coordinates j of a range of columns, output by output. `of` points to anything
 * that has `outputs` and `width`. */
#define EACH_COORDINATE(of, columns, j, column)                                                    \
    for (int64_t start_ = 0; start_ < (of)->outputs * (of)->width; start_ += (of)->width)          \
        for (int64_t column = (columns).first, j = start_ + column; column < (columns).end;        \
             column++, j++)

/* Loops over the outputs k and the stretches of a range of columns. An interleaved or transposed
 * stretch stays in L1 until all its vectors and outputs are done. */
enum { STRETCH = 256 };
#define EACH_STRETCH(shape, columns, k, stretch)                                                   \
    for (struct range stretch = (columns);                                                         \
         ((stretch).end = min64((stretch).first + STRETCH, (columns).end)) > (stretch).first;      \
         (stretch).first = (stretch).end)                                                          \
        for (int64_t k = 0; (k) < (shape).outputs; (k)++)

/* Whole SIMD vectors spare the kernels their scalar tails. */
static inline int64_t padded(int64_t count)
{
    return count < 8 ? count : 8 * divide_up(count, 8);
}
