/* The proof for a user's own loss: see losses/quadratic_model.c. It finds a tangent on each side of
 * every row's score, and leaves the rest to `certify`. That scales and projects the table, so the
 * tangents' slopes must leave some room around each entry. Any tangents give a valid bound, and an
 * entry beyond them a void one. */
#include "api/own_loss.h"

/* An entry stays within a factor of MAX_RATIO of the loss's slope. Between that and 0, every slope
 * occurs if the loss has a lower bound. */
static const double MAX_RATIO = 2;
/* The room is a fraction of the slope, and keeps a tangent on the same side of 0. */
static const double MAX_ROOM = 0.25;
/* The first probe goes OVERSHOOT times as far as the model says. Where the loss is straighter than
 * that, each further one goes GROWTH times as far, but only downhill, where nothing overflows. */
static const double OVERSHOOT = 1.5, GROWTH = 4;
enum { MAX_PROBES = 16 };

/* The slope that a row's tangent on one side, -1 or 1, should reach. */
static double wanted_slope(const struct own_loss *own, int64_t row, double side, double room)
{
    const double slope = own->at[row].slope;
    return side * (dmax(side * slope, side * own->numbers[row]) + room * fabs(slope));
}

/* Returns how many of the listed rows need another probe, and lists those. */
static int64_t keep_tangents(struct own_loss *own, int64_t count, double side, double room)
{
    int64_t left = 0;
    for (int64_t at = 0; at < count; at++) {
        const int32_t row = own->list[at];
        const struct expansion *here = &own->at[row], *probe = &own->probes[row];
        struct tangent *tangent = &own->tangents[row][side > 0];
        if (!is_finite_expansion(probe))
            continue;
        if (side * probe->slope > side * tangent->slope)
            *tangent = (struct tangent){probe->slope, dmax(0, tangent_distance(here, probe))};
        if (side * here->slope < 0 &&
            side * probe->slope < side * wanted_slope(own, row, side, room))
            own->list[left++] = row;
    }
    return left;
}

static bool find_tangents(struct own_loss *own, double side, double room)
{
    const struct problem *p = &own->task->problem;
    const struct expansions damping_alone = {.damping = own->expansions.damping, .least = DBL_MIN};
    int64_t count = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        own->tangents[row][side > 0] = (struct tangent){own->at[row].slope, 0};
        if (own->at[row].slope != 0)
            own->list[count++] = (int32_t)row;
    }
    for (int k = 0; k < MAX_PROBES && count && !workers_should_stop(&own->task->workers); k++) {
        const double stretch = OVERSHOOT * pow(GROWTH, k);
        for (int64_t at = 0; at < count; at++) {
            const int32_t row = own->list[at];
            const struct expansion *here = &own->at[row];
            const double change = wanted_slope(own, row, side, room) - here->slope;
            own->probes[row].score =
                here->score + stretch * change / model_curvature(&damping_alone, here);
        }
        own_evaluate(own, own->list, count);
        if (!own_check_tangents(own, own->list, count))
            return false;
        count = keep_tangents(own, count, side, room);
    }
    return true;
}

static double near_slope(const struct expansion *e, double entry)
{
    return e->slope == 0 ? 0 : e->slope * clamp(entry / e->slope, 1 / MAX_RATIO, MAX_RATIO);
}

/* Where the loss is straight, an entry that is off its slope adds to the gap in proportion. So only
 * the curved rows follow the solver's table, and make it sum to 0 under an intercept. */
static void choose_table(struct own_loss *own, const double *table)
{
    const struct problem *p = &own->task->problem;
    double sum = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *e = &own->at[row];
        own->numbers[row] = table && e->curvature > 0 ? near_slope(e, table[row]) : e->slope;
        sum += row_share(p, row) * own->numbers[row];
    }
    const double shift = -sum / (own->means.curvature + TINY);
    for (int64_t at = 0; p->has_intercept && at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *e = &own->at[row];
        own->numbers[row] = near_slope(e, own->numbers[row] + shift * e->curvature);
    }
}

bool own_prove(struct own_loss *own, const struct path *path, const double *table, double expected,
               struct proof *proof)
{
    const struct problem *p = &path->problem;
    struct workers *workers = &own->task->workers;
    const double *w = path->iterate.w;
    const double penalty = problem_penalty(workers, p, w);
    /* Scaling the table by 1 - room would add all that is expected to the model's gap. */
    double room = dmin(MAX_ROOM, sqrt(expected / (own->expansions.constant + TINY)));
    /* At an exact fit, or on separable classes, only a table of zeros is feasible. Its gap is about
     * the model's objective. */
    if (!is_fully_penalized(p) && model_objective(own, penalty) <= expected) {
        zero_doubles(own->numbers, p->rows->count);
        room = 0;
    } else {
        choose_table(own, table);
    }
    if (!find_tangents(own, -1, room) || !find_tangents(own, 1, room))
        return false;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct tangent *ends = own->tangents[row];
        own->numbers[row] = clamp(own->numbers[row], ends[0].slope, ends[1].slope);
    }

    const struct candidate candidate = {.w = w,
                                        .table = own->numbers,
                                        .mean = own->vector,
                                        .enough =
                                            expected / (model_objective(own, penalty) + TINY)};
    own->expansions.tangents = (const void *)own->tangents;
    *proof = certify(workers, p, &candidate);
    own->expansions.tangents = NULL;
    proof->objective = own->means.loss + penalty;
    proof->gap += rounding_error(own->means.value);
    return !workers_failed(workers) && !p->statistics->pool.failed;
}
