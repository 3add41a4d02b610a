/* The objective at the iterate, and the line search. */
#include "kernels/dense.h"
#include "parallel/ranks.h"
#include "problem/gradient.h"
#include "solvers/newton/newton.h"

/* The strong Wolfe conditions (Nocedal and Wright, section 3.1): a step gains ARMIJO of its promise
 * and, if the search is exact, leaves at most WOLFE of the slope. A user's sum has no curvature to
 * go by, so its step grows while it leaves over STEEP. */
static const double ARMIJO = 1e-4, WOLFE = 0.1, STEEP = 0.9;

static void evaluate_rows(const void *context, const struct pass_block *b)
{
    const struct newton *n = context;
    envelope_evaluate(&n->envelope, b);
    envelope_curvatures(&n->envelope, b);
    block_weigh(b, b->c);
    block_write(b, b->c, n->curvatures);
    block_write_table(b, n->iterate->table);
    block_weigh(b, b->g);
}

void newton_evaluate(struct newton *n)
{
    if (is_user_sum(&n->problem)) {
        n->rows.loss = n->smoothed_loss =
            full_gradient(n->workers, &n->problem, n->iterate->w, n->gradient, NULL);
        return;
    }
    const struct pass pass = {.w = n->iterate->w,
                              .new_scores = n->scores,
                              .sum = n->gradient,
                              .visit = evaluate_rows,
                              .context = n};
    const struct totals totals = pass_run(n->workers, &n->problem, &pass);
    n->rows = (struct row_terms){totals.sum[ENVELOPE_LOSS], totals.sum[ENVELOPE_LOSS_GAP]};
    n->smoothed_loss = totals.sum[ENVELOPE_SMOOTHED_LOSS];
}

void newton_find_scores(const struct newton *n, double *scores)
{
    sumopt_cluster *cluster = ranks_leave(n->workers);
    pass_run(n->workers, &n->problem, &(struct pass){.w = n->direction, .new_scores = scores});
    ranks_rejoin(n->workers, cluster);
}

/* ---- The line ---- */

/* At the length t, the penalty has changed by at most  t slope + t^2 bend / 2.  That takes the L1
 * term by its chord, and so holds up to t = 1 if there is one. */
struct line {
    struct newton *newton;
    double length;
    double loss;        /* smoothed, at 0 */
    double slope, bend; /* of the penalty */
    double descent;     /* the slope of the whole objective at 0 */
};

enum { LOSS_SLOPE, PENALTY_SLOPE, PENALTY_BEND };

static void begin_columns(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    double loss_slope = 0, slope = 0, bend = 0;
    EACH_COORDINATE (&n->problem, columns, j, column) {
        const double d = n->direction[j], l2 = penalty_l2(&n->problem.penalty, column);
        loss_slope += (n->last_gradient[j] = n->gradient[j]) * d;
        slope += l2 * (n->last_w[j] = n->iterate->w[j]) * d;
        bend += l2 * square(d);
    }
    totals[LOSS_SLOPE] = loss_slope;
    totals[PENALTY_SLOPE] = slope;
    totals[PENALTY_BEND] = bend;
}

static void move_columns(const void *context, struct range columns, double *totals)
{
    const struct line *line = context;
    const struct newton *n = line->newton;
    const struct penalty *h = &n->problem.penalty;
    EACH_COORDINATE (&n->problem, columns, j, column) {
        const double from = n->last_w[j], step = line->length * n->direction[j];
        /* A sum can miss the bound that the direction was made to reach. */
        const double kink = penalty_next_kink(h, column, from, step > 0);
        n->iterate->w[j] = step == kink - from ? kink : penalty_clamp(h, column, from + step);
    }
}

static void add_l1_change(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    const struct penalty *h = &n->problem.penalty;
    totals[0] = h->ops->l1_change(h, n->last_w, n->iterate->w, columns);
}

static struct line begin_line(struct newton *n)
{
    const struct problem *p = &n->problem;
    const struct totals sums = over_columns(n->workers, p, begin_columns, n);
    struct line line = {n, 1, n->smoothed_loss, sums.sum[PENALTY_SLOPE], sums.sum[PENALTY_BEND]};
    if (p->penalty.l1 > 0) {
        over_columns(n->workers, p, move_columns, &line);
        line.slope += over_columns(n->workers, p, add_l1_change, n).sum[0];
    }
    line.descent = sums.sum[LOSS_SLOPE] + line.slope;
    if (n->scores)
        newton_find_scores(n, n->shifts);
    return line;
}

static void go_to_length(const struct line *line)
{
    struct newton *n = line->newton;
    if (line->length > 0)
        over_columns(n->workers, &n->problem, move_columns, line);
    else /* the direction may be NaN */
        parallel_copy(n->workers, n->iterate->w, n->last_w, problem_size(&n->problem));
    newton_evaluate(n);
    /* A step on a sample of the rows counts as its part of an epoch. */
    charge_epochs(n->context, dmin(epochs_left(n->context, n->exact),
                                   (double)problem_total_rows(&n->problem) /
                                       (double)problem_total_rows(n->exact)));
}

/* ---- Trials ---- */

/* The curvatures are of no use until the next evaluation, and meanwhile hold the trial's scores. */
static void shift_scores(const void *context, struct range scores, double *totals)
{
    const struct line *line = context;
    const struct newton *n = line->newton;
#pragma omp simd
    for (int64_t at = scores.first; at < scores.end; at++)
        n->curvatures[at] = n->scores[at] + line->length * n->shifts[at];
}

static void try_rows(const void *context, const struct pass_block *b)
{
    const struct newton *n = context;
    envelope_evaluate(&n->envelope, b);
    block_weigh(b, b->g);
    block_read(b, n->shifts, b->g);
    b->sums[ENVELOPE_SUMS] +=
        dense_dot(&n->workers->kernels, b->c, b->g, b->terms.count * b->problem->outputs);
}

struct trial {
    double length, change, slope; /* of the objective */
};

/* On cached scores it reads no row and exchanges no vector. Otherwise it moves the iterate, and the
 * slope is that of a parabola. */
static struct trial try_length(const struct line *line)
{
    struct newton *n = line->newton;
    const struct problem *p = &n->problem;
    const double t = line->length, penalty = t * (line->slope + t * line->bend / 2);
    if (!n->scores) {
        go_to_length(line);
        const double change = n->smoothed_loss - line->loss + penalty;
        return (struct trial){t, change, 2 * change / t - line->descent};
    }
    parallel_for(n->workers, p->rows->count * p->outputs, 1, shift_scores, line);
    const struct totals rows = pass_run(
        n->workers, p, &(struct pass){.scores = n->curvatures, .visit = try_rows, .context = n});
    return (struct trial){t, rows.sum[ENVELOPE_SMOOTHED_LOSS] - line->loss + penalty,
                          rows.sum[ENVELOPE_SUMS] + line->slope + t * line->bend};
}

/* Where the secant of the slopes is 0. Without an upper end, `high` is the trial before `low`. */
static double next_length(struct trial low, struct trial high)
{
    const double part = low.slope / (low.slope - high.slope), width = high.length - low.length;
    if (width < 0)
        return dmin(part < 0 ? low.length + part * width : HUGE_VAL,
                    low.length / SHORTEST_BACKTRACK);
    return low.length + width * (part > SHORTEST_BACKTRACK ? dmin(part, 1 - SHORTEST_BACKTRACK)
                                                           : SHORTEST_BACKTRACK);
}

void newton_search(struct newton *n)
{
    struct line line = begin_line(n);
    const double longest = penalty_is_nonsmooth(&n->problem.penalty) ? 1 : 1 / MIN_LENGTH;
    struct trial low = {.slope = line.descent}, high = low;
    bool is_found = false;
    double tried = 0;
    while (!is_found && line.length > MIN_LENGTH && epochs_left(n->context, n->exact) > 0) {
        const struct trial now = try_length(&line);
        const bool descends = now.change <= ARMIJO * dmin(0, now.length * line.descent) +
                                                sum_error(n->exact) * fabs(n->estimate.objective);
        const bool grows =
            n->scores || (is_user_sum(&n->problem) && now.slope < STEEP * line.descent);
        tried = now.length;
        is_found = descends && (!grows || now.length >= longest || line.descent >= 0 ||
                                fabs(now.slope) <= WOLFE * -line.descent);
        if (is_found || (descends && now.slope < 0)) {
            high = high.length > now.length ? high : low;
            low = now;
        } else {
            high = now;
        }
        is_found |=
            high.length > low.length && high.length - low.length < square(WOLFE) * low.length;
        line.length = workers_should_stop(n->workers) ? 0 : next_length(low, high);
    }
    n->promise = fabs(line.descent);
    n->length = line.length = low.length;
    if (n->scores || !is_found || tried != low.length)
        go_to_length(&line);
}
