/* Workers who move between firms, over some years, with two regressors. */
#pragma once

#include "base/memory.h"
#include "base/random.h"
#include "sumopt_regress.h"

enum { PANEL_KEYS = 3, PANEL_YEARS = 4 };

struct panel_data {
    struct pool pool;
    sumopt_data data;
    sumopt_key keys[PANEL_KEYS];
    double *x, *y;
};

static inline double panel_uniform(uint64_t *state)
{
    return (double)(scramble(++*state) >> 11) * 0x1p-53;
}

/* A move goes to one of the next `reach` firms, in a ring. The labels suit the loss. */
static inline struct panel_data panel_new(int workers, int firms, int reach, sumopt_loss loss)
{
    const int rows = workers * PANEL_YEARS;
    struct panel_data p = {.data = sumopt_default_data()};
    int32_t *levels = POOL_NEW(&p.pool, int32_t, PANEL_KEYS * rows);
    p.x = POOL_NEW(&p.pool, double, 2 * rows);
    p.y = POOL_NEW(&p.pool, double, rows);
    uint64_t state = 0;
    for (int i = 0, firm = 0; !p.pool.failed && i < rows; i++) {
        const int worker = i / PANEL_YEARS, year = i % PANEL_YEARS;
        firm = (year ? firm + (int)(panel_uniform(&state) * reach) : worker) % firms;
        levels[i] = firm;
        levels[rows + i] = worker;
        levels[2 * rows + i] = year;
        const double effect = sin(worker) / 2 + cos(firm) / 2 + year / 10.0;
        p.x[2 * i] = effect + panel_uniform(&state);
        p.x[2 * i + 1] = panel_uniform(&state);
        const double mean = exp(effect + p.x[2 * i] / 2 - p.x[2 * i + 1]),
                     u = panel_uniform(&state);
        p.y[i] = loss == SUMOPT_LOSS_LOGISTIC  ? (u < mean / (1 + mean))
                 : loss == SUMOPT_LOSS_SQUARED ? log(mean) + u
                 : loss == SUMOPT_LOSS_GAMMA   ? mean * (u + 0.01)
                                               : floor(6 * mean * u);
    }
    p.keys[0] = (sumopt_key){"firm", levels, firms};
    p.keys[1] = (sumopt_key){"worker", levels + rows, workers};
    p.keys[2] = (sumopt_key){"year", levels + 2 * rows, PANEL_YEARS};
    p.data.rows = rows;
    p.data.features = 2;
    p.data.values = p.x;
    p.data.labels = p.y;
    return p;
}

/* It absorbs all keys, and has the first two as clusters. */
static inline sumopt_design panel_design(const struct panel_data *p)
{
    sumopt_design design = sumopt_default_design();
    design.absorbed = design.clusters = p->keys;
    design.absorbed_count = PANEL_KEYS;
    design.cluster_count = 2;
    return design;
}
