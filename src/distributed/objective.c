/* The smoothed objective: its gradient, and the line search on cached scores. */
#include "distributed/state.h"
#include "distributed/vectors.h"

/* The line search's usual constants (Nocedal and Wright, section 3.5). */
static const double ARMIJO = 1e-4, MIN_BACKTRACK = 0.1, MAX_BACKTRACK = 0.5, MIN_LENGTH = 1e-12;
static const double OBJECTIVE_ROUNDING = 1e-14;

bool state_init(struct state *s)
{
    const struct problem *p = s->problem;
    double **per_row[] = {&s->scores, &s->table, &s->curvatures, &s->shifts, &s->trial_scores};
    double **per_weight[] = {&s->gradient, &s->target, &s->trial};
    for (int k = 0; k < COUNT_OF(per_row); k++)
        *per_row[k] = shared_zeros(s->workers, s->pool, p->rows->count * p->outputs);
    for (int k = 0; k < COUNT_OF(per_weight); k++)
        *per_weight[k] = shared_doubles(s->workers, s->pool, problem_size(p));
    if (!has_smooth_loss(p))
        s->envelope.multipliers = shared_zeros(s->workers, s->pool, p->rows->count * p->outputs);
    return !s->pool->failed;
}

double damping_curvature(const struct state *s)
{
    /* The curvature of a logistic loss is at most its value, which separable classes take to 0. */
    const struct problem *p = s->problem;
    return s->damping *
           dmin(p->statistics->smoothness, p->loss->probabilities ? s->rows.loss : HUGE_VAL);
}

static void evaluate_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const int64_t outputs = b->problem->outputs;
    envelope_evaluate(&s->envelope, b);
    block_write_table(b, s->table);
    EACH_ROW (b, i)
        for (int64_t k = 0; k < outputs; k++)
            s->curvatures[b->rows[i] * outputs + k] = b->weights[i] * b->c[i * outputs + k];
}

static void evaluate_and_weigh_rows(const void *context, const struct pass_block *b)
{
    evaluate_rows(context, b);
    block_write_scores(b, ((const struct state *)context)->scores);
    block_weigh(b, b->g);
}

static void evaluate(struct state *s, const double *w, const struct pass *pass)
{
    const struct totals rows = pass_run(s->workers, s->problem, pass);
    const double penalty = problem_penalty(s->workers, s->problem, w);
    s->rows = (struct row_terms){rows.sum[ENVELOPE_LOSS], rows.sum[ENVELOPE_LOSS_GAP]};
    s->objective = s->rows.loss + penalty;
    s->value = rows.sum[ENVELOPE_SMOOTHED_LOSS] + penalty;
}

static void evaluate_scores(struct state *s, const double *w, const double *scores)
{
    evaluate(s, w, &(struct pass){.scores = scores, .visit = evaluate_rows, .context = s});
}

void find_gradient(struct state *s)
{
    evaluate(s, s->w,
             &(struct pass){
                 .w = s->w, .sum = s->gradient, .visit = evaluate_and_weigh_rows, .context = s});
}

static void keep_scores(const void *context, const struct pass_block *b)
{
    block_write_scores(b, *(double *const *)context);
}

void find_scores(struct state *s, const double *direction, double *scores)
{
    sumopt_cluster *cluster = ranks_leave(s->workers);
    pass_run(s->workers, s->problem,
             &(struct pass){.w = direction, .visit = keep_scores, .context = &scores});
    ranks_rejoin(s->workers, cluster);
}

/* ---- The line search ---- */

struct move {
    const struct state *state;
    double length;
};

/* A sum could miss the kink that the target is on. */
static void move_columns(const void *context, struct range columns, double *totals)
{
    const struct move *job = context;
    const struct state *s = job->state;
    EACH_COORDINATE (s->problem, columns, j, column)
        s->trial[j] = job->length == 1
                          ? s->target[j]
                          : penalty_clamp(&s->problem->penalty, column,
                                          s->w[j] + job->length * (s->target[j] - s->w[j]));
}

/* Armijo backtracking, to the minimum of a parabola. */
struct step search_line(struct state *s, double predicted)
{
    const struct problem *p = s->problem;
    const struct vectors shifts = {&s->shifts, 1, p->rows->count * p->outputs};
    const double start = s->value, rounding = OBJECTIVE_ROUNDING * fabs(start);
    for (double length = 1; length > MIN_LENGTH && !s->workers->agreed_stop;) {
        over_columns(s->workers, p, move_columns, &(struct move){s, length});
        vectors_combine(s->workers, shifts, &length, s->scores, s->trial_scores);
        evaluate_scores(s, s->trial, s->trial_scores);
        const double change = s->value - start, expected = length * predicted;
        if (change <= ARMIJO * dmin(0, expected) + rounding) {
            parallel_copy(s->workers, s->w, s->trial, problem_size(p));
            parallel_copy(s->workers, s->scores, s->trial_scores, shifts.size);
            return (struct step){fabs(predicted), length};
        }
        length *= expected < 0 && isfinite(change)
                      ? clamp(expected / (2 * (expected - change)), MIN_BACKTRACK, MAX_BACKTRACK)
                      : MIN_BACKTRACK;
    }
    evaluate_scores(s, s->w, s->scores);
    return (struct step){0};
}

/* Leaves the direction in s->trial. */
static void predict_change(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    const struct penalty *h = &s->problem->penalty;
    double change = h->ops->l1_change(h, s->w, s->target, columns);
    EACH_COORDINATE (s->problem, columns, j, column) {
        s->trial[j] = s->target[j] - s->w[j];
        change += (s->gradient[j] + penalty_l2(h, column) * s->w[j]) * s->trial[j];
    }
    totals[0] = change;
}

struct step step_to_target(struct state *s)
{
    const double predicted = over_columns(s->workers, s->problem, predict_change, s).sum[0];
    find_scores(s, s->trial, s->shifts);
    return search_line(s, predicted);
}
