#include "modes/round.h"

bool lagged_split(struct lagged *l, struct workers *workers, const struct problem *p,
                  const struct frequent *frequent, bool may_round, struct pool *pool)
{
    if (l->scores)
        return true;
    l->scores = shared_doubles(workers, pool, p->rows->count);
    l->changes = shared_doubles(workers, pool, p->rows->count);
    return split_create(&l->split, workers, p->rows, p->active, p->n, frequent_columns(frequent, p),
                        (struct narrowing){true, may_round}, pool);
}

void lagged_unsplit(struct lagged *l, struct pool *pool)
{
    split_release(&l->split, pool);
    pool_release(pool, l->scores);
    pool_release(pool, l->changes);
    l->scores = l->changes = NULL;
}

/* ---- On split rows ---- */

static void score_rare_columns(const struct mode *m, int worker)
{
    const struct lagged *l = m->lagged;
    const struct range mine = split_rows(&l->split, worker, m->workers->count);
    split_multiply(&l->split, worker, m->workers->count, -1 / m->configuration.common_l2,
                   m->vectors[VECTOR_MEAN], l->scores);
    copy_doubles(l->changes + mine.first, m->partition.table + mine.first, mine.end - mine.first);
}

static void update_rare_columns(const struct mode *m, int worker)
{
    const struct lagged *l = m->lagged;
    const struct problem *p = m->problem;
    const struct range mine = split_rows(&l->split, worker, m->workers->count);
    const double *table = m->partition.table, per_row = 1 / (double)p->n;
    team_barrier(m->workers->team, false);
    for (int64_t row = mine.first; row < mine.end; row++)
        l->changes[row] = (table[row] - l->changes[row]) * problem_weight(p, row) * per_row;
    team_barrier(m->workers->team, false);
    split_accumulate(&l->split, worker, l->changes, m->vectors[VECTOR_MEAN]);
}

/* ---- On copies of the whole mean ---- */

/* NULL if memory is short. */
static double *whole_mean(const struct mode *m, int worker)
{
    return WORKER_RESERVE(m->workers, worker, &m->workers->each[worker].replica.plain, double,
                          m->problem->width);
}

static void copy_whole_mean(const struct mode *m, int worker)
{
    double *whole = whole_mean(m, worker);
    if (whole)
        copy_doubles(whole, m->vectors[VECTOR_MEAN], m->problem->width);
}

static void merge_whole_means(const struct mode *m, int worker)
{
    struct replica *replica = &m->workers->each[worker].replica;
    replica->changes[0] = whole_mean(m, worker);
    replica_cover_all(replica, replica->changes[0] ? m->prototype.shape : (struct shape){0});
    merge_values(m->workers, worker, m->problem->width,
                 (double *[MAX_VECTORS]){m->vectors[VECTOR_MEAN]}, 1, false);
}

/* The replica then serves only to exchange the frequent columns. */
bool lagged_sweep_whole(struct round *r)
{
    const struct mode *m = r->mode;
    const int32_t *columns = m->frequent->columns;
    const struct local_state packed = r->state;
    double *whole = r->state.mean = whole_mean(m, r->worker);
    for (int64_t local = r->first_copied; whole && local < packed.shape.width; local++)
        whole[columns[local]] = packed.mean[local];
    r->state.shape = m->prototype.shape;
    const bool going = whole && round_sweep_rows(r);
    for (int64_t local = r->first_due; whole && local < packed.shape.width; local++)
        packed.mean[local] = whole[columns[local]];
    r->state = packed;
    return going;
}

/* ---- Both ---- */

void lagged_begin(const struct mode *m, int worker)
{
    (m->lagged->scores ? score_rare_columns : copy_whole_mean)(m, worker);
}

void lagged_end(const struct mode *m, int worker)
{
    (m->lagged->scores ? update_rare_columns : merge_whole_means)(m, worker);
}
