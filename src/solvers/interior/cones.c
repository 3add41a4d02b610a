/* A group's norm as a second-order cone, in the scaling of Nesterov and Todd (1997).
 *
 * The slack  s = (top, t x)  and the multiplier  z = (1, -gradient)  lie in the cone  a'Ja > 0,
 * J = diag(1, -I). The step  ds + W^2 dz = product z^-1 - s,  with  W^2 = scale (2 w w' - J)  and
 * W^2 z = s,  has a curvature in x that is a diagonal less a matrix of rank 1. As in pieces.h, it
 * is found in two parts: for no change of x, and for the rest. */
#include "penalties/group_lasso.h"
#include "solvers/interior/state.h"

enum vector { T, S, Z, DS, DZ, W, VECTORS };

struct entry { /* of the top, or of a member */
    double of[VECTORS];
    int64_t j, column;
};

struct cone {
    struct entry *top, *end;
    double scale, rank_one; /* among the members, (I + 2 w w')^-1 = I - rank_one w w' */
};

#define EACH_MEMBER(c, e) for (struct entry *e = (c)->top + 1; e < (c)->end; e++)

/* With the tops' product times `top`: 1 gives a'b, and -1 gives -a'Jb. */
static double dot(const struct cone *c, enum vector a, enum vector b, double top)
{
    double sum = top * c->top->of[a] * c->top->of[b];
    EACH_MEMBER (c, e)
        sum += e->of[a] * e->of[b];
    return sum;
}

bool cones_start(struct state *s)
{
    const struct problem *p = s->problem;
    const int64_t most = p->penalty.groups->count * p->outputs;
    if (!s->cones) {
        s->cones = POOL_NEW(s->normal.pool, struct cone, most);
        s->cone_entries = POOL_NEW(s->normal.pool, struct entry, problem_size(p) + most);
        s->normal.downdates = POOL_NEW(s->normal.pool, double, problem_size(p));
    }
    struct entry *next = s->cone_entries;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        const struct group_view group = group_of_column(&p->penalty, column);
        if (s->normal.pool->failed || !group.size || *group.members != column)
            continue;
        s->cones[s->cone_count++] = (struct cone){next, next + 1 + group.size};
        *next++ = (struct entry){{[S] = 2 * s->product, [Z] = 1}};
        for (const int32_t *m = group.members; m < group.members + group.size; m++) {
            const double t = group.weight * penalty_l1(&p->penalty, *m) / s->coordinate_weight;
            *next++ = (struct entry){{[T] = t}, j - column + *m, *m};
        }
    }
    return !s->normal.pool->failed;
}

/* Adds to dz and to the top of ds what follows from the members of ds. */
static void respond(const struct cone *c)
{
    const double along = c->rank_one * dot(c, W, DS, 0);
    EACH_MEMBER (c, e)
        e->of[DZ] -= (e->of[DS] - along * e->of[W]) / c->scale;
    c->top->of[DS] += c->top->of[W] * along;
}

void cones_aim(const void *context, struct range cones, double *totals)
{
    const struct state *s = context;
    for (const struct cone *c = s->cones + cones.first; c < s->cones + cones.end; c++) {
        const double aim = -2 * s->product / dot(c, Z, Z, -1);
        c->top->of[DS] = aim - c->top->of[S];
        EACH_MEMBER (c, e) {
            e->of[DS] = e->of[S] + aim * e->of[Z];
            e->of[DZ] = 0;
        }
        respond(c);
        EACH_MEMBER (c, e)
            s->rhs[e->j] += s->coordinate_weight * e->of[T] * (e->of[Z] + e->of[DZ]);
    }
}

/* 1 over the length at which a step leaves the cone. */
static double shortfall(const struct cone *c, enum vector a, enum vector step)
{
    const double own = dot(c, a, a, -1), mixed = dot(c, a, step, -1);
    return (sqrt(dmax(0, square(mixed) - own * dot(c, step, step, -1))) + mixed) / -own;
}

void cones_follow(const void *context, struct range cones, double *totals)
{
    const struct state *s = context;
    for (const struct cone *c = s->cones + cones.first; c < s->cones + cones.end; c++) {
        EACH_MEMBER (c, e)
            e->of[DS] = e->of[T] * s->change[e->j];
        respond(c);
        totals[PRODUCTS] += dot(c, S, Z, 1);
        totals[FIRST_ORDER] += dot(c, S, DZ, 1) + dot(c, DS, Z, 1);
        totals[SECOND_ORDER] += dot(c, DS, DZ, 1);
        totals[MAGNITUDES] += fabs(dot(c, DS, DZ, 1));
        totals[SHORTFALL] = dmax(totals[SHORTFALL], dmax(shortfall(c, S, DS), shortfall(c, Z, DZ)));
    }
}

/* Each side keeps the part s->kept of its distance from the boundary. */
static void move(const struct state *s, const struct cone *c)
{
    const double primal = s->kept * (c->top->of[S] - sqrt(dot(c, S, S, 0)));
    const double dual = s->kept * (1 - sqrt(dot(c, Z, Z, 0)));
    EACH_MEMBER (c, e) {
        e->of[S] = e->of[T] * s->x[e->j];
        e->of[Z] += s->length * e->of[DZ];
    }
    c->top->of[S] =
        dmax(c->top->of[S] + s->length * c->top->of[DS], sqrt(dot(c, S, S, 0)) + primal);
    const double excess = dmax(1, sqrt(dot(c, Z, Z, 0)) / (1 - dual));
    EACH_MEMBER (c, e)
        e->of[Z] /= excess;
}

void cones_settle(const void *context, struct range cones, double *totals)
{
    const struct state *s = context;
    for (struct cone *c = s->cones + cones.first; c < s->cones + cones.end; c++) {
        move(s, c);
        const double primal = sqrt(-dot(c, S, S, -1)), dual = sqrt(-dot(c, Z, Z, -1));
        const double norm = sqrt(2 + 2 * dot(c, S, Z, 1) / (primal * dual));
        c->scale = primal / dual;
        c->top->of[W] = (c->top->of[S] / primal + 1 / dual) / norm;
        c->rank_one = 2 / (2 * square(c->top->of[W]) - 1);
        EACH_MEMBER (c, e) {
            const double curvature = s->coordinate_weight * square(e->of[T]) / c->scale;
            e->of[W] = (e->of[S] / primal - e->of[Z] / dual) / norm;
            s->normal.diagonal[e->j] += curvature;
            s->normal.downdates[e->j] = e->of[W] * sqrt(curvature * c->rank_one);
        }
        totals[PRODUCTS] += dot(c, S, Z, 1);
    }
}

void cones_publish(const void *context, struct range cones, double *totals)
{
    const struct state *s = context;
    for (const struct cone *c = s->cones + cones.first; c < s->cones + cones.end; c++) {
        double effect = s->coordinate_weight * sqrt(dot(c, S, S, 0));
        EACH_MEMBER (c, e)
            effect += bend_of(s, e->j, e->column) * square(s->x[e->j]);
        EACH_MEMBER (c, e)
            s->iterate->w[e->j] = effect < s->negligible ? 0 : s->iterate->w[e->j];
    }
}
