/* With W = R R' and the ridge E,
 *
 *   (A' W A + E)^-1 = E^-1 - E^-1 A' R S^-1 R' A E^-1,   S = I + R' A E^-1 A' R,
 *
 * where S has one row for each row and output of the problem. */
#include "normal/preconditioner.h"
#include "parallel/cholesky.h"

/* R[k][l] = W[k][l] / sqrt(d_l) */
static double root_at(const struct normal *e, int64_t row, int64_t k, int64_t l)
{
    const int64_t outputs = e->problem->outputs;
    const double *d = e->weights + row * outputs;
    return d[l] > 0 ? row_weight_at(outputs, d, k, l) / sqrt(d[l]) : 0;
}

struct building {
    const struct normal *normal;
    double *roots; /* R of each active row */
    int64_t position;
};

/* The scores are those of E^-1 a for the row at job->position. They give its block column of S. */
static void fill_blocks(const void *context, const struct pass_block *b)
{
    const struct building *job = context;
    const struct preconditioner *m = job->normal->preconditioner;
    const int64_t outputs = b->problem->outputs, stride = cholesky_stride(m->order);
    const double *right = job->roots + job->position * outputs * outputs;
    EACH_ROW (b, i) {
        const int64_t position = m->positions[b->rows[i]];
        const double *left = job->roots + position * outputs * outputs, *z = b->z + i * outputs;
        double *block = m->factor + (position * stride + job->position) * outputs;
        for (int64_t k = 0; k < outputs; k++)
            for (int64_t l = 0; l < outputs; l++) {
                double sum = position == job->position && k == l;
                for (int64_t at = 0; at < outputs; at++)
                    sum += left[at * outputs + k] * z[at] * right[at * outputs + l];
                block[k * stride + l] = sum;
            }
    }
}

/* m->scaled = factor E^-1 a, on the row's own columns. */
static void scatter_row(const struct normal *e, int64_t number, double factor)
{
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    const struct row row = rows_get(p->rows, number);
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t k = 0; k < row.count + p->has_intercept; k++) {
            const int64_t j = start + (k < row.count ? row_column(row, k) : p->width - 1);
            m->scaled[j] = factor * (k < row.count ? row_value(row, k) : 1) / m->ridge[j];
        }
}

bool woodbury_build(struct normal *e)
{
    const struct problem *p = e->problem;
    struct preconditioner *m = e->preconditioner;
    const int64_t cells = p->outputs * p->outputs;
    m->order = p->n * p->outputs;
    m->factor = POOL_NEW(&m->pool, double, CHOLESKY_DOUBLES(cholesky_stride(m->order)));
    m->vector = POOL_NEW(&m->pool, double, m->order);
    m->positions = POOL_NEW(&m->pool, int32_t, p->rows->count);
    m->scaled = shared_zeros(e->workers, &m->pool, problem_size(p));
    int32_t *list = POOL_NEW(&m->pool, int32_t, p->n);
    struct building job = {.normal = e, .roots = POOL_NEW(&m->pool, double, cells * p->n)};
    if (m->pool.failed)
        return false;
    for (int64_t at = 0; at < p->n; at++) {
        list[at] = (int32_t)listed_row(p->active, at);
        m->positions[list[at]] = (int32_t)at;
        for (int64_t cell = 0; cell < cells; cell++)
            job.roots[at * cells + cell] =
                root_at(e, list[at], cell / p->outputs, cell % p->outputs);
    }
    /* The lower triangle needs only the rows from the present one on. */
    struct problem later = *p;
    for (later.active = list; later.n && !workers_should_stop(e->workers, 0);
         later.n--, later.active++, job.position++) {
        scatter_row(e, *later.active, 1);
        pass_run(e->workers, &later,
                 &(struct pass){.w = m->scaled, .visit = fill_blocks, .context = &job});
        scatter_row(e, *later.active, 0);
    }
    cholesky_factor(e->workers, m->order, m->factor);
    e->passes++;
    return true;
}

static void gather_scores(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *d = e->weights + b->rows[i] * outputs;
        double *to = e->preconditioner->vector + e->preconditioner->positions[b->rows[i]] * outputs;
        row_weight_times(outputs, d, b->z + i * outputs, to);
        for (int64_t k = 0; k < outputs; k++)
            to[k] = d[k] > 0 ? to[k] / sqrt(d[k]) : 0;
    }
}

static void spread_multipliers(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *d = e->weights + b->rows[i] * outputs;
        const double *from =
            e->preconditioner->vector + e->preconditioner->positions[b->rows[i]] * outputs;
        for (int64_t k = 0; k < outputs; k++)
            b->g[k] = d[k] > 0 ? from[k] / sqrt(d[k]) : 0;
        row_weight_times(outputs, d, b->g, b->c + i * outputs);
    }
}

struct division {
    const struct preconditioner *preconditioner;
    const double *r, *less;
    double *out;
};

static void divide_by_ridge(const void *context, struct range range, double *totals)
{
    const struct division *job = context;
    for (int64_t j = range.first; j < range.end; j++)
        job->out[j] = (job->r[j] - (job->less ? job->less[j] : 0)) / job->preconditioner->ridge[j];
}

void woodbury_apply(struct normal *e, const double *r, double *out)
{
    const struct problem *p = e->problem;
    const struct preconditioner *m = e->preconditioner;
    parallel_for(e->workers, problem_size(p), 1, divide_by_ridge,
                 &(struct division){m, r, NULL, out});
    pass_run(e->workers, p, &(struct pass){.w = out, .visit = gather_scores, .context = e});
    cholesky_solve(&e->workers->kernels, m->factor, m->order, m->vector);
    pass_run(e->workers, p,
             &(struct pass){.sum = m->scaled, .visit = spread_multipliers, .context = e});
    parallel_for(e->workers, problem_size(p), 1, divide_by_ridge,
                 &(struct division){m, r, m->scaled, out});
    e->passes++;
}
