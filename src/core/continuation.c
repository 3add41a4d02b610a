/* Along a path in l2, the optimal table is nearly linear in l2. Extending the line through the last
 * two solutions saves a dual method about an epoch at each point, and needs no pass over the data:
 * the table's mean extends in the same way. */
#include "core/solver.h"

struct extension {
    struct solver *solver;
    double reach; /* in lengths of the last stride */
};

/* An entry that would leave the conjugate's domain stays, and its row corrects the mean. */
static void extend_entries(const void *context, const struct pass_block *b)
{
    const struct extension *job = context;
    const struct solver *s = job->solver;
    EACH_ROW (b, i) {
        double *entry = s->table + b->rows[i], *earlier = s->trail.table + b->rows[i];
        const double extended = *entry + job->reach * (*entry - *earlier);
        const bool is_feasible =
            !s->problem->loss->classifies || (extended * *entry > 0 && fabs(extended) < 1);
        b->c[i] = is_feasible ? 0 : b->weights[i] * (*entry - extended);
        *earlier = *entry;
        *entry = is_feasible ? extended : *entry;
    }
}

static void extend_mean(const void *context, struct range range, double *totals)
{
    const struct extension *job = context;
    const struct solver *s = job->solver;
    double *mean = s->engine.state[FIELD_MEAN];
    for (int64_t j = range.first; j < range.end; j++) {
        const double last = mean[j];
        mean[j] += job->reach * (last - s->trail.mean[j]) + s->mean[j];
        s->trail.mean[j] = last;
    }
}

bool continuation_extend(struct solver *s)
{
    const struct problem *p = s->problem;
    if (!s->method->is_dual || p->outputs > 1 || p->l1 > 0 || !p->loss->hessian)
        return true;
    if (!s->trail.table) {
        s->trail.table = crew_zeros(s->crew, &s->pool, p->rows->count);
        s->trail.mean = crew_zeros(s->crew, &s->pool, p->width);
        if (s->pool.failed)
            return false;
    }
    const double stride = s->trail.l2[1] - s->trail.l2[0],
                 reach = (p->l2 - s->trail.l2[1]) / stride;
    const struct extension job = {s, s->trail.l2[0] > 0 && reach > 0 && reach < 2 ? reach : 0};
    pass_run(s->crew, p, &(struct pass){.sum = s->mean, .visit = extend_entries, .context = &job});
    crew_for(s->crew, p->width, extend_mean, &job);
    s->trail.l2[0] = s->trail.l2[1];
    return true;
}
