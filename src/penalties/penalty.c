#include "penalties/group_lasso.h"

/* As its step tends to 0, a prox tends to the projection on the domain. */
static const double NEGLIGIBLE_STEP = 1e-100;

void penalty_project(const struct penalty *h, double *w)
{
    const struct range all = {0, h->shape.width};
    EACH_COORDINATE (&h->shape, all, j, column)
        w[j] = penalty_clamp(h, column, w[j]);
    penalty_finish_prox(h, NEGLIGIBLE_STEP, w);
}

bool penalty_excludes_zero(const struct penalty *h)
{
    for (int64_t column = 0; h->bounds && column < h->shape.width; column++)
        if (penalty_clamp(h, column, 0) != 0)
            return true;
    return false;
}

struct selection {
    const int32_t *columns;
    int64_t count, width;
    struct pool *pool;
};

/* The padding and the intercept get `filler`. */
static void *select_entries(struct selection s, const void *array, size_t size, const void *filler)
{
    char *selected = array ? pool_array(s.pool, s.width, size) : NULL;
    for (int64_t at = 0; selected && at < s.width; at++)
        memcpy(selected + (size_t)at * size,
               at < s.count ? (const char *)array + (size_t)s.columns[at] * size : filler, size);
    return selected;
}

bool penalty_select(struct penalty *h, const int32_t *columns, int64_t count, struct pool *pool)
{
    const struct selection s = {columns, count, h->shape.width, pool};
    h->l1_factors = select_entries(s, h->l1_factors, sizeof(double), &(double){1});
    h->l2_factors = select_entries(s, h->l2_factors, sizeof(double), &(double){1});
    h->bounds = select_entries(s, h->bounds, sizeof *h->bounds, &UNBOUNDED);
    h->zero_factors = 0;
    for (int64_t column = 0; h->l2_factors && column < count; column++)
        h->zero_factors += h->l2_factors[column] == 0;
    if (h->groups)
        h->groups = groups_create(
            select_entries(s, h->groups->of_column, sizeof(int32_t), &(int32_t){NO_GROUP}), s.width,
            h->groups->weights, h->groups->count, pool);
    return !pool->failed;
}
