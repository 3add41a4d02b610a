/* Proximal Newton (Lee, Sun, Saunders 2014), on the loss or on its envelope: see envelope.h.
 *
 * newton.c takes the steps, search.c finds their lengths, and plan.c says which direction to use.
 * On a cluster every pass sums over the ranks, and every branch here rests on such sums. */
#pragma once

#include "normal/normal.h"
#include "problem/envelope.h"
#include "quadratic/quadratic.h"
#include "solvers/solver.h"

/* What the price of a direction depends on. `ranks` is 0 on one machine. */
struct processors {
    int workers, ranks;
    int64_t exchange; /* the numbers in one */
};

struct newton;

/* A way to minimize, nearly, over the direction d and within the bounds:
 *
 *   (gradient + l2 w).d + d'(H + l2 + damping)d/2 + the L1 term at w + d. */
struct direction {
    /* Of a typical step: in epochs (see cost.h), or on a cluster in exchanges. HUGE_VAL if it
     * cannot take the problem. */
    double (*price)(const struct problem *p, struct processors on);
    /* False if there is no direction, for want of memory or after a stop. */
    bool (*find)(struct newton *n);
    /* Optional: follows each line search. False if memory is short. */
    bool (*learn)(struct newton *n);
    bool wants_exact_search; /* on cached scores, which takes half a pass more */
};

extern const struct direction direction_lbfgs, direction_subspace, direction_cg,
    direction_coordinate, direction_hessian, direction_normal;

enum { MEMORY = 16 }; /* steps, of the directions that remember them */

struct newton {
    const struct context *context;
    struct workers *workers;
    struct pool *pool;
    struct iterate *iterate;
    const struct problem *exact;
    struct problem problem; /* the same, with the rows that are fastest to read */
    struct envelope envelope;
    bool may_round; /* the rows to floats, where that changes only the speed of descent */

    /* At the iterate, whose table has psi'. */
    double *gradient;   /* of the loss */
    double *curvatures; /* psi'' times the row's weight over n, as normal.h takes it; or NULL */
    double *scores;     /* NULL unless the search is exact */
    struct row_terms rows;
    double smoothed_loss;
    struct estimate estimate;

    /* For a direction to read. */
    double damping; /* Levenberg-Marquardt, as a fraction of newton_curvature; at least MIN_RIDGE */
    double reduction;    /* of the gradient, that is enough for this step */
    bool wants_accuracy; /* steps have stalled, and rounding may be the cause */
    /* And to write. */
    double *direction;
    bool is_solved; /* it has minimized the quadratic with the true H; true unless cleared */
    double spent;   /* in the units of the prices, since a step last was solved */

    /* Of the last line search. */
    double *last_w, *last_gradient;
    double *shifts; /* the scores of the direction */
    double promise; /* the decrease that the first-order model predicted for a length of 1 */
    double length;  /* 0: nothing descends */

    const struct direction *way; /* to find it */
    double tol;
    int64_t steps;       /* since the direction or the penalty changed */
    int64_t inner_steps; /* since the multipliers did */
    int idle_steps;

    struct hessian *hessian; /* private to their files; NULL until they run */
    struct coordinate_descent *coordinate;
    struct equations *equations;
    struct secants *secants;
    struct subspace *subspace;
};

/* A typical psi''. That of a logistic loss is at most its value, which separable classes take to 0.
 */
static inline double newton_curvature(const struct newton *n)
{
    const struct problem *p = &n->problem;
    return dmin(p->statistics->smoothness, p->loss->probabilities ? n->rows.loss : HUGE_VAL);
}

static inline double *newton_new_scores(const struct newton *n)
{
    return shared_zeros(n->workers, n->pool, n->exact->rows->count * n->exact->outputs);
}

/* ---- search.c ---- */

/* A trial stays SHORTEST_BACKTRACK of the bracket away from both of its ends. Until there is an
 * upper end, the length grows by at most 1 / SHORTEST_BACKTRACK. */
static const double SHORTEST_BACKTRACK = 0.1;

/* Brings all that is "at the iterate" up to date but for the estimate, in one pass. */
void newton_evaluate(struct newton *n);
/* The rank's own scores of the direction. */
void newton_find_scores(const struct newton *n, double *scores);
/* Moves the iterate along the direction, and evaluates it there. */
void newton_search(struct newton *n);

/* ---- plan.c ---- */

/* Typical steps on a smooth loss. Conjugate gradients take about KRYLOV_ITERATIONS for each, and
 * L-BFGS KRYLOV_ITERATIONS steps of its own. */
enum { SMOOTH_STEPS = 7, KRYLOV_ITERATIONS = 40 };

static inline struct processors processors_of(const struct workers *workers)
{
    return (struct processors){workers->count, workers->cluster ? workers->cluster->ranks : 0,
                               workers->model_size};
}

/* The cheapest of the directions that are surer than `after`, or of all if that is NULL. */
struct offer {
    const struct direction *direction; /* NULL if there is none */
    double price, total;               /* of a step, and of a typical solve */
} newton_offer(const struct problem *p, struct processors on, const struct direction *after);

/* ---- hessian.c ---- */

/* The cheapest way to sum it, on one machine. */
struct hessian_form {
    double sample_size;  /* HUGE_VAL: every row */
    int64_t first_rows;  /* a cold start first solves the problem on a sample of this size; or 0 */
    bool is_single;      /* the precision of its products */
    double steps, price; /* of a typical solve, and of each of them */
} hessian_form(const struct problem *p, int workers);

/* Follows a change of the iterate or the rows from outside. */
void hessian_forget(struct hessian *h);
/* Makes room for the Hessian of n->problem, unless it has. */
bool hessian_init(struct newton *n);

/* ---- predictor.c ---- */

/* NULL if memory is short. */
struct predictor *predictor_create(const struct newton *n);
void predictor_forget(struct predictor *r);
/* The gradient to give a step on the matrix of `q`. Call it for every step. */
const double *predictor_gradient(struct predictor *r, const struct newton *n,
                                 const struct quadratic *q);

/* ---- coordinate.c ---- */

/* Sets the ridge of `q` from l2 and the damping. */
void newton_set_ridge(const struct newton *n, struct quadratic *q);
/* Sets the direction from the minimum of `q`, once that has its H and its ridge. */
void newton_minimize(const struct newton *n, struct quadratic *q, const double *gradient);

/* ---- equations.c ---- */

/* Whether the ranks have enough rows for their own Hessians to resemble the whole. */
bool newton_local_pays(const struct newton *n);
/* Sets the direction to the mean of the ranks' own. One exchange. False if memory is short. */
bool newton_find_local(struct newton *n);

/* ---- vectors.c ---- */

double newton_dot(const struct newton *n, const double *x, double *y);
/* y += alpha x */
void newton_axpy(const struct newton *n, double alpha, const double *x, double *y);
/* Sets the direction to  -(gradient + l2 w). */
void newton_steepest_descent(const struct newton *n);
/* Divides the direction by a multiple of newton_diagonal. */
void newton_precondition(const struct newton *n, double curvature, double scale);

/* A preconditioner, given the mean of psi''. See DIAGONAL_WEIGHT. */
static inline double newton_diagonal(const struct problem *p, double curvature, int64_t column)
{
    const double *mean_squares = p->statistics->mean_squares;
    return mean_squares ? penalty_l2(&p->penalty, column) +
                              DIAGONAL_WEIGHT * curvature * mean_squares[column] + TINY
                        : 1;
}
