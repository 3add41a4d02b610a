#include "core/landmarks.h"

#include "base/random.h"

int landmarks_nearest(const struct landmarks *l, double l2)
{
    int nearest = 0;
    for (int k = 1; k < l->count; k++)
        if (fabs(log(l->l2[k] / l2)) < fabs(log(l->l2[nearest] / l2)))
            nearest = k;
    return nearest;
}

/* The last takes its place, and leaves its own to the spare arrays. */
static void remove_landmark(struct landmarks *l, int gone)
{
    const int last = --l->count;
    const struct witness spare = l->witnesses[gone];
    l->witnesses[gone] = l->witnesses[last];
    l->witnesses[last] = spare;
    l->l2[gone] = l->l2[last];
    for (int side = 0; side < SIDES; side++) {
        const int to = share_index(gone, side), from = share_index(last, side);
        for (int u = 0; u < SHARES; u++)
            l->products[to][u] = l->products[from][u];
        for (int u = 0; u < SHARES; u++)
            l->products[u][to] = l->products[u][from];
    }
}

struct witness *landmarks_make_room(struct landmarks *l, const struct geometry *g, double first_l2)
{
    if (l->count == LANDMARKS)
        remove_landmark(l, landmarks_nearest(l, first_l2));
    const int64_t rows = g->problem->rows->count;
    struct witness *witness = &l->witnesses[l->count];
    if (!witness->rows[PRIMAL])
        for (int side = 0; side < SIDES; side++) {
            witness->columns[side] = crew_doubles(g->crew, g->pool, g->problem->width);
            witness->rows[side] = crew_doubles(g->crew, g->pool, rows);
        }
    if (!l->sample.rows) {
        l->sample.rows = POOL_NEW(g->pool, int32_t, g->problem->n);
        l->sample.weights = crew_doubles(g->crew, g->pool, rows);
    }
    return g->pool->failed ? NULL : witness;
}

struct pairing {
    const double *factors;
    const struct witness *left, *right;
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
static void draw_sample(struct landmarks *l, const struct problem *p, const double *table)
{
    const double size = greater(256, (double)p->n / 64);
    double mass = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        mass += problem_weight(p, row) * fabs(table[row]);
    }
    const double base = size / 2 / (double)p->n, per_mass = size / 2 / positive(mass);
    uint64_t random = 0;
    l->sample.count = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const double weight = problem_weight(p, row);
        const double chance = base + per_mass * weight * fabs(table[row]);
        l->sample.weights[row] = random_weight(&random, weight, chance);
        if (l->sample.weights[row] > 0)
            l->sample.rows[l->sample.count++] = (int32_t)row;
    }
    for (int64_t at = 0; at < l->sample.count; at++)
        l->sample.weights[l->sample.rows[at]] *= (double)l->sample.count / (double)p->n;
}

void landmarks_add(struct landmarks *l, const struct geometry *g)
{
    const struct problem *p = g->problem;
    const int added = l->count;
    bool is_finite = true;
    for (int k = 0; k <= added; k++) {
        crew_for(g->crew, p->rows->columns, multiply_columns,
                 &(struct pairing){p->l2_factors, &l->witnesses[added], &l->witnesses[k]});
        for (int at = 0; at < SIDES * SIDES; at++) {
            const int u = share_index(added, at / SIDES), v = share_index(k, at % SIDES);
            l->products[u][v] = l->products[v][u] = crew_total(g->crew, at);
            is_finite &= !!isfinite(l->products[u][v]);
        }
    }
    if (!is_finite)
        return;
    l->l2[l->count++] = p->l2;
    draw_sample(l, p, l->witnesses[added].rows[DUAL]);
}

void blend_rows(const struct blend *blend, int side, const struct pass_block *b,
                double *restrict out)
{
    zero_doubles(out, b->terms.count);
    for (int k = 0; k < blend->landmarks->count; k++) {
        const double *values = blend->landmarks->witnesses[k].rows[side];
        const double share = blend->shares[share_index(k, side)];
        EACH_ROW (b, i)
            out[i] += share * values[b->rows[i]];
    }
}

void blend_columns(const struct blend *blend, int side, struct range columns, double *restrict sum)
{
    for (int k = 0; k < blend->landmarks->count; k++) {
        const double *values = blend->landmarks->witnesses[k].columns[side];
        const double share = blend->shares[share_index(k, side)];
        for (int64_t j = columns.first; j < columns.end; j++)
            sum[j] += share * values[j];
    }
}
