/* Along a path in l2, the optimal table moves smoothly. Extending the line through the last two
 * solutions saves a dual method an epoch or two at each point, and needs no pass over the data: the
 * table's mean extends in the same way. */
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

struct comparison {
    const struct solver *solver;
    double stride; /* in log l2 */
};

/* Replaces the table's velocity by that of the last stride, and sums what relates the two. */
static void compare_velocities(const void *context, struct range rows, double *totals)
{
    const struct comparison *job = context;
    const struct solver *s = job->solver;
    double products = 0, squares = 0;
    for (int64_t row = rows.first; row < rows.end; row++) {
        const double before = s->trail.velocity[row];
        s->trail.velocity[row] = (s->table[row] - s->trail.table[row]) / job->stride;
        products += before * s->trail.velocity[row];
        squares += square(before);
    }
    totals[0] = products;
    totals[1] = squares;
}

/* The velocity is taken to change as it last did, in the sense of least squares. A little less
 * keeps the errors of the solutions from piling up. */
static double find_reach(struct solver *s)
{
    if (!(s->trail.l2[0] > 0 && s->trail.l2[1] > 0))
        return 0;
    const double stride = log(s->trail.l2[1] / s->trail.l2[0]);
    crew_for(s->crew, s->problem->rows->count, compare_velocities, &(struct comparison){s, stride});
    const double squares = crew_total(s->crew, 1);
    const double growth = squares > 0 ? lesser(1.5, 0.9 * crew_total(s->crew, 0) / squares) : 1;
    const double reach = growth * log(s->problem->l2 / s->trail.l2[1]) / stride;
    return reach > 0 && reach < 3 ? reach : 0;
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
        s->trail.velocity = crew_zeros(s->crew, &s->pool, p->rows->count);
        s->trail.mean = crew_zeros(s->crew, &s->pool, p->width);
        if (s->pool.failed)
            return false;
    }
    const struct extension job = {s, find_reach(s)};
    pass_run(s->crew, p, &(struct pass){.sum = s->mean, .visit = extend_entries, .context = &job});
    crew_for(s->crew, p->width, extend_mean, &job);
    s->trail.l2[0] = s->trail.l2[1];
    return true;
}
