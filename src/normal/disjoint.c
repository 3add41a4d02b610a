#include "normal/disjoint.h"

/* With under MIN_COORDINATES, the dense factor is as fast. */
enum { MIN_COORDINATES = 128 };
/* A column that may share rows with over MAX_SHARED coordinates is left to the dense factor, whose
 * kernel is faster. */
enum { MAX_SHARED = 2048 };
/* A column with over RARE rows seldom fits a block that is not its own. */
enum { RARE = 4 * MAX_BLOCK_COLUMNS };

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

struct search {
    const struct normal *normal;
    struct range run;
    int64_t others;
    bool takes_rare; /* since the dense factor has no room for all others */
    int64_t *starts; /* per column, into `rows` */
    int32_t *rows;
    int32_t *owners; /* per row: 1 + a column of its block, or 0 */
    struct node {    /* per column: disjoint sets, with totals at their roots */
        int32_t parent, columns, rows, number;
    } * nodes;
};

static bool is_in_run(const struct search *s, int64_t column)
{
    return s->run.first <= column && column < s->run.end;
}

static bool shares_little(const struct search *s, double rows)
{
    const struct problem *p = s->normal->problem;
    return dmin((double)s->others, rows * rows_mean_length(p->rows)) * (double)p->outputs <=
           MAX_SHARED;
}

/* A counting sort of the candidates' rows by column: the first call counts, the second lists. */
static void list_rows(const struct search *s, bool is_counted)
{
    const struct normal *e = s->normal;
    for (int64_t at = 0; at < e->problem->n; at++) {
        const int64_t number = listed_row(e->problem->active, at);
        const struct row row = rows_get(e->problem->rows, number);
        EACH_OPEN_ENTRY (e, row, k) {
            const int64_t column = row_column(row, k);
            if (!is_in_run(s, column) && !(s->takes_rare && e->counts[column] <= RARE))
                continue;
            const int64_t to = s->starts[column + 2 - is_counted]++;
            if (is_counted)
                s->rows[to] = (int32_t)number;
        }
    }
}

static int32_t root_of(const struct search *s, int32_t column)
{
    while (s->nodes[column].parent != column)
        column = s->nodes[column].parent;
    return column;
}

/* Joins a column and the blocks of its rows into one, unless that would be too large. */
static void try_column(const struct search *s, int32_t column)
{
    const int32_t *first = s->rows + s->starts[column], *end = s->rows + s->starts[column + 1];
    struct node joined = {.parent = column, .columns = 1};
    int32_t roots[MAX_BLOCK_COLUMNS], count = 0;
    for (const int32_t *row = first; row < end; row++) {
        joined.rows += !s->owners[*row];
        if (!s->owners[*row])
            continue;
        int32_t at = 0;
        for (roots[count] = root_of(s, s->owners[*row] - 1); roots[at] != roots[count];)
            at++;
        if (at < count)
            continue;
        joined.rows += s->nodes[roots[count]].rows;
        if ((joined.columns += s->nodes[roots[count++]].columns) > MAX_BLOCK_COLUMNS)
            return;
    }
    if (first == end || !shares_little(s, joined.rows))
        return;
    s->nodes[column] = joined;
    while (count)
        s->nodes[roots[--count]].parent = column;
    for (const int32_t *row = first; row < end; row++)
        s->owners[*row] = 1 + column;
}

static bool is_root(const struct search *s, int32_t column)
{
    return s->nodes[column].columns && s->nodes[column].parent == column;
}

static bool list_blocks(struct disjoint *d, const struct search *s, struct pool *pool)
{
    const struct problem *p = s->normal->problem;
    for (int32_t column = 0; column < p->rows->columns; column++)
        if (is_root(s, column))
            s->nodes[column].number = (int32_t)d->count++;
    d->eliminations = POOL_NEW(pool, struct elimination, d->count);
    d->rows = POOL_NEW(pool, int32_t, p->n);
    d->places = POOL_NEW(pool, uint8_t, p->width);
    if (pool->failed)
        return false;
    for (int32_t column = 0, rows = 0; column < p->rows->columns; column++) {
        if (!s->nodes[column].columns)
            continue;
        struct elimination *x = &d->eliminations[s->nodes[root_of(s, column)].number];
        x->columns[x->size++] = column;
        d->places[column] = (uint8_t)x->size;
        if (is_root(s, column)) {
            x->rows = (struct range){rows, rows};
            rows += s->nodes[column].rows;
        }
    }
    for (int32_t row = 0; row < p->rows->count; row++)
        if (s->owners[row])
            d->rows[d->eliminations[s->nodes[root_of(s, s->owners[row] - 1)].number].rows.end++] =
                row;
    return true;
}

/* The run's columns come first, and then the others from the rarest on. */
static bool find_blocks(struct disjoint *d, struct search *s, struct pool *pool,
                        struct pool *scratch)
{
    const struct rows *rows = s->normal->problem->rows;
    s->starts = POOL_NEW(scratch, int64_t, rows->columns + 2);
    s->owners = POOL_NEW(scratch, int32_t, rows->count);
    s->nodes = POOL_NEW(scratch, struct node, rows->columns);
    if (scratch->failed)
        return false;
    list_rows(s, false);
    for (int64_t column = 0; column < rows->columns; column++)
        s->starts[column + 2] += s->starts[column + 1];
    if (!(s->rows = POOL_NEW(scratch, int32_t, s->starts[rows->columns + 1])))
        return false;
    list_rows(s, true);
    for (int64_t column = s->run.first; column < s->run.end; column++)
        try_column(s, (int32_t)column);
    for (int64_t most = 2, least = 1; s->takes_rare && most <= RARE; least = most + 1, most *= 2)
        for (int32_t column = 0; column < rows->columns; column++) {
            const int64_t count = s->starts[column + 1] - s->starts[column];
            if (least <= count && count <= most && !is_in_run(s, column))
                try_column(s, column);
        }
    return list_blocks(d, s, pool);
}

bool disjoint_find(struct disjoint *d, const struct normal *e, struct pool *pool)
{
    const struct problem *p = e->problem;
    *d = (struct disjoint){0};
    if (problem_size(p) < MIN_COORDINATES)
        return true;
    struct pool scratch = {0};
    struct search s = {.normal = e};
    int32_t *after = POOL_NEW(&scratch, int32_t, p->rows->columns);
    if (after)
        s.run = longest_run(e, after, &s.others);
    s.takes_rare = s.others * p->outputs > e->budget;
    const bool ok = after && (s.run.first == s.run.end || find_blocks(d, &s, pool, &scratch));
    pool_clear(&scratch);
    return ok;
}
