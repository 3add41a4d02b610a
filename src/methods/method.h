/* What an incremental method is, and what it sees.
 *
 * A method is a sweep: it takes some rows, their entries in the gradient table and a local copy of
 * the state. Which rows, and how the copy reaches other workers, is the business of the modes.
 *
 * Notation: g_i is row i's entry in the gradient table, mean = (1/n) sum_i g_i a_i is its running
 * average, h is the penalty and gamma the step. Outer loops act through `mean` and the constants,
 * unseen by the methods. */
#pragma once

#include "kernels/kernels.h"
#include "losses/loss.h"
#include "penalties/penalty.h"

/* ---- State ---- */

/* The model-sized vectors. The auxiliary ones mean what the method says. */
enum vector { VECTOR_W, VECTOR_MEAN, VECTOR_AUX, VECTOR_AUX2, VECTOR_AUX3, VECTORS };

/* What a sweep does with a vector, and so what a mode must do. */
enum access {
    UNUSED,
    READ_ONLY,
    ITERATE, /* a worker publishes its change times the metric */
    /* A running sum, which gets every increment. A worker counts its own sigma times, as if the
     * others' were alike, and publishes 1/sigma of that. */
    SUMMED,
    PRIVATE, /* zero at the start of a round, and never published */
};

/* What a method keeps for each row and output, beside the table. */
enum row_aux {
    ROW_NOTHING,
    ROW_SCORES,   /* those at which the table's gradients were taken */
    ROW_MOMENTUM, /* the vector `aux` is its mean; `start` and `end_loop` are applied to both */
};

/* One coordinate's constants. On sparse rows a step touches a coordinate only once in D steps, so
 * the dense parts of the step count D times (Leblond, Pedregosa, Lacoste-Julien 2017). */
struct constants {
    double step;       /* gamma, in this column's scale */
    double dense_step; /* gamma D */
    double threshold;  /* gamma D l1 */
    double shrink;     /* 1 / (1 + gamma D l2) */
    double sigma;      /* the workers that change this coordinate in a round: CoCoA+'s sigma' */
};

/* On sparse rows, a coordinate's vectors and constants can be interleaved in one cache line. With
 * more than three vectors they take two. */
enum { INTERLEAVED_LOG_STRIDE = 3 };

/* After t steps, the step is gamma / ((1 + decay t) sqrt(1 + slow_decay t)). */
struct schedule {
    double decay, slow_decay;
};

/* Numbers of one method's own, set by its `configure`. */
struct method_parameters {
    double of[7];
};

/* What one worker sweeps on in one round. */
struct local_state {
    /* Coordinate j of output k is at (k * width + j) << log_stride in each array, or if they are
     * transposed at j * pitch + k. */
    struct shape shape;
    int log_stride;
    int64_t pitch; /* or 0 */
    int lead;      /* see prefetch_lead */
    double *w, *mean, *aux, *aux2, *aux3;
    double *step, *dense_step, *threshold, *shrink, *sigma; /* NULL if the method needs none */
    struct constants *constants; /* the same by column, for a sweep of shared vectors */
    bool is_shared;              /* within such a sweep */
    struct interval bounds;      /* of every coordinate but the intercept */
    bool has_common_constants;   /* those of coordinate 0 hold for all but the intercept */
    double common_sigma;         /* if it is the same for all coordinates; else 0 */
    double per_row;              /* 1/n, times common_sigma if there is one */
    bool may_round;              /* its steps, to single precision */
    bool is_packed; /* a row's values stand for one output each, with a 1 in that column alone */
    bool is_alone;  /* no other worker steps at the same time */

    double clock, elapsed; /* steps in this round, and before it */
    double start, tick;    /* in epochs: when in the inner loop the round began, and one step */
    struct schedule schedule;
    double rate; /* the schedule's factor on this step, or what the method's `own_rate` says */
    struct method_parameters parameters;

    const struct loss *loss;
    const struct penalty *penalty;
    const struct structure *structure; /* NULL unless the penalty has groups or column bounds */
    struct term *term;
    double *z, *g, *change; /* scratch, one per output */
};

/* A row, with all that a step needs to know about it. */
struct example {
    struct row row;
    double *table;    /* g_i */
    double *aux;      /* see enum row_aux */
    float *curvature; /* the line search's estimate for this row; NULL: no search */
    double target, weight, norm;
    double importance; /* 1 / (n p_i), which makes non-uniform sampling unbiased */
};

/* Rows after the last example that a sweep may prefetch. */
enum { LOOKAHEAD = 2 * MAX_LEAD };

/* ---- What the hooks are told ---- */

struct conditioning {
    double n, batch;
    double steps;            /* that follow one another in an epoch */
    double loop_epochs;      /* between snapshots */
    double loops;            /* since the momentum was last restarted */
    double row_smoothness;   /* L */
    double batch_smoothness; /* of the mean of a batch */
    double convexity;        /* mu */
};

struct coordinate {
    double step;      /* gamma, in its scale */
    double l1, l2;    /* l2 includes the outer loop's kappa */
    double frequency; /* the chance that a row touches it */
    double coverage;  /* the part of the steps that a lazy method makes up for */
    double sigma;
};

struct configuration {
    double n;
    struct conditioning conditioning;
    double step;
    double planned_step;  /* before failures shortened it; the momentum follows this */
    double smoothness;    /* bounds phi'', or stands in for a bound */
    double typical_q;     /* a dual method's, sigma included */
    double common_l2;     /* of every column, if all have the same smooth penalty and step; or 0 */
    double common_shrink; /* the same for `shrink`, if `coverage` is 1 too */
    double intercept_l2;
    bool is_structured;     /* the penalty has groups or column bounds */
    bool has_light_damping; /* a column's sigma can be below the number of workers that touch it */
    double row_sigma;       /* the factor on a dual step's q */
    double correction_part; /* of SAGA's correction, which SAG needs beside other workers */
};

struct momentum {
    double theta;    /* the coupling of two sequences: the smaller, the more momentum */
    double exponent; /* per epoch, of what grows or shrinks geometrically */
};

/* ---- The descriptor ---- */

/* Such a model stays in L1, in single precision. */
enum { MAX_SINGLE_COLUMNS = 4096 };

struct method {
    enum access vectors[VECTORS];
    enum row_aux row_aux;
    bool has_table;
    bool is_dual;      /* w = grad h*(-mean) is not stored, and there is no step size */
    bool is_proximal;  /* takes loss->dual_prox, not loss->gradient, so the loss may be nonsmooth */
    bool is_lazy;      /* coordinates catch up later, so one worker needs no frequencies */
    bool is_compact;   /* it has no loop for the usual case: see sweep.h */
    bool has_momentum; /* it needs a smooth loss, and takes no more momentum from an outer loop */
    bool solves_equations; /* it finds only an exact fit, of the squared loss without a penalty */
    bool needs_smooth_penalty, needs_separable_penalty;
    bool needs_replacement; /* fails on permutations */
    bool reads_quantized;   /* rows of up to MAX_SINGLE_COLUMNS, for one output under plain L2 */
    bool reads_transposed;  /* vectors, on sparse rows under plain L2 */
    bool searches_step;
    bool needs_schedule; /* has no variance reduction */

    /* Whether options->textbook can take it, and if its paper's step is not step_size, that times
     * L. Its parallel forms are published only if it has sweep_shared. */
    bool has_textbook;
    double textbook_step;

    double (*step_size)(const struct conditioning *c);
    struct constants (*constants)(const struct coordinate *column);
    /* Optional: fills the parameters, after any change of the constants. */
    void (*configure)(struct method_parameters *parameters, const struct configuration *c);
    /* Optional: makes a range of the state fit a new w. */
    void (*start)(double *const vectors[VECTORS], struct range range);
    /* Optional, together: the epochs of an inner loop, and what is done before each with the full
     * gradient at w. `random` is NULL unless the length is to be drawn. */
    double (*inner_epochs)(const struct conditioning *c, double step, const uint64_t *random);
    void (*snapshot)(double *const vectors[VECTORS], const double *gradient, struct range range);
    /* Optional: follows an inner loop of so many epochs. Without snapshots, each epoch is one. */
    void (*end_loop)(double *const vectors[VECTORS], const struct method_parameters *parameters,
                     double epochs, struct range range);

    /* With `changes`, it leaves the state as it is and gives each row's weighted change of
     * gradient: the first half of a synchronous mini-batch. */
    void (*sweep)(struct local_state *state, const struct example *examples, int count,
                  double *changes);
    /* The second half: one step along the sum of those changes, for a range of all coordinates. */
    void (*apply)(struct local_state *state, const double *sum, double batch, struct range range);
    /* Optional: a sweep on vectors that other workers are changing, by atomic loads and adds. */
    void (*sweep_shared)(struct local_state *state, const struct example *examples, int count);
    /* A coupled method's: follows a further move of z at j, by the prox of bounds or groups. */
    void (*follow_z)(const struct local_state *state, int64_t j, double move);
    /* Optional: completes lazy updates. */
    void (*end_round)(const struct local_state *state);
};

DECLARE_PER_ISA(const struct method, method_sag);
DECLARE_PER_ISA(const struct method, method_saga);
DECLARE_PER_ISA(const struct method, method_svrg);
DECLARE_PER_ISA(const struct method, method_sdca);
DECLARE_PER_ISA(const struct method, method_point_saga);
DECLARE_PER_ISA(const struct method, method_prox2_saga);
DECLARE_PER_ISA(const struct method, method_sgd);
DECLARE_PER_ISA(const struct method, method_miso);
DECLARE_PER_ISA(const struct method, method_katyusha);
DECLARE_PER_ISA(const struct method, method_mig);
DECLARE_PER_ISA(const struct method, method_apcg);
DECLARE_PER_ISA(const struct method, method_rpdg);
DECLARE_PER_ISA(const struct method, method_kaczmarz);

/* NULL unless the number is that of an incremental method. */
const struct method *method_find(sumopt_method number, sumopt_isa isa);

/* Hooks that methods share, in constants.c. They round alike on every instruction set. */
struct constants primal_constants(const struct coordinate *column);
struct constants lazy_constants(const struct coordinate *column);
struct constants dual_constants(const struct coordinate *column);
double point_saga_step_size(const struct conditioning *c);
double coupled_step_size(const struct conditioning *c);
struct momentum coupled_momentum(const struct configuration *c);
struct momentum apcg_momentum(const struct configuration *c);
void start_aux_at_w(double *const vectors[VECTORS], struct range range);

/* Whether the method's w is a mean of its iterates, which makes it the next snapshot. */
static inline bool is_coupled(const struct method *method)
{
    return method->snapshot && method->has_momentum;
}

static inline double miso_delta(double q, double smoothness)
{
    return 1 / dmax(1, 2 * q * smoothness);
}

static inline int64_t local_index(const struct local_state *s, int64_t k, int64_t column)
{
    return s->pitch ? column * s->pitch + k : (k * s->shape.width + column) << s->log_stride;
}

static inline double *local_vector(const struct local_state *s, int which)
{
    return (double *const[VECTORS]){s->w, s->mean, s->aux, s->aux2, s->aux3}[which];
}

/* The epochs since the inner loop began. */
static inline double loop_time(const struct local_state *s)
{
    return s->start + s->clock * s->tick;
}

static inline double schedule_rate(const struct local_state *s)
{
    const double t = s->elapsed + s->clock;
    return 1 / ((1 + s->schedule.decay * t) * sqrt(1 + s->schedule.slow_decay * t));
}

/* The shrink factor of a step that is scaled by `rate`. */
static inline double scheduled_shrink(double shrink, double rate)
{
    return shrink / (shrink + rate * (1 - shrink));
}

/* Follows each step under a penalty that is not separable. */
static inline void finish_prox(const struct local_state *s)
{
    s->penalty->ops->prox(
        s->penalty, s->rate * s->dense_step[0] * scheduled_shrink(s->shrink[0], s->rate), s->w);
}
