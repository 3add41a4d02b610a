/* h(w) = (l2/2) |w|^2 + the user's own penalty, which is known by its value and its prox.
 *
 * h*(u) = u.x - h(x)  at  x = prox(u / l2),  with step 1/l2. */
#include "penalties/penalty.h"

static double own_value(const struct penalty *h, const double *w)
{
    return h->sum->penalty(h->sum->context, w);
}

/* A user's sum has one column, with an output per coordinate. */
static double value(const struct penalty *h, const double *w, struct range columns)
{
    return columns.first < columns.end ? own_value(h, w) + penalty_elastic_net.value(h, w, columns)
                                       : 0;
}

static void prox(const struct penalty *h, double step, double *w)
{
    h->sum->penalty_prox(h->sum->context, step, w);
}

static void add_terms(const void *point, struct range columns, double *terms)
{
    const struct penalty_point *at = point;
    const struct penalty *h = at->penalty;
    if (columns.first == columns.end)
        return;
    const double assumed = h->l2 > 0 ? 0 : at->assumed_curvature;
    double *x = h->scratch;
    for (int64_t j = 0; j < h->shape.outputs; j++)
        x[j] = (assumed * at->w[j] - at->mean[j]) / (h->l2 + assumed);
    prox(h, 1 / (h->l2 + assumed), x);
    terms[PENALTY_VALUE] = value(h, at->w, columns);
    terms[PENALTY_GAP] = own_value(h, at->w) - own_value(h, x);
    for (int64_t j = 0; j < h->shape.outputs; j++)
        terms[PENALTY_GAP] += quadratic_decrease(at->w[j], x[j], at->mean[j], h->l2, assumed);
}

/* Of the separable part. The prox follows. */
static void minimize(const struct penalty *h, const double *c, const double *u, double *x,
                     struct range columns)
{
    penalty_elastic_net.minimize(h, c, u, x, columns);
}

const struct penalty_ops penalty_user = {
    .value = value, .add_terms = add_terms, .minimize = minimize, .prox = prox};
