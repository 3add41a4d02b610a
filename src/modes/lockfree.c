/* No lock and no barrier: each worker reads the shared state with atomic loads, takes a round of
 * steps, and flushes its change with atomic adds. A round of one row is Hogwild (Niu et al. 2011).
 */
#include "modes/exchange.h"

static int64_t rounds(const struct mode *m, int64_t visits)
{
    if (m->coarse_space)
        return mode_rounds(m);
    const int64_t wanted = llround((double)visits / m->round_rows);
    return wanted <= 1 ? visits > 0 : max64(wanted, min64(visits, SETTLING_ROUNDS));
}

/* Moves the change of the coarse space's columns from one output of a vector to x. */
static void take_change(const struct round *r, double *local, const double *start, double *x)
{
    const struct coarse_space *z = r->mode->coarse_space;
    const int32_t *columns = replica_columns(r->replica);
    const int64_t width = r->replica->shape.width;
    for (int64_t j = 0, at = 0; j < z->width; j++) {
        while (columns && at < width && columns[at] < z->columns[j])
            at++;
        at = columns ? at : z->columns[j];
        x[j] = 0;
        if (at < width && listed_row(columns, at) == z->columns[j]) {
            x[j] = local[local_index(&r->state, 0, at)] - start[at];
            local[local_index(&r->state, 0, at)] = start[at];
        }
    }
}

/* Each worker releases its share of what is withheld. */
static void flush_corrected(const struct round *r, const struct merged *merged, int v, int64_t k)
{
    const struct mode *m = r->mode;
    const struct coarse_space *z = m->coarse_space;
    const int64_t first = k * r->replica->shape.width;
    double *change = r->packed, *x = change + z->width, *shared = merged->shared[v];
    double *withheld = z->withheld ? z->withheld + (v * m->problem->outputs + k) * z->width : NULL;
    take_change(r, merged->local[v] + local_index(&r->state, k, 0), merged->start[v] + first,
                change);
    for (int64_t j = 0; j < z->width; j++)
        x[j] = change[j] + (withheld ? z->release / mode_shards(m) * peek(withheld + j) : 0);
    coarse_space_correct(z, &m->workers->kernels, x, x + z->width);
    for (int64_t j = 0; j < z->width; j++) {
        atomic_add(shared + k * m->problem->width + z->columns[j], x[j]);
        if (withheld)
            atomic_add(withheld + j, change[j] - x[j]);
    }
}

static void flush_columns(const struct round *r, const struct merged *merged, struct range locals)
{
    const struct local_state s = r->state;
    const int32_t *columns = replica_columns(r->replica);
    EACH_STRETCH (s.shape, locals, k, some)
        for (int64_t local = some.first; local < some.end; local++) {
            const int64_t at = k * s.shape.width + local, j = local_index(&s, k, local);
            const int64_t shared = k * r->mode->problem->width + listed_row(columns, local);
            for (int v = 0; v < merged->count; v++) {
                const double change = merged->local[v][j] - merged->start[v][at];
                if (change != 0)
                    atomic_add(merged->shared[v] + shared, change * published_fraction(&s, j));
            }
        }
}

/* Each worker starts at its own place, so that those who flush together do not contend for the same
 * cache lines. */
static void publish(struct round *r)
{
    const struct merged merged = round_merged(r);
    const int64_t width = r->replica->shape.width;
    for (int v = 0; width && r->mode->coarse_space && v < merged.iterates; v++)
        for (int64_t k = 0; k < r->state.shape.outputs; k++)
            flush_corrected(r, &merged, v, k);
    const int64_t own = range_part(width, r->worker, mode_shards(r->mode)).first;
    flush_columns(r, &merged, (struct range){own, width});
    flush_columns(r, &merged, (struct range){0, own});
}

const struct exchange exchange_lockfree = {rounds, round_copy_vectors, publish};

/* ---- A row at a time, with no copy: the sweep itself loads and adds atomically ---- */

static int64_t one_round(const struct mode *m, int64_t visits)
{
    return 1;
}

static void publish_nothing(struct round *r)
{
}

const struct exchange exchange_hogwild = {one_round, round_borrow_vectors, publish_nothing};
