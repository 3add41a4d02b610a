/* The full-gradient baselines: proximal gradient descent, and the same with Nesterov's momentum.
 *
 *   y = w + beta (w - previous w)                  beta = 0 for gd
 *   w = prox_{h/L}(y - grad f(y) / L)              L by backtracking */
#include "core/solver.h"

struct descent {
    double *y, *gradient_at_y, *previous, *gradient;
    double smoothness, stages;
    bool has_momentum;
};

static double scale_of(const struct solver *s, int64_t column)
{
    const struct geometry *g = &s->geometry;
    if (is_intercept(s->problem, column))
        return 1 / (g->mean_norm > 1e-280 ? g->mean_norm : 1);
    return g->scales ? g->scales[column] : 1;
}

static double evaluate(struct solver *s, const double *w, double *gradient)
{
    s->ledger->epochs++;
    return full_gradient(&s->geometry, w, gradient, NULL);
}

static bool start(struct solver *s, bool has_momentum)
{
    const int64_t size = problem_size(s->problem);
    struct descent *d = s->workspace = POOL_NEW(&s->workspace_pool, struct descent, 1);
    double *vectors = crew_doubles(s->crew, &s->workspace_pool, 4 * size);
    if (!d || !vectors ||
        (s->options->step == 0 && !geometry_find_scales(&s->geometry, COLUMNS_DIFFER)))
        return false;
    *d = (struct descent){vectors,
                          vectors + size,
                          vectors + 2 * size,
                          vectors + 3 * size,
                          s->smoothness * (s->geometry.mean_norm + 1e-280),
                          0,
                          has_momentum};
    s->gradient = d->gradient;
    s->row_terms = (struct row_terms){.loss = full_gradient(&s->geometry, s->w, d->gradient, NULL)};
    return true;
}

static void step_from_y(struct solver *s, const struct descent *d)
{
    const struct problem *p = s->problem;
    for (int64_t j = 0; j < problem_size(p); j++) {
        const int64_t column = j % p->width;
        const double curvature = d->smoothness * scale_of(s, column);
        s->w[j] = problem_shrunk(p, column, curvature * d->y[j] - d->gradient_at_y[j]) /
                  (curvature + problem_l2(p, column));
    }
    if (has_own_penalty(p))
        p->sum->penalty_prox(p->sum->context, 1 / (d->smoothness + p->l2), s->w);
}

static bool iterate(struct solver *s)
{
    const struct problem *p = s->problem;
    struct descent *d = s->workspace;
    const int64_t size = problem_size(p);
    const bool may_look_ahead = d->has_momentum && solver_epochs_allowed(s) >= 2;
    const double beta = may_look_ahead ? d->stages / (d->stages + 3) : 0;
    for (int64_t j = 0; j < size; j++) {
        d->y[j] = s->w[j] + beta * (s->w[j] - d->previous[j]);
        d->previous[j] = s->w[j];
    }
    if (beta > 0)
        evaluate(s, d->y, d->gradient_at_y);
    else
        copy_doubles(d->gradient_at_y, d->gradient, size);

    d->smoothness = s->options->step > 0 ? 1 / s->options->step : 0.9 * d->smoothness;
    for (;; d->smoothness *= 2) {
        step_from_y(s, d);
        s->row_terms.loss = evaluate(s, s->w, d->gradient);
        /* Gradients measure the curvature long after values are lost in rounding. */
        double bend = 0, length = 0, ascent = 0;
        for (int64_t j = 0; j < size; j++) {
            const double move = s->w[j] - d->y[j], scale = scale_of(s, j % p->width);
            bend += move * (d->gradient[j] - d->gradient_at_y[j]);
            length += move * move * scale;
            ascent -= move * scale * (s->w[j] - d->previous[j]);
        }
        if (s->options->step > 0 || !(bend > d->smoothness * length) ||
            solver_epochs_allowed(s) < 1) {
            d->stages = ascent > 0 ? 0 : d->stages + 1;
            return length != 0 || beta > 0;
        }
    }
}

static bool start_gd(struct solver *s)
{
    return start(s, false);
}

static bool start_agd(struct solver *s)
{
    return start(s, true);
}

const struct method method_gd = {.start = start_gd, .iterate = iterate};
const struct method method_agd = {.start = start_agd, .iterate = iterate};
