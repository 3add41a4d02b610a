#include "quadratic/pieces.h"

#include "problem/pass.h"

static void cut_pieces(void *context, int part)
{
    const struct quadratic *q = context;
    const struct range mine = rows_of(q, part);
    struct rows *piece = &q->shotgun->pieces[part];
    if (q->shotgun->all.offsets) {
        struct transposed own = q->shotgun->all;
        own.offsets += part * padded(q->columns->count + 2);
        *piece = transpose_rows(&q->problem->matrix->rows, mine, own);
        return;
    }
    *piece = *q->columns;
    piece->values = (const char *)piece->values + mine.first * value_size(piece->layout);
    piece->columns = mine.end - mine.first;
}

bool shotgun_init(struct quadratic *q, bool may_round, struct pool *pool)
{
    const struct problem *p = q->problem;
    const struct rows *from = &p->matrix->rows;
    const enum layout layout = may_round && from->layout == SPARSE_F64 ? SPARSE_F32 : from->layout;
    const int64_t parts = parts_of(p, q->workers->count), size = problem_size(p);
    struct shotgun *s = q->shotgun = POOL_NEW(pool, struct shotgun, 1);
    struct shotgun arrays = {
        .parts = (int)parts,
        .first_rows = POOL_NEW(pool, int64_t, parts + 1),
        .pieces = POOL_NEW(pool, struct rows, parts),
        .order = POOL_NEW(pool, int64_t, size),
        .slopes = POOL_NEW(pool, double, parts *padded(size)),
        .olds = POOL_NEW(pool, double, size),
        .steps = POOL_NEW(pool, double, size),
        .outputs = POOL_NEW(pool, double, parts *(2 * p->outputs + CACHE_LINE / 8)),
    };
    if (!is_dense(layout))
        arrays.all = (struct transposed){
            layout, pool_array(pool, rows_values(from), (size_t)value_size(layout)),
            POOL_NEW(pool, int32_t, rows_values(from)),
            POOL_NEW(pool, int64_t, parts * padded(from->columns + 2))};
    if (pool->failed)
        return false;
    *s = arrays;
    for (int part = 1; part <= parts; part++) {
        const int64_t position = pass_boundary(p, part, s->parts);
        s->first_rows[part] =
            position < p->n ? listed_row(p->active, position) & -GRAM_PADDING : from->count;
    }
    team_run_some(q->workers->team, s->parts, 1, cut_pieces, q);
    return true;
}

/* ---- Products ---- */

/* Pieces that one kernel can take: they belong to the same output. */
struct block {
    int count;
    int64_t start; /* in the arrays over the rows */
    struct shape shape;
    struct row pieces[MAX_BLOCK];
    double steps[MAX_BLOCK];
};

/* Takes the next of `positions`; with `steps`, only those that move. Returns their values. */
static int64_t next_block(const struct quadratic *q, int part, struct range *positions,
                          const double *steps, struct block *b)
{
    const struct rows columns = q->shotgun->pieces[part];
    const struct range rows = rows_of(q, part);
    const int64_t *order = q->shotgun->order, width = q->problem->width;
    const int64_t first = positions->first, output = order[first] / width;
    int64_t values = 0;
    b->start = output * q->columns->columns + (is_dense(columns.layout) ? rows.first : 0);
    b->shape = (struct shape){1, rows.end - rows.first, -1};
    for (b->count = 0; positions->first < positions->end && b->count < MAX_BLOCK;
         positions->first++) {
        const int64_t column = order[positions->first] - output * width;
        if (column >= columns.count || column < 0) { /* an intercept, or another output */
            positions->first += positions->first == first;
            break;
        }
        b->steps[b->count] = steps ? steps[positions->first] : 1;
        b->pieces[b->count] = rows_get(&columns, column);
        values += b->steps[b->count] != 0 ? b->pieces[b->count].count : 0;
        b->count += b->steps[b->count] != 0;
    }
    return values;
}

double pieces_multiply(const struct quadratic *q, int part, struct range positions,
                       enum entry_form form, const double *x)
{
    double *products = q->shotgun->slopes + part * padded(problem_size(q->problem));
    int64_t values = 0;
    for (struct block b; positions.first < positions.end;) {
        double *to = products + positions.first;
        values += next_block(q, part, &positions, NULL, &b);
        *to = 0;
        if (b.count)
            q->workers->kernels.scores(b.pieces, b.count, b.shape, form, x + b.start, to);
    }
    return (double)values;
}

double pieces_add(const struct quadratic *q, int part, struct range positions,
                  const double *multiples, double *x)
{
    int64_t values = 0;
    for (struct block b; positions.first < positions.end;) {
        values += next_block(q, part, &positions, multiples, &b);
        if (b.count)
            q->workers->kernels.accumulate(b.pieces, b.count, b.shape, ENTRY_VALUE, b.steps,
                                           x + b.start);
    }
    return (double)values;
}

/* ---- Curvatures ---- */

struct measuring {
    const struct quadratic *q;
    enum entry_form form;
};

/* Leaves W's diagonal in q->change. */
static void measure_pieces(void *context, int part)
{
    const struct measuring *m = context;
    const struct quadratic *q = m->q;
    const struct range rows = rows_of(q, part);
    for (int64_t k = 0; m->form == ENTRY_SQUARE && k < q->problem->outputs; k++) {
        const int64_t start = k * q->columns->columns;
        double sum = 0;
        for (int64_t i = start + rows.first; i < start + rows.end; i++)
            sum += q->change[i] =
                q->curvatures[i] * (q->probabilities ? 1 - q->probabilities[i] : 1);
        outputs_of(q, part)[k] = sum;
    }
    pieces_multiply(q, part, (struct range){0, problem_size(q->problem)}, m->form, q->change);
}

static void add_measures(const void *context, struct range coordinates, double *totals)
{
    const struct measuring *m = context;
    const struct descent *d = m->q->descent;
    for (int64_t j = coordinates.first; j < coordinates.end; j++)
        (m->form == ENTRY_SQUARE ? d->curvatures : d->couplings)[j] = whole_product(m->q, j);
}

void shotgun_measure(struct quadratic *q)
{
    const struct problem *p = q->problem;
    struct shotgun *s = q->shotgun;
    for (int64_t j = 0; j < problem_size(p); j++)
        s->order[j] = j;
    for (int k = 0; k <= p->has_intercept; k++) {
        struct measuring job = {q, k ? ENTRY_VALUE : ENTRY_SQUARE};
        team_run_some(q->workers->team, s->parts, 1, measure_pieces, &job);
        parallel_for(q->workers, problem_size(p), s->parts, add_measures, &job);
    }
    for (int64_t k = 0; p->has_intercept && k < p->outputs; k++)
        for (int part = 0; part < s->parts; part++)
            q->descent->curvatures[(k + 1) * p->width - 1] += outputs_of(q, part)[k];
    s->least_bundles /= 2; /* under new curvatures, fewer may do */
}
