#include "normal/disjoint.h"

#include "kernels/dense.h"

/* With fewer coordinates than this, the dense factor is as fast. */
enum { MIN_COORDINATES = 128 };
/* A column that may share rows with more coordinates than this is left to the dense factor, whose
 * kernel is faster. */
enum { MAX_SHARED = 2048 };
/* Blocks are allocated so many doubles at a time. */
enum { CHUNK = 1 << 16 };

/* Loops over the nonzeros of a row in the open columns. */
#define EACH_OPEN_ENTRY(e, row, k)                                                                 \
    for (int64_t k = 0; k < (row).count; k++)                                                      \
        if ((e)->roles[row_column(row, k)] == OPEN && row_value(row, k) != 0)

/* Returns the run with the most open columns, and sets how many the others are. `after` is scratch.
 */
static struct range longest_run(const struct normal *e, int32_t *after, int64_t *others)
{
    const struct problem *p = e->problem;
    for (int64_t at = 0; at < p->n; at++) {
        const struct row row = rows_get(p->rows, listed_row(p->active, at));
        int64_t next = 0; /* the first column that a run with this one may have */
        EACH_OPEN_ENTRY (e, row, k) {
            const int64_t column = row_column(row, k);
            after[column] = (int32_t)max64(after[column], next);
            next = column + 1;
        }
    }
    struct range best = {0, 0};
    int64_t open = 0, most = 0, all = 0;
    for (struct range run = {0, 1}; run.end <= p->rows->columns; run.end++) {
        open += e->roles[run.end - 1] == OPEN;
        all += e->roles[run.end - 1] == OPEN;
        for (; run.first < after[run.end - 1]; run.first++)
            open -= e->roles[run.first] == OPEN;
        best = open > most ? run : best;
        most = max64(most, open);
    }
    *others = all - most + 1;
    return most * p->outputs >= MIN_COORDINATES ? best : (struct range){0, 0};
}

/* A counting sort of the rows by their column in the run: the first call counts, the second lists.
 */
static void list_rows(struct disjoint *d, const struct normal *e, int64_t others, bool is_counted)
{
    const struct problem *p = e->problem;
    const double length = rows_mean_length(p->rows);
    for (int64_t at = 0; at < p->n; at++) {
        const struct row row = rows_get(p->rows, listed_row(p->active, at));
        EACH_OPEN_ENTRY (e, row, k) {
            const int64_t column = row_column(row, k);
            const double shared = dmin((double)others, e->counts[column] * length);
            if (column < d->columns.first || column >= d->columns.end ||
                shared * (double)p->outputs > MAX_SHARED)
                continue;
            const int64_t to = d->starts[column - d->columns.first + 2 - is_counted]++;
            if (is_counted) {
                d->rows[to] = (int32_t)listed_row(p->active, at);
                d->values[to] = row_value(row, k);
            }
        }
    }
}

bool disjoint_find(struct disjoint *d, const struct normal *e, struct pool *pool)
{
    const struct problem *p = e->problem;
    *d = (struct disjoint){0};
    if (problem_size(p) < MIN_COORDINATES)
        return true;
    int32_t *after = POOL_NEW(pool, int32_t, p->rows->columns);
    if (!after)
        return false;
    int64_t others;
    d->columns = longest_run(e, after, &others);
    const int64_t count = d->columns.end - d->columns.first;
    if (!count)
        return true;
    d->starts = POOL_NEW(pool, int64_t, count + 2);
    d->rows = POOL_NEW(pool, int32_t, p->n);
    d->values = POOL_NEW(pool, double, p->n);
    d->eliminations = POOL_NEW(pool, struct elimination, count);
    if (pool->failed)
        return false;
    list_rows(d, e, others, false);
    for (int64_t at = 0; at < count; at++)
        d->starts[at + 2] += d->starts[at + 1];
    list_rows(d, e, others, true);
    return true;
}

/* ---- Factoring ---- */

struct work {
    const struct normal *normal;
    const struct problem *part;
    int64_t width;   /* the part's columns, with the intercept */
    int32_t *places; /* for each of them, 1 + its place in the present list, or 0 */
    int32_t *list;
    struct pool *pool;
    double *free;
    int64_t room;
};

static double *take_doubles(struct work *w, int64_t count)
{
    if (count > w->room && !(w->free = POOL_NEW(w->pool, double, w->room = max64(count, CHUNK))))
        return NULL;
    w->room -= count;
    return (w->free += count) - count;
}

/* Entry `k` of a row of the part, which past its end is the intercept. */
static int64_t part_column(const struct work *w, struct row row, int64_t k)
{
    return k < row.count ? row_column(row, k) : w->width - 1;
}

static int64_t list_shared(struct work *w, const int32_t *rows, int64_t row_count)
{
    int32_t count = 0;
    for (int64_t i = 0; i < row_count; i++) {
        const struct row row = rows_get(w->part->rows, rows[i]);
        for (int64_t k = 0; k < row.count + w->part->has_intercept; k++)
            if (!w->places[part_column(w, row, k)]) {
                w->list[count] = (int32_t)part_column(w, row, k);
                w->places[w->list[count]] = count + 1;
                count++;
            }
    }
    return count;
}

/* Adds a row to [B C]. The entries of C go by shared column, and within it by output. */
static void add_row(const struct work *w, int64_t number, double value, struct elimination *to)
{
    const int64_t outputs = w->part->outputs, stride = (1 + to->count) * outputs;
    const struct row row = rows_get(w->part->rows, number);
    const double *d = w->normal->weights + number * outputs;
    for (int64_t k = 0; k < outputs; k++) {
        double *line = to->block + k * stride, *weights = w->normal->product;
        for (int64_t l = 0; l < outputs; l++)
            line[l] += value * (weights[l] = value * row_weight_at(outputs, d, k, l));
        for (int64_t at = 0; at < row.count + w->part->has_intercept; at++) {
            double *cell = line + w->places[part_column(w, row, at)] * outputs;
            const double other = at < row.count ? row_value(row, at) : 1;
            for (int64_t l = 0; l < outputs; l++)
                cell[l] += other * weights[l];
        }
    }
}

/* [B C] becomes [L' E]. No pivot can truly be below its ridge. */
static void factor_block(const struct kernels *kernels, const struct elimination *x,
                         const struct problem *p, const double *ridge)
{
    const int64_t stride = (1 + x->count) * p->outputs;
    for (int64_t k = 0; k < p->outputs; k++) {
        double *line = x->block + k * stride;
        for (int64_t m = 0; m < k; m++)
            dense_axpy(kernels, -x->block[m * stride + k], x->block + m * stride + k, line + k,
                       stride - k);
        const double pivot = sqrt(dmax(0, line[k]) + ridge[k * p->width]);
        for (int64_t l = k + 1; l < stride; l++)
            line[l] /= pivot;
        line[k] = pivot;
    }
}

/* The place in S of an entry of E. */
static int64_t place_of(const struct elimination *x, int64_t outputs, int64_t width, int64_t at)
{
    return at % outputs * width + x->shared[at / outputs];
}

static void subtract_square(const struct work *w, const struct elimination *x, double *gram)
{
    const int64_t outputs = w->part->outputs, length = x->count * outputs;
    const int64_t stride = length + outputs, order = w->width * outputs;
    double *sums = w->normal->product;
    for (int64_t a = 0; a < length; a++)
        w->list[a] = (int32_t)place_of(x, outputs, w->width, a);
    for (int64_t a = 0; a < length; a++) {
        zero_doubles(sums, a + 1);
        for (const double *line = x->block + outputs; line < x->block + outputs * stride;
             line += stride)
            for (int64_t b = 0; b <= a; b++)
                sums[b] += line[a] * line[b];
        for (int64_t b = 0; b <= a; b++)
            gram[max64(w->list[a], w->list[b]) * order + min64(w->list[a], w->list[b])] -= sums[b];
    }
}

bool disjoint_eliminate(struct disjoint *d, const struct normal *e, const struct problem *part,
                        const double *ridge, double *gram, struct pool *pool)
{
    const int64_t outputs = part->outputs, width = part->rows->columns + part->has_intercept;
    struct work w = {
        e,   part, width, POOL_NEW(pool, int32_t, width), POOL_NEW(pool, int32_t, width * outputs),
        pool};
    for (int64_t at = 0; !pool->failed && at < d->columns.end - d->columns.first; at++) {
        struct elimination *x = &d->eliminations[at];
        const int64_t first = d->starts[at], end = d->starts[at + 1];
        if (first == end)
            continue;
        x->count = list_shared(&w, d->rows + first, end - first);
        const int64_t doubles = (1 + x->count) * outputs * outputs;
        if (!(x->block = take_doubles(&w, doubles + divide_up(x->count, 2))))
            break;
        x->shared = memcpy(x->block + doubles, w.list, (size_t)x->count * sizeof *w.list);
        for (int64_t i = first; i < end; i++)
            add_row(&w, d->rows[i], d->values[i], x);
        for (int64_t i = 0; i < x->count; i++)
            w.places[x->shared[i]] = 0;
        factor_block(&e->workers->kernels, x, e->problem, ridge + d->columns.first + at);
        subtract_square(&w, x, gram);
    }
    return !pool->failed;
}

/* ---- Solving ---- */

void disjoint_forward(const struct disjoint *d, const struct problem *p, const double *r,
                      double *out, double *factored, int64_t order)
{
    const int64_t outputs = p->outputs, width = order / outputs;
    for (int64_t column = d->columns.first; column < d->columns.end; column++) {
        const struct elimination *x = &d->eliminations[column - d->columns.first];
        const int64_t stride = (1 + x->count) * outputs;
        double *y = out + column;
        for (int64_t k = 0; x->block && k < outputs; k++) {
            const double *line = x->block + k * stride;
            double rest = r[k * p->width + column];
            for (int64_t m = 0; m < k; m++)
                rest -= x->block[m * stride + k] * y[m * p->width];
            y[k * p->width] = rest /= line[k];
            for (int64_t i = 0; i < x->count; i++)
                for (int64_t l = 0; l < outputs; l++)
                    factored[l * width + x->shared[i]] -= rest * line[(1 + i) * outputs + l];
        }
    }
}

void disjoint_backward(const struct disjoint *d, const struct problem *p, double *out,
                       const double *factored, int64_t order)
{
    const int64_t outputs = p->outputs, width = order / outputs;
    for (int64_t column = d->columns.first; column < d->columns.end; column++) {
        const struct elimination *x = &d->eliminations[column - d->columns.first];
        double *y = out + column;
        for (int64_t k = outputs - 1; x->block && k >= 0; k--) {
            const double *line = x->block + k * (1 + x->count) * outputs;
            double rest = y[k * p->width];
            for (int64_t i = 0; i < x->count; i++)
                for (int64_t l = 0; l < outputs; l++)
                    rest -= line[(1 + i) * outputs + l] * factored[l * width + x->shared[i]];
            for (int64_t m = k + 1; m < outputs; m++)
                rest -= line[m] * y[m * p->width];
            y[k * p->width] = rest / line[k];
        }
    }
}
