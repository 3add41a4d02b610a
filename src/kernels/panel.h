/* Row operations on a panel: several models side by side, with a cache line of floats per column.
 */
#pragma once

#include "base/rows.h"
#include "kernels/isa.h"

enum { PANEL = 16 };

struct panel_kernels {
    /* z[k] += a.w_k */
    void (*dot)(struct row row, const float *w, double *z);
    /* w_k += c[k] a */
    void (*add)(struct row row, const double *c, float *w);
};

DECLARE_PER_ISA(const struct panel_kernels, panel_kernels);
