#include "normal/preconditioner.h"

#include "parallel/cholesky.h"
#include "parallel/order.h"
#include "penalties/group_lasso.h"
#include "problem/cost.h"
#include "problem/gram.h"

/* Under one ridge for all features, the iterates stay in the span of the rows, and so end at the
 * least norm. It is COMMON_RIDGE of the largest diagonal entry. Where there are more rows than
 * columns, a small column takes at most MAX_RIDGE of its own. */
static const double COMMON_RIDGE = 1e-6, MAX_RIDGE = 1e-2;

double preconditioner_cost(const struct problem *p, int64_t order, int workers)
{
    const double part = dmin(1, (double)order / (double)problem_size(p));
    return gram_cost(p, (double)p->n, false, workers) *
               (is_dense(p->rows->layout) ? square(part) : 1) +
           factor_cost(p, (double)order, workers);
}

/* ---- The ridge ---- */

struct ridging {
    const struct normal *normal;
    double largest;
};

enum { OPEN_COLUMNS, LARGEST };

static void survey_columns(const void *context, struct range columns, double *totals)
{
    const struct normal *e = context;
    for (int64_t column = columns.first; column < columns.end; column++) {
        totals[OPEN_COLUMNS] += e->roles[column] == OPEN;
        if (!is_intercept(e->problem, column))
            totals[LARGEST] = dmax(totals[LARGEST], e->preconditioner->curvatures[column]);
    }
}

static void set_ridge(const void *context, struct range columns, double *totals)
{
    const struct ridging *job = context;
    const struct normal *e = job->normal;
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    EACH_COORDINATE (p, columns, j, column) {
        const double own = m->curvatures[j];
        double least = (m->is_by_rows ? MIN_RIDGE_TO_ELIMINATE : least_ridge(m)) * own;
        if (e->wants_least_norm && is_intercept(p, column))
            least = (m->is_by_rows ? MIN_RIDGE : 0) * own;
        else if (e->wants_least_norm)
            least = dmin(COMMON_RIDGE * job->largest,
                         p->n > p->rows->columns + 1 ? MAX_RIDGE * own : HUGE_VAL);
        /* By rows, a D that stays as it is lets their products be used again. */
        const double ridge = m->is_by_rows ? dmax(e->diagonal[j], least) : e->diagonal[j] + least;
        m->curvatures[j] *= e->is_diagonal ? DIAGONAL_WEIGHT : 1;
        m->ridge[j] = e->roles[column] == OPEN ? ridge + TINY : HUGE_VAL;
    }
}

/* ---- By columns ---- */

/* Among columns without a penalty, the frequent ones come first. */
static double score_of(const struct normal *e, int64_t column)
{
    const struct preconditioner *m = e->preconditioner;
    double score = 0;
    for (int64_t j = column; j < problem_size(e->problem); j += e->problem->width)
        score = dmax(score, m->curvatures[j] / (e->diagonal[j] + TINY +
                                                MIN_RIDGE * m->curvatures[j] / e->counts[column]));
    return score;
}

/* Fills `map` as matrix_select takes it, and `chosen` with its inverse. Returns their number. */
static int64_t choose_columns(const struct normal *e, struct ranked *ranks, int32_t *map,
                              int32_t *chosen)
{
    const struct problem *p = e->problem;
    const int64_t room = max64(0, e->budget / p->outputs - p->has_intercept);
    int64_t open = 0, count = 0;
    for (int64_t column = 0; column < p->rows->columns; column++)
        if (e->roles[column] == OPEN && !is_disjoint(&e->preconditioner->disjoint, column))
            ranks[open++] = (struct ranked){score_of(e, column), (int32_t)column};
    const double bytes = matrix_room(p->matrix) / 2;
    const bool has_room = copy_bytes(p->rows, (double)rows_values(p->rows)) <= bytes;
    const bool needs_copy = min64(open, room) < p->rows->columns;
    if (open > room || !has_room)
        qsort(ranks, (size_t)open, sizeof *ranks, by_falling_score);
    double values = 0;
    for (int64_t at = 0; at < min64(open, room); at++) {
        values += e->counts[ranks[at].index];
        map[ranks[at].index] = !needs_copy || has_room || copy_bytes(p->rows, values) <= bytes;
    }
    for (int64_t column = 0; column < p->rows->columns; column++) {
        if (map[column])
            chosen[count] = (int32_t)column;
        map[column] = map[column] ? (int32_t)count++ : -1;
    }
    return count;
}

static void list_row_weights(const void *context, const int32_t *rows, int count,
                             double *curvatures, int64_t stride)
{
    const struct normal *e = context;
    for (int i = 0; i < count; i++)
        row_weight_list(e->problem->outputs, e->weights, rows[i], 1, curvatures + i, stride);
}

static void downdate_rows(const void *context, struct range rows, double *totals)
{
    const struct normal *e = context;
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    const int32_t *groups = p->penalty.groups->of_column;
    for (int64_t i = rows.first; i < rows.end; i++) {
        const int64_t j = m->coordinates[i], start = i % p->outputs * p->width;
        for (int64_t k = i % p->outputs; k <= i; k += p->outputs)
            if (groups[m->coordinates[k] - start] == groups[j - start])
                m->factor[i * cholesky_stride(m->order) + k] -=
                    e->downdates[j] * e->downdates[m->coordinates[k]];
    }
}

static bool factor_gram(struct normal *e, const struct problem *part, struct pool *scratch)
{
    struct preconditioner *m = e->preconditioner;
    const int64_t outputs = part->outputs;
    struct gram gram;
    int32_t *places = POOL_NEW(scratch, int32_t, m->order);
    if (!gram_init(&gram, e->workers, part, true, scratch))
        return false;
    gram_sum(&gram, list_row_weights, e);
    for (int64_t i = 0; i < m->order; i++) {
        places[i] = (int32_t)(i % outputs * (m->order / outputs) + i / outputs);
        gram.matrix[places[i] * (m->order + 1)] += m->ridge[m->coordinates[i]];
    }
    const struct cholesky l = cholesky_of(m->factor, m->order);
    cholesky_load(e->workers, l, 0, gram.matrix, m->order, outputs > 1 ? places : NULL);
    if (e->downdates)
        parallel_for(e->workers, m->order, (double)m->order / 2, downdate_rows, e);
    if (!disjoint_eliminate(&m->disjoint, e, part, m->ridge, l, &m->pool))
        return false;
    cholesky_factor(e->workers, l);
    return true;
}

/* `part` has the chosen columns. In the factor, each column's outputs are side by side. */
static bool factor_part(struct normal *e, const struct problem *part, const int32_t *chosen,
                        struct pool *scratch)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    m->order = (part->rows->columns + p->has_intercept) * p->outputs;
    m->factor = POOL_NEW(&m->pool, double, CHOLESKY_DOUBLES(cholesky_stride(m->order)));
    m->vector = POOL_NEW(&m->pool, double, m->order);
    m->coordinates = POOL_NEW(&m->pool, int64_t, m->order);
    if (m->pool.failed)
        return false;
    for (int64_t i = 0; i < m->order; i++) {
        const int64_t k = i % p->outputs, at = i / p->outputs;
        m->coordinates[i] = k * p->width + (at < part->rows->columns ? chosen[at] : p->width - 1);
    }
    e->passes++;
    return (m->is_orthogonal ? orthogonal_factor : factor_gram)(e, part, scratch);
}

/* The search reads the rows on one worker. But it rests only on the roles and the budget, which
 * seldom change. */
static bool find_disjoint(struct normal *e)
{
    struct preconditioner *m = e->preconditioner;
    if (e->searched_budget != e->budget) {
        pool_release(e->pool, m->found.eliminations);
        pool_release(e->pool, m->found.rows);
        pool_release(e->pool, m->found.places);
        if (!disjoint_find(&m->found, e, e->pool))
            return false;
        e->searched_budget = e->budget;
    }
    m->disjoint = m->found;
    return true;
}

static bool build_by_columns(struct normal *e)
{
    const struct problem *p = e->problem;
    struct matrix selected = {.budget = p->matrix->budget};
    struct pool *scratch = &selected.pool;
    struct ranked *ranks = POOL_NEW(scratch, struct ranked, p->rows->columns);
    int32_t *map = POOL_NEW(scratch, int32_t, p->rows->columns);
    int32_t *chosen = POOL_NEW(scratch, int32_t, e->budget);
    struct problem part = *p;
    bool ok = !scratch->failed &&
              (e->workers->cluster || e->preconditioner->is_orthogonal || find_disjoint(e));
    const int64_t count = ok ? choose_columns(e, ranks, map, chosen) : 0;
    if (ok && count < p->rows->columns &&
        (ok = matrix_select(&selected, e->workers, p->rows, map, chosen, count)))
        problem_set_matrix(&part, &selected);
    ok = ok && factor_part(e, &part, chosen, scratch);
    pool_clear(scratch);
    return ok;
}

struct application {
    const struct normal *normal;
    const double *r;
    double *out;
};

/* With several outputs, a column's block is taken to have the form of a row's W, so that only the
 * ridge resists a common shift. */
static void divide_by_diagonal(const void *context, struct range columns, double *totals)
{
    const struct application *job = context;
    const struct problem *p = job->normal->problem;
    const double *h = job->normal->preconditioner->curvatures;
    const double *ridge = job->normal->preconditioner->ridge;
    const int64_t size = problem_size(p);
    for (int64_t column = columns.first; column < columns.end; column++) {
        const bool is_open = job->normal->roles[column] == OPEN;
        double force = 0, stiffness = TINY;
        for (int64_t j = column; is_open && p->outputs > 1 && j < size; j += p->width) {
            const double share = h[j] / (h[j] + ridge[j]);
            force += share * job->r[j];
            stiffness += share * (ridge[j] + COMMON_RIDGE * h[j]);
        }
        for (int64_t j = column; j < size; j += p->width)
            job->out[j] = is_open ? (job->r[j] + h[j] * force / stiffness) / (h[j] + ridge[j]) : 0;
    }
}

void preconditioner_apply(struct normal *e, const double *r, double *out)
{
    const struct preconditioner *m = e->preconditioner;
    if (m->is_by_rows) {
        woodbury_apply(e, r, out);
        return;
    }
    over_columns(e->workers, e->problem, divide_by_diagonal, &(struct application){e, r, out});
    for (int64_t i = 0; i < m->order; i++)
        m->vector[i] = r[m->coordinates[i]];
    disjoint_forward(&m->disjoint, e, r, out, m->vector);
    cholesky_solve(&e->workers->kernels, cholesky_of(m->factor, m->order), m->vector);
    disjoint_backward(&m->disjoint, e, out, m->vector);
    for (int64_t i = 0; i < m->order; i++)
        out[m->coordinates[i]] = m->vector[i];
}

bool preconditioner_build(struct normal *e, const double *curvatures)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    pool_clear(&m->pool);
    *m = (struct preconditioner){.found = m->found};
    m->ridge = shared_doubles(e->workers, &m->pool, problem_size(p));
    m->curvatures = shared_doubles(e->workers, &m->pool, problem_size(p));
    if (m->pool.failed)
        return false;
    parallel_copy(e->workers, m->curvatures, curvatures, problem_size(p));
    const struct totals survey = over_columns(e->workers, p, survey_columns, e);
    const double open = survey.sum[OPEN_COLUMNS], n = (double)p->n;
    /* A part of the columns would not lead to the least norm. */
    if (e->wants_least_norm && open >= n)
        e->budget = (int64_t)largest_factored(p);
    m->open = (int64_t)open * p->outputs;
    m->is_orthogonal = e->needs_orthogonal && (double)m->open <= largest_factored(p);
    e->budget = max64(e->budget, m->is_orthogonal ? m->open : 0);
    m->is_by_rows = !e->workers->cluster && !e->is_diagonal && !m->is_orthogonal && !e->downdates &&
                    p->n * p->outputs <= e->budget && m->open > e->budget;
    over_columns(e->workers, p, set_ridge, &(struct ridging){e, survey.max[LARGEST]});
    return e->is_diagonal || (m->is_by_rows ? woodbury_build(e) : build_by_columns(e));
}
