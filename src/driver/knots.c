#include "driver/knots.h"

#include "base/random.h"

/* Enough rows to fit eight coefficients, at a few percent of the cost of a pass. */
enum { MIN_SAMPLE = 256, SAMPLE_SPACING = 64 };

int knots_nearest(const struct knots *knots, double l2)
{
    int nearest = 0;
    for (int k = 1; k < knots->count; k++)
        if (fabs(log(knots->l2[k] / l2)) < fabs(log(knots->l2[nearest] / l2)))
            nearest = k;
    return nearest;
}

/* Swaps it with the last, whose arrays are then free for the next knot. */
static void remove_knot(struct knots *knots, int gone)
{
    const int last = --knots->count;
    const struct primal_dual spare = knots->pairs[gone];
    knots->pairs[gone] = knots->pairs[last];
    knots->pairs[last] = spare;
    knots->l2[gone] = knots->l2[last];
    for (int side = 0; side < SIDES; side++) {
        const int to = coefficient_index(gone, side), from = coefficient_index(last, side);
        for (int u = 0; u < COEFFICIENTS; u++)
            knots->products[to][u] = knots->products[from][u];
        for (int u = 0; u < COEFFICIENTS; u++)
            knots->products[u][to] = knots->products[u][from];
    }
}

struct primal_dual *knots_make_room(struct knots *knots, struct workers *workers,
                                    const struct problem *p, double first_l2)
{
    if (knots->count == KNOTS)
        remove_knot(knots, knots_nearest(knots, first_l2));
    const int64_t rows = p->rows->count;
    struct primal_dual *pair = &knots->pairs[knots->count];
    if (!pair->rows[PRIMAL])
        for (int side = 0; side < SIDES; side++) {
            pair->columns[side] = shared_doubles(workers, &knots->pool, p->width);
            pair->rows[side] = shared_doubles(workers, &knots->pool, rows);
        }
    if (!knots->sample.rows) {
        knots->sample.rows = POOL_NEW(&knots->pool, int32_t, p->n);
        knots->sample.weights = shared_doubles(workers, &knots->pool, rows);
    }
    return knots->pool.failed ? NULL : pair;
}

struct pairing {
    const double *factors;
    const struct primal_dual *left, *right;
};

static void multiply_columns(const void *context, struct range columns, double *totals)
{
    const struct pairing *job = context;
    const double *factors = job->factors;
    const double *w = job->left->columns[PRIMAL], *m = job->left->columns[DUAL];
    const double *v = job->right->columns[PRIMAL], *n = job->right->columns[DUAL];
    double wv = 0, wn = 0, mv = 0, mn = 0;
#pragma omp simd reduction(+ : wv, wn, mv, mn)
    for (int64_t j = columns.first; j < columns.end; j++) {
        wv += factors ? w[j] * v[j] * factors[j] : w[j] * v[j];
        wn += w[j] * n[j];
        mv += m[j] * v[j];
        mn += factors ? m[j] * n[j] / factors[j] : m[j] * n[j];
    }
    totals[PRIMAL * SIDES + PRIMAL] = wv;
    totals[PRIMAL * SIDES + DUAL] = wn;
    totals[DUAL * SIDES + PRIMAL] = mv;
    totals[DUAL * SIDES + DUAL] = mn;
}

/* Half uniformly, and half by weight in the table, most of which a few rows may have: those of a
 * rare class, say. */
static void draw_sample(struct knots *knots, const struct problem *p, const double *table)
{
    const double size = dmax(MIN_SAMPLE, (double)p->n / SAMPLE_SPACING);
    double mass = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        mass += problem_weight(p, row) * fabs(table[row]);
    }
    const double base = size / 2 / (double)p->n, per_mass = size / 2 / positive(mass);
    uint64_t random = 0;
    knots->sample.count = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const double weight = problem_weight(p, row);
        const double chance = base + per_mass * weight * fabs(table[row]);
        knots->sample.weights[row] = random_weight(&random, weight, chance);
        if (knots->sample.weights[row] > 0)
            knots->sample.rows[knots->sample.count++] = (int32_t)row;
    }
    for (int64_t at = 0; at < knots->sample.count; at++)
        knots->sample.weights[knots->sample.rows[at]] *= (double)knots->sample.count / (double)p->n;
}

void knots_add(struct knots *knots, struct workers *workers, const struct problem *p)
{
    const int added = knots->count;
    bool is_finite = true;
    for (int k = 0; k <= added; k++) {
        const struct totals totals = parallel_for(
            workers, p->rows->columns, 1, multiply_columns,
            &(struct pairing){p->penalty.l2_factors, &knots->pairs[added], &knots->pairs[k]});
        for (int at = 0; at < SIDES * SIDES; at++) {
            const int u = coefficient_index(added, at / SIDES),
                      v = coefficient_index(k, at % SIDES);
            knots->products[u][v] = knots->products[v][u] = totals.sum[at];
            is_finite &= !!isfinite(knots->products[u][v]);
        }
    }
    if (!is_finite)
        return;
    knots->l2[knots->count++] = p->penalty.l2;
    draw_sample(knots, p, knots->pairs[added].rows[DUAL]);
}

void interpolate_rows(const struct interpolant *ip, int side, const struct pass_block *b,
                      double *restrict out)
{
    zero_doubles(out, b->terms.count);
    for (int k = 0; k < ip->knots->count; k++) {
        const double *values = ip->knots->pairs[k].rows[side];
        const double coefficient = ip->coefficients[coefficient_index(k, side)];
        EACH_ROW (b, i)
            out[i] += coefficient * values[b->rows[i]];
    }
}

void interpolate_columns(const struct interpolant *ip, int side, struct range columns,
                         double *restrict sum)
{
    for (int k = 0; k < ip->knots->count; k++) {
        const double *values = ip->knots->pairs[k].columns[side];
        const double coefficient = ip->coefficients[coefficient_index(k, side)];
        for (int64_t j = columns.first; j < columns.end; j++)
            sum[j] += coefficient * values[j];
    }
}
