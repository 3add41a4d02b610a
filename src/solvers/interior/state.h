/* The interior-point method's state: point.c keeps it, and interior.c takes the steps. */
#pragma once

#include "normal/normal.h"
#include "solvers/interior/pieces.h"
#include "solvers/solver.h"

struct state {
    const struct context *context;
    const struct problem *problem;
    struct iterate *iterate;
    struct normal normal;

    double *x, *change, *rhs; /* x may break the bounds, and has no exact zeros */
    double *scores, *score_changes;
    int64_t pieces_per_row; /* 0 for a loss without pieces */
    struct pair *row_pairs;
    struct pair *weight_pairs; /* of each coordinate; NULL under a smooth penalty */
    struct cone *cones;        /* of each group and output; each counts as two pairs */
    struct entry *cone_entries;
    int64_t cone_count;
    double coordinate_weight; /* of their products; a row's is its weight over n */
    double total_weight;      /* of all products */

    double product, length; /* of the present step */
    double kept;            /* see pieces_move */
    bool is_corrector, stays_inside;
    double loss, gap;
    double negligible; /* a weight that matters less to the objective is published as 0 */
    double noise;      /* the rounding error of a gradient, for a column of size 1 */
};

static inline struct pieces row_pieces(const struct state *s, int64_t row)
{
    const struct problem *p = s->problem;
    return (struct pieces){has_smooth_loss(p) && !p->loss->smoothing ? SQUARES : LARGEST,
                           s->row_pairs + row * s->pieces_per_row, s->pieces_per_row,
                           p->outputs > 1,
                           p->loss->smoothing ? p->loss->smoothing(&p->parameters) : 0};
}

/* A weight has two functions of pieces. */
enum weight_part { L1_TERM, BOUNDS, WEIGHT_PARTS };

static inline int64_t pairs_per_weight(const struct problem *p)
{
    return penalty_has_bounds(&p->penalty) ? 4 : 2;
}

/* Where the bounds fix the weight's sign, its L1 term is linear: this is its slope. */
static inline double linear_l1(const struct penalty *h, int64_t column)
{
    const struct interval bounds = penalty_bounds(h, column);
    return h->groups ? 0
                     : penalty_l1(h, column) * (bounds.low >= 0    ? 1
                                                : bounds.high <= 0 ? -1
                                                                   : 0);
}

/* An empty column stays at 0. */
static inline struct pieces weight_pieces(const struct state *s, int64_t j, int64_t column,
                                          enum weight_part part)
{
    const struct penalty *h = &s->problem->penalty;
    const struct interval bounds = penalty_bounds(h, column);
    const int64_t kinks =
        !h->groups && penalty_l1(h, column) > 0 && linear_l1(h, column) == 0 ? 2 : 0;
    const int64_t count = part == L1_TERM ? kinks : !isinf(bounds.low) + !isinf(bounds.high);
    if (!count || !(s->problem->statistics->mean_squares[column] > 0))
        return (struct pieces){.kind = BOUND, .pairs = s->row_pairs};
    struct pair *pairs = s->weight_pairs + pairs_per_weight(s->problem) * j;
    return part == L1_TERM ? (struct pieces){LARGEST, pairs, count}
                           : (struct pieces){BOUND, pairs + kinks, count};
}

#define EACH_WEIGHT_PART(s, j, column, f)                                                          \
    for (enum weight_part part_ = L1_TERM; part_ < WEIGHT_PARTS; part_++)                          \
        for (struct pieces f = weight_pieces(s, j, column, part_); f.count; f.count = 0)

static inline struct totals run(struct state *s, struct pass pass)
{
    pass.context = s;
    s->normal.passes += pass.w || pass.sum;
    return pass_run(s->context->workers, s->problem, &pass);
}

static inline struct totals each_column(const struct state *s, loop_body *body)
{
    return over_columns(s->context->workers, s->problem, body, s);
}

static inline struct totals each_cone(const struct state *s, loop_body *body)
{
    const double size = (double)problem_size(s->problem) / (double)(s->cone_count + 1);
    return parallel_for(s->context->workers, s->cone_count, size, body, s);
}

static inline double bend_of(const struct state *s, int64_t j, int64_t column)
{
    return s->normal.curvatures[j] + penalty_l2(&s->problem->penalty, column);
}

enum { LOSS = PIECE_SUMS, GRADIENT_SQUARES };

/* ---- cones.c ---- */

bool cones_start(struct state *s); /* false if memory is short */
/* Each follows its like on the columns. The totals lack the coordinate_weight. */
loop_body cones_aim, cones_follow, cones_settle, cones_publish;

/* ---- point.c ---- */

/* False if memory is short. */
bool point_start(struct state *s);
/* Takes a step of s->length. */
void point_move(struct state *s);
/* Sets the iterate's model. */
void point_publish(struct state *s);
