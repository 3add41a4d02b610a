#include "modes/pace.h"

#include "base/random.h"

/* A row that seems settled may not stay so. */
static const float LEAST_SHARE = 1.0f / 16;

struct pace *pace_create(const struct problem *p, struct pool *pool)
{
    const int64_t rows = p->rows->count;
    struct pace *pace = POOL_NEW(pool, struct pace, 1);
    const struct pace arrays = {POOL_NEW(pool, float, rows), POOL_NEW(pool, float, rows),
                                POOL_NEW(pool, float, rows), POOL_NEW(pool, uint8_t, rows)};
    if (pool->failed)
        return NULL;
    *pace = arrays;
    uint64_t random = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        pace->activity[row] = 1;
        pace->credit[row] = (float)random_unit(&random);
    }
    return pace;
}

struct plan {
    struct pace pace;
    float scale;
};

static void update_activity(const void *context, struct range rows, double *totals)
{
    const struct plan plan = *(const struct plan *)context;
    const struct pace pace = plan.pace;
    double sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum, squares)
    for (int64_t row = rows.first; row < rows.end; row++) {
        const float news = pace.movement[row] * plan.scale - pace.activity[row];
        const double activity = (double)(pace.activity[row] += (float)pace.is_due[row] / 2 * news);
        sum += activity;
        squares += square(activity);
    }
    totals[0] = sum;
    totals[1] = squares;
}

/* A power below 1 keeps the noise in the activity from starving a row. */
static void grant_credit(const void *context, struct range rows, double *totals)
{
    const struct plan plan = *(const struct plan *)context;
    const struct pace pace = plan.pace;
#pragma omp simd
    for (int64_t row = rows.first; row < rows.end; row++) {
        const float root = sqrtf(pace.activity[row] * plan.scale), wanted = root * sqrtf(root);
        const float capped = wanted < 1 ? wanted : 1;
        const float credit = pace.credit[row] + (capped > LEAST_SHARE ? capped : LEAST_SHARE);
        const int32_t visits = (int32_t)credit;
        pace.is_due[row] = visits > 0;
        pace.credit[row] = credit - (float)visits;
    }
}

void pace_plan(const struct pace *pace, struct crew *crew, int64_t rows, double mean_movement)
{
    crew_for(crew, rows, update_activity,
             &(struct plan){*pace, (float)(1 / greater(1e-30, mean_movement))});
    /* Every deal takes the rows that are as active as the one behind a typical unit of movement. */
    const double typical = crew_total(crew, 1) / crew_total(crew, 0);
    crew_for(crew, rows, grant_credit, &(struct plan){*pace, (float)(1 / typical)});
}
