/* The Cholesky factor of  A' W A + E  from a QR factorization of  [sqrt(E); R' A],  W = R R'. The
 * product is never formed, so the rounding errors are those of A, and not of its square.
 *
 * The triangle starts as sqrt(E), and Householder reflections fold in CHOLESKY_PANEL rows at a
 * time. Each worker folds some rows into a triangle of its own, and those are then folded into each
 * other in pairs (Demmel, Grigori, Hoemmen, Langou 2012). */
#include "kernels/dense.h"
#include "normal/preconditioner.h"

/* What a reflection costs for each line, before it reads each entry twice. */
static const double LINE_CYCLES = 100;

/* A triangle is worth its memory and its folding if it takes several times its own lines. */
static int count_triangles(const struct problem *p, double order, int workers)
{
    enum { LINES_PER_ORDER = 8 };
    const double affordable = matrix_room(p->matrix) / matrix_bytes(order, 1);
    return (int)clamp(dmin(affordable, (double)(p->n * p->outputs) / order / LINES_PER_ORDER), 1,
                      workers);
}

double orthogonal_cost(const struct problem *p, double order, int workers)
{
    return (double)workers / count_triangles(p, order, workers) * (double)(p->n * p->outputs) *
           order * (LINE_CYCLES + MATRIX_READ_CYCLES * order) / epoch_cycles(p);
}

/* Folds column j of the lines into row j of the upper triangle `r`. */
static void reflect(const struct kernels *kernels, double *r, int64_t j, int64_t order,
                    double *lines, int count, double *sums)
{
    const int64_t rest = order - j - 1;
    struct row tails[CHOLESKY_PANEL];
    double v[CHOLESKY_PANEL], squares = 0;
    for (int i = 0; i < count; i++) {
        squares += square(v[i] = lines[i * order + j]);
        tails[i] = (struct row){lines + i * order + j + 1, NULL, (int32_t)rest, DENSE_F64};
    }
    if (squares == 0)
        return;
    /* The reflection along (head, v) takes the column to (-norm, 0). The row then changes sign. */
    const double norm = sqrt(square(r[j]) + squares), head = r[j] + norm, scale = 1 / (norm * head);
    for (int64_t k = 0; k < rest; k++)
        sums[k] = head * r[j + 1 + k];
    kernels->accumulate(tails, count, (struct shape){1, rest, -1}, ENTRY_VALUE, v, sums);
    for (int i = 0; i < count; i++)
        dense_axpy(kernels, -scale * v[i], sums, lines + i * order + j + 1, rest);
    r[j] = norm;
    for (int64_t k = 0; k < rest; k++)
        r[j + 1 + k] = sums[k] / norm - r[j + 1 + k];
}

/* Line k of a row of R' A, with each column's outputs side by side. */
static void write_line(const struct problem *part, struct row row, struct row_weight w, int64_t k,
                       int64_t order, double *line)
{
    zero_doubles(line, order);
    for (int64_t l = 0; l < w.outputs; l++) {
        const double root = row_weight_root(w, l, k);
        for (int64_t at = 0; at < row.count; at++)
            line[row_column(row, at) * w.outputs + l] = root * row_value(row, at);
        if (part->has_intercept)
            line[order - w.outputs + l] = root;
    }
}

struct job {
    const struct normal *normal;
    const struct problem *part;
    int count, distance;    /* of the triangles, and between two that are folded; 0 at first */
    double *others, *lines; /* all triangles but the first, which is the factor; scratch for each */
};

static double *triangle_of(const struct job *job, int worker)
{
    const struct preconditioner *m = job->normal->preconditioner;
    return worker ? job->others + (worker - 1) * m->order * cholesky_stride(m->order) : m->factor;
}

static void fold(void *context, int worker)
{
    const struct job *job = context;
    const struct normal *e = job->normal;
    const struct problem *part = job->part;
    const int64_t order = e->preconditioner->order, stride = cholesky_stride(order);
    const struct range mine = job->distance
                                  ? (struct range){0, order}
                                  : range_part(part->n * part->outputs, worker, job->count);
    double *lines = job->lines + worker * padded((CHOLESKY_PANEL + 1) * order),
           *r = triangle_of(job, worker);
    for (int64_t first = mine.first; first < mine.end && !workers_should_stop(e->workers);
         first += CHOLESKY_PANEL) {
        const int count = (int)min64(CHOLESKY_PANEL, mine.end - first);
        for (int i = 0; job->distance && i < count; i++)
            copy_doubles(lines + i * order,
                         triangle_of(job, worker + job->distance) + (first + i) * stride, order);
        for (int i = 0; !job->distance && i < count; i++) {
            const int64_t row = listed_row(part->active, (first + i) / part->outputs);
            write_line(part, rows_get(part->rows, row),
                       row_weight_of(e->problem->outputs, e->weights, row),
                       (first + i) % part->outputs, order, lines + i * order);
        }
        for (int64_t j = 0; j < order; j++)
            reflect(&e->workers->kernels, r + j * stride, j, order, lines, count,
                    lines + CHOLESKY_PANEL * order);
    }
}

bool orthogonal_factor(struct normal *e, const struct problem *part, struct pool *scratch)
{
    const struct preconditioner *m = e->preconditioner;
    const int64_t order = m->order, stride = cholesky_stride(order);
    const int count = count_triangles(part, (double)order, e->workers->count);
    struct job job = {
        e, part, count, .others = POOL_NEW(scratch, double, (count - 1) * order * stride),
        .lines = POOL_NEW(scratch, double, count *padded((CHOLESKY_PANEL + 1) * order))};
    double *r = m->factor;
    if (scratch->failed)
        return false;
    for (int64_t j = 0; j < order; j++)
        r[j * stride + j] = sqrt(m->ridge[m->coordinates[j]]);
    team_run_some(e->workers->team, count, 1, fold, &job);
    for (job.distance = 1; job.distance < count; job.distance *= 2)
        team_run_some(e->workers->team, (count + job.distance - 1) / (2 * job.distance),
                      2 * job.distance, fold, &job);
    for (int64_t i = 0; i < order; i++) { /* to the form of struct cholesky */
        for (int64_t j = 0; j < i; j++)
            r[i * stride + j] = r[j * stride + i];
        r[i * stride + i] = 1 / r[i * stride + i];
    }
    return true;
}
