#include "certificate/estimate.h"

#include "certificate/dual_point.h"
#include "certificate/projection.h"

enum { MIN_SAMPLE = 1024 }; /* rows, which give a mean to a few percent */
/* With few rows that would be most of an epoch, so a sample that can favour the moving rows is
 * smaller. */
enum { MIN_ROUGH_SAMPLE = 256, ROUGH_SPACING = 6 };

enum { CURVATURE = ROW_SUMS, CURVATURE_SQUARES };

static void add_curvatures(const struct pass_block *b)
{
    const struct problem *p = b->problem;
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const int64_t row = b->rows[i];
        const double unweighted =
            loss_curvature(p->loss, &term, b->g + i * p->outputs) * p->statistics->norms[row];
        b->sums[CURVATURE] += b->weights[i] * unweighted;
        b->sums[CURVATURE_SQUARES] += b->weights[i] * problem_weight(p, row) * square(unweighted);
    }
}

static void add_sampled_rows(const void *dual, const struct pass_block *b)
{
    dual_point_read(dual, b);
    add_row_terms(b, b->z);
    if (has_smooth_loss(b->problem))
        add_curvatures(b);
}

static struct row_terms row_terms_of(const double *sums)
{
    const double curvature = sums[CURVATURE] > 0 ? sums[CURVATURE_SQUARES] / sums[CURVATURE] : 0;
    return (struct row_terms){
        .loss = sums[ROW_LOSS],
        .loss_gap = sums[ROW_LOSS_GAP],
        .curvature = isfinite(curvature) ? curvature : 0,
    };
}

struct row_terms sample_moving_rows(struct workers *workers, const struct problem *p,
                                    const double *w, const double *table, const float *moves)
{
    const struct dual_point dual = dual_point_of(p, table);
    const int64_t rough = moves ? min64(ROUGH_SPACING, p->n / MIN_ROUGH_SAMPLE) : 1;
    const struct pass pass = {.w = w,
                              .spacing = max64(rough, min64(SAMPLE_SPACING, p->n / MIN_SAMPLE)),
                              .sizes = moves,
                              .may_stop = is_user_sum(p),
                              .visit = add_sampled_rows,
                              .context = &dual};
    const struct totals totals = pass_run(workers, p, &pass);
    return row_terms_of(totals.sum);
}

struct estimate estimate_gap(struct workers *workers, const struct problem *p,
                             struct row_terms rows, const double *w, const double *mean)
{
    const struct statistics *stats = p->statistics;
    const double assumed = ASSUMED_CURVATURE * stats->smoothness, l2 = p->penalty.l2;
    const bool is_penalized = is_fully_penalized(p);
    const struct penalty_gap h =
        find_penalty_gap(workers, p, w, mean, is_penalized ? 0 : assumed + TINY);
    /* Scaling the table by s adds (1 - s)^2 times the loss to the gap of a quadratic. */
    double gap = rows.loss_gap + h.gap + square(1 - h.scale) * rows.loss;
    /* Making the table sum to 0 moves its mean by about that sum times half of a typical row. */
    gap += h.intercept * (l2 > 0 ? stats->plain_mean_norm / (8 * l2) : 1 / assumed);
    /* Sampling and rounding errors have either sign, and their size is the best guess of a gap. */
    return (struct estimate){
        .objective = rows.loss + h.value,
        .gap = fabs(gap),
        .loss_gap = fabs(rows.loss_gap),
        .curvature = rows.curvature,
    };
}

static void add_all_rows(const void *dual, const struct pass_block *b)
{
    dual_point_read(dual, b);
    block_weigh(b, b->g);
    add_row_terms(b, b->z);
}

struct estimate estimate_without_proof(struct workers *workers, const struct problem *p,
                                       const double *w, const double *table, double *mean)
{
    /* The projection's steps measure the curvature, and turn the gradient into a loss gap. */
    struct projection projection = {0};
    const struct candidate candidate = {.w = w, .table = table, .mean = mean};
    if (p->loss->conjugates && project_table(&projection, workers, p, &candidate, 1))
        table = projection.table;
    const struct dual_point dual = dual_point_of(p, table);
    const struct totals rows = pass_run(
        workers, p, &(struct pass){.w = w, .sum = mean, .visit = add_all_rows, .context = &dual});
    pool_clear(&projection.pool);
    struct estimate estimate = estimate_gap(workers, p, row_terms_of(rows.sum), w, mean);
    estimate.gap = dmax(rounding_error(estimate.objective), estimate.gap);
    return estimate;
}
