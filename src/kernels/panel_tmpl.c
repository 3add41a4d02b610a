#include "kernels/panel.h"

enum { WIDTH = 2 * LANES };
typedef float vector __attribute__((vector_size(WIDTH * sizeof(float)), may_alias));

enum { PARTS = PANEL / WIDTH }; /* vectors to a column */
enum { CHAINS = 4 / PARTS };    /* so that four sums hide the latency of each other */

#define UNROLLED _Pragma("GCC unroll 4")

ALWAYS_INLINE void add_entry(struct row row, int64_t k, const float *w, vector *sum)
{
    UNROLLED
    for (int64_t part = 0; part < PARTS; part++)
        sum[part] +=
            (float)row_value(row, k) * ((const vector *)w)[row_column(row, k) * PARTS + part];
}

ALWAYS_INLINE void dot_row(enum layout layout, struct row row, const float *w, double *z)
{
    row = with_layout(row, layout);
    vector sums[CHAINS][PARTS] = {0};
    int64_t k = 0;
    for (; k + CHAINS <= row.count; k += CHAINS) {
        UNROLLED
        for (int chain = 0; chain < CHAINS; chain++)
            add_entry(row, k + chain, w, sums[chain]);
    }
    for (; k < row.count; k++)
        add_entry(row, k, w, sums[0]);
    float total[PANEL];
    UNROLLED
    for (int64_t part = 0; part < PARTS; part++) {
        UNROLLED
        for (int chain = 1; chain < CHAINS; chain++)
            sums[0][part] += sums[chain][part];
        memcpy(total + part * WIDTH, &(vector[]){sums[0][part]}, sizeof(vector));
    }
    for (int lane = 0; lane < PANEL; lane++)
        z[lane] += (double)total[lane];
}

ALWAYS_INLINE void add_row(enum layout layout, struct row row, const double *c, float *w)
{
    row = with_layout(row, layout);
    float rounded[PANEL];
    vector factors[PARTS];
    for (int lane = 0; lane < PANEL; lane++)
        rounded[lane] = (float)c[lane];
    memcpy(factors, rounded, sizeof factors);
    for (int64_t k = 0; k < row.count; k++) {
        const float value = (float)row_value(row, k);
        vector *column = (vector *)w + row_column(row, k) * PARTS;
        UNROLLED
        for (int64_t part = 0; part < PARTS; part++)
            column[part] += value * factors[part];
    }
}

static void dot(struct row row, const float *w, double *z)
{
    WITH_LAYOUT(row.layout, dot_row, row, w, z);
}

static void add(struct row row, const double *c, float *w)
{
    WITH_LAYOUT(row.layout, add_row, row, c, w);
}

const struct panel_kernels ISA_NAME(panel_kernels) = {dot, add};
