#include "penalties/penalty.h"

/* As its step tends to 0, a prox tends to the projection on the domain. */
static const double NEGLIGIBLE_STEP = 1e-100;

void penalty_project(const struct penalty *h, double *w)
{
    const struct range all = {0, h->shape.width};
    EACH_COORDINATE (&h->shape, all, j, column)
        w[j] = dmax(penalty_lower(h, column), w[j]);
    penalty_finish_prox(h, NEGLIGIBLE_STEP, w);
}
