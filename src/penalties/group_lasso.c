/* h(w) = sum_g sqrt(size_g) |l1 w_g|_2 + sum_j (l2_j/2) w_j^2,  perhaps for w >= 0  (Yuan, Lin
 * 2006). Each output has its own norms, and l1 multiplies entry by entry.
 *
 * h*(u) = u.x - h(x)  at the x that maximizes it. Without l2 it is 0 while every |u_g / l1| is at
 * most sqrt(size_g), and else infinite. */
#include "penalties/group_lasso.h"

const struct groups *groups_create(const int32_t *of_column, int64_t width, const double *weights,
                                   int64_t count, struct pool *pool)
{
    struct groups *groups = POOL_NEW(pool, struct groups, 1);
    int64_t *starts = POOL_NEW(pool, int64_t, count + 2);
    int32_t *members = POOL_NEW(pool, int32_t, width);
    if (pool->failed)
        return NULL;
    for (int64_t column = 0; column < width; column++)
        if (of_column[column] != NO_GROUP)
            starts[of_column[column] + 2]++;
    for (int64_t g = 0; g < count; g++)
        starts[g + 2] += starts[g + 1];
    for (int32_t column = 0; column < width; column++)
        if (of_column[column] != NO_GROUP)
            members[starts[of_column[column] + 1]++] = column;
    *groups = (struct groups){count, of_column, starts, members, weights};
    return groups;
}

/* Loops over the groups that begin in a range of columns. Any other column is alone: it is that
 * range, and `group` is empty. */
#define EACH_GROUP(h, columns, group, alone)                                                       \
    for (struct range alone = {(columns).first, (columns).first + 1}; alone.first < (columns).end; \
         alone.first++, alone.end++)                                                               \
        for (struct group_view group = group_of_column(h, alone.first), *once_ = &group;           \
             once_ && (!group.size || *group.members == alone.first); once_ = NULL)

#define EACH_OUTPUT(h, start)                                                                      \
    for (int64_t start = 0; start < shape_size((h)->shape); start += (h)->shape.width)
#define EACH_MEMBER(group, member)                                                                 \
    for (const int32_t *member = (group).members; member < (group).members + (group).size; member++)

static double norm_of(const struct penalty *h, struct group_view group, const double *w)
{
    double squares = 0;
    EACH_MEMBER (group, column)
        squares += square(penalty_l1(h, *column) / h->l1 * w[*column]);
    return h->l1 * group.weight * sqrt(squares);
}

static double dual_norm_of(const struct penalty *h, struct group_view group, const double *gradient)
{
    double squares = 0;
    EACH_MEMBER (group, column)
        squares += square(penalty_descent(h, *column, gradient[*column]) *
                          (h->l1 / penalty_l1(h, *column)));
    return sqrt(squares) / (h->l1 * group.weight);
}

static double value(const struct penalty *h, const double *w, struct range columns)
{
    double sum = 0;
    EACH_GROUP (h, columns, group, alone) {
        if (!group.size) {
            sum += penalty_elastic_net.value(h, w, alone);
            continue;
        }
        EACH_OUTPUT (h, start) {
            sum += norm_of(h, group, w + start);
            EACH_MEMBER (group, column)
                sum += penalty_l2(h, *column) / 2 * square(w[start + *column]);
        }
    }
    return sum;
}

struct block {
    const struct penalty *penalty;
    struct group_view group;
    int64_t start;
    const struct penalty_point *at; /* for the gap */
    const double *c, *u;            /* for `minimize` */
};

static struct member member_of_gap(const void *context, int64_t k)
{
    const struct block *b = context;
    const int64_t column = b->group.members[k], j = b->start + column;
    const double assumed = assumed_l2(b->at, column);
    return group_member(b->penalty, b->group, column,
                        assumed * b->at->w[j] - b->at->scale * b->at->mean[j],
                        penalty_l2(b->penalty, column) + assumed);
}

static void add_block(const struct block *b, double *terms)
{
    const struct penalty *h = b->penalty;
    const double *w = b->at->w + b->start, *mean = b->at->mean + b->start;
    const bool has_curvature = h->l2 > 0 || b->at->mean_squares;
    const double norm = has_curvature ? group_norm_at_minimum(b->group.size, member_of_gap, b) : 0;
    if (!has_curvature)
        terms[PENALTY_DUAL_NORM] = dmax(terms[PENALTY_DUAL_NORM], dual_norm_of(h, b->group, mean));
    terms[PENALTY_GAP] += norm_of(h, b->group, w) - norm;
    EACH_MEMBER (b->group, column) {
        const double x = member_at(member_of_gap(b, column - b->group.members), norm);
        terms[PENALTY_OUTSIDE] += w[*column] < h->common.low || w[*column] > h->common.high;
        terms[PENALTY_GAP] +=
            quadratic_decrease(w[*column], x, b->at->scale * mean[*column], penalty_l2(h, *column),
                               assumed_l2(b->at, *column));
    }
}

static void add_terms(const void *point, struct range columns, double *terms)
{
    const struct penalty_point *at = point;
    const struct penalty *h = at->penalty;
    EACH_GROUP (h, columns, group, alone) {
        if (!group.size) {
            penalty_elastic_net.add_terms(at, alone, terms);
            continue;
        }
        terms[PENALTY_VALUE] += value(h, at->w, alone);
        EACH_OUTPUT (h, start)
            add_block(&(struct block){h, group, start, .at = at}, terms);
    }
}

static double l1_change(const struct penalty *h, const double *from, const double *to,
                        struct range columns)
{
    double sum = 0;
    EACH_GROUP (h, columns, group, alone)
        for (int64_t start = 0; group.size && start < shape_size(h->shape);
             start += h->shape.width) {
            const double *a = from + start, *b = to + start;
            const double norms = norm_of(h, group, a) + norm_of(h, group, b);
            for (int64_t k = 0; norms > 0 && k < group.size; k++) {
                const int64_t column = group.members[k];
                const double t = group.weight * penalty_l1(h, column);
                sum += t * (b[column] - a[column]) * (t * (b[column] + a[column]) / norms);
            }
        }
    return sum;
}

static struct member member_of_step(const void *context, int64_t k)
{
    const struct block *b = context;
    const int64_t column = b->group.members[k];
    return group_member(b->penalty, b->group, column, b->u[b->start + column],
                        b->c[column] + penalty_l2(b->penalty, column));
}

static void minimize(const struct penalty *h, const double *c, const double *u, double *x,
                     struct range columns)
{
    EACH_GROUP (h, columns, group, alone) {
        if (!group.size) {
            penalty_elastic_net.minimize(h, c, u, x, alone);
            continue;
        }
        EACH_OUTPUT (h, start) {
            const struct block b = {h, group, start, .c = c, .u = u};
            const double norm = group_norm_at_minimum(group.size, member_of_step, &b);
            for (int64_t k = 0; k < group.size; k++)
                x[start + group.members[k]] = member_at(member_of_step(&b, k), norm);
        }
    }
}

static void violations(const struct penalty *h, const double *w, const double *gradient,
                       struct range columns, double *out)
{
    EACH_GROUP (h, columns, group, alone) {
        double worst = group.size ? 0 : HUGE_VAL;
        for (int64_t start = 0; group.size && start < shape_size(h->shape); start += h->shape.width)
            worst = norm_of(h, group, w + start) > 0
                        ? HUGE_VAL
                        : dmax(worst, dual_norm_of(h, group, gradient + start));
        out[alone.first] = worst;
        for (int64_t k = 1; k < group.size; k++)
            out[group.members[k]] = worst;
    }
}

const struct penalty_ops penalty_group_lasso = {
    .value = value,
    .add_terms = add_terms,
    .l1_change = l1_change,
    .minimize = minimize,
    .violations = violations,
};
