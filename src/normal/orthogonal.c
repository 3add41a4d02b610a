/* The Cholesky factor of  A' W A + E  from a QR factorization of  [sqrt(E); R' A],  W = R R'. The
 * product is never formed, so the rounding errors are those of A, and not of its square.
 *
 * The triangle starts as sqrt(E), and Householder reflections fold in CHOLESKY_PANEL rows at a
 * time. */
#include "kernels/dense.h"
#include "normal/preconditioner.h"

/* What a reflection costs for each line, before it reads each entry twice. One worker takes them
 * all. */
static const double LINE_CYCLES = 100;

double orthogonal_cost(const struct problem *p, double order, int workers)
{
    return workers * (double)(p->n * p->outputs) * order *
           (LINE_CYCLES + MATRIX_READ_CYCLES * order) / epoch_cycles(p);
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

bool orthogonal_factor(struct normal *e, const struct problem *part, struct pool *scratch)
{
    const struct preconditioner *m = e->preconditioner;
    const int64_t order = m->order, stride = cholesky_stride(order),
                  total = part->n * part->outputs;
    double *lines = POOL_NEW(scratch, double, (CHOLESKY_PANEL + 1) * order), *r = m->factor;
    if (!lines)
        return false;
    for (int64_t j = 0; j < order; j++)
        r[j * stride + j] = sqrt(m->ridge[m->coordinates[j]]);
    for (int64_t first = 0; first < total && !workers_should_stop(e->workers, 0);
         first += CHOLESKY_PANEL) {
        const int count = (int)min64(CHOLESKY_PANEL, total - first);
        for (int i = 0; i < count; i++) {
            const int64_t row = listed_row(part->active, (first + i) / part->outputs);
            write_line(part, rows_get(part->rows, row),
                       row_weight_of(e->problem->outputs, e->weights, row),
                       (first + i) % part->outputs, order, lines + i * order);
        }
        for (int64_t j = 0; j < order; j++)
            reflect(&e->workers->kernels, r + j * stride, j, order, lines, count,
                    lines + CHOLESKY_PANEL * order);
    }
    for (int64_t i = 0; i < order; i++) { /* to the form of struct cholesky */
        for (int64_t j = 0; j < i; j++)
            r[i * stride + j] = r[j * stride + i];
        r[i * stride + i] = 1 / r[i * stride + i];
    }
    return true;
}
