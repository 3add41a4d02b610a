/* A primal barrier method. Each maximum of affine pieces a_k, in a loss or in |w|, is smoothed to
 *
 *   min_t  t - mu sum_k log(t - a_k),
 *
 * and Newton's method follows the minimum as mu falls. The multipliers mu / (t - a_k) are a
 * distribution over the pieces, and so a feasible dual point. */
#include "oracle.h"

#include <float.h>

#include <stdlib.h>
#include <tgmath.h>

typedef long double real;

enum { MAX_OUTPUTS = 8, MOST_PIECES = MAX_OUTPUTS };

/* A function of up to MAX_OUTPUTS numbers, near some point. */
struct local {
    real value, smoothed;
    real conjugate; /* at `gradient`, or an upper bound on that */
    real gradient[MAX_OUTPUTS], hessian[MAX_OUTPUTS][MAX_OUTPUTS];
};

struct pieces {
    int count;
    real offsets[MOST_PIECES], slopes[MOST_PIECES][MAX_OUTPUTS];
};

static struct local smooth_maximum(const struct pieces *pieces, int outputs, const real *z, real mu)
{
    struct local f = {.value = -HUGE_VALL};
    real below[MOST_PIECES], d[MOST_PIECES], total = 0;
    for (int k = 0; k < pieces->count; k++) {
        below[k] = pieces->offsets[k];
        for (int u = 0; u < outputs; u++)
            below[k] += pieces->slopes[k][u] * z[u];
        f.value = fmax(f.value, below[k]);
    }
    real t = mu; /* above the maximum; from here Newton's method rises to the root */
    for (int k = 0; k < pieces->count; k++)
        below[k] = f.value - below[k];
    for (real move = mu; move > 1e-18L * t; t += move) {
        real sum = 0, slope = 0;
        for (int k = 0; k < pieces->count; k++) {
            sum += mu / (t + below[k]);
            slope += mu / (t + below[k]) / (t + below[k]);
        }
        move = (sum - 1) / slope * sum;
    }
    f.smoothed = f.value + t;
    for (int k = 0; k < pieces->count; k++) {
        const real p = mu / (t + below[k]);
        f.smoothed -= mu * log((t + below[k]) / mu);
        f.conjugate -= p * pieces->offsets[k];
        total += d[k] = p * p / mu;
        for (int u = 0; u < outputs; u++)
            f.gradient[u] += p * pieces->slopes[k][u];
    }
    for (int k = 0; k < pieces->count; k++)
        for (int l = 0; l < k; l++)
            for (int u = 0; u < outputs; u++)
                for (int v = 0; v < outputs; v++)
                    f.hessian[u][v] += d[k] * d[l] / total *
                                       (pieces->slopes[k][u] - pieces->slopes[l][u]) *
                                       (pieces->slopes[k][v] - pieces->slopes[l][v]);
    return f;
}

static struct local smooth(real z, real value, real slope, real curvature)
{
    return (struct local){value, value, slope * z - value, {slope}, {{curvature}}};
}

static struct local cross_entropy(int outputs, int label, const real *z)
{
    real peak = -HUGE_VALL, others = 0, p[MAX_OUTPUTS];
    for (int k = 0; k < outputs; k++)
        peak = fmax(peak, z[k]);
    for (int k = 0; k < outputs; k++) {
        p[k] = exp(z[k] - peak);
        others += k == label ? 0 : p[k];
    }
    const real total = others + p[label];
    struct local f = {.value = z[label] == peak ? log1p(others) : peak - z[label] + log(total)};
    f.smoothed = f.value;
    f.conjugate = -f.value;
    for (int k = 0; k < outputs; k++) {
        f.gradient[k] = (k == label ? -others : p[k]) / total;
        f.conjugate += f.gradient[k] * (z[k] - z[label]);
        for (int l = 0; l < outputs; l++)
            f.hessian[k][l] =
                p[k] / total * (k == label && l == k ? others : (k == l) * total - p[l]) / total;
    }
    return f;
}

static struct local loss_at(const sumopt_options *o, int outputs, real y, const real *z, real mu)
{
    const real margin = y * *z, shortfall = fmax(0, 1 - margin), epsilon = (real)o->epsilon;
    const real excess = fmax(0, fabs(*z - y) - epsilon);
    struct pieces pieces = {outputs};
    switch (o->loss) {
    case SUMOPT_LOSS_LOGISTIC: {
        const real odds = exp(-fabs(margin));
        return smooth(*z, fmax(0, -margin) + log1p(odds), -y * (margin > 0 ? odds : 1) / (1 + odds),
                      odds / (1 + odds) / (1 + odds));
    }
    case SUMOPT_LOSS_SQUARED_HINGE:
        return smooth(*z, shortfall * shortfall, -2 * y * shortfall, 2 * (shortfall > 0));
    case SUMOPT_LOSS_SQUARED:
        return smooth(*z, (*z - y) * (*z - y) / 2, *z - y, 1);
    case SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE:
        return smooth(*z, excess * excess, copysign(2 * excess, *z - y), 2 * (excess > 0));
    case SUMOPT_LOSS_MULTINOMIAL:
        return cross_entropy(outputs, (int)y, z);
    case SUMOPT_LOSS_HINGE:
        return smooth_maximum(&(struct pieces){2, {0, 1}, {{0}, {-y}}}, 1, z, mu);
    case SUMOPT_LOSS_EPSILON_INSENSITIVE:
        return smooth_maximum(&(struct pieces){3, {0, -y - epsilon, y - epsilon}, {{0}, {1}, {-1}}},
                              1, z, mu);
    case SUMOPT_LOSS_CRAMMER_SINGER:
        for (int k = 0; k < outputs; k++) {
            pieces.offsets[k] = k != (int)y;
            pieces.slopes[k][k]++;
            pieces.slopes[k][(int)y]--;
        }
        return smooth_maximum(&pieces, outputs, z, mu);
    }
    abort(); /* a new loss needs its case */
}

double oracle_loss(const sumopt_options *options, int outputs, double y, const double *z, double *g)
{
    real scores[MAX_OUTPUTS] = {0};
    if (outputs > MAX_OUTPUTS)
        abort();
    for (int k = 0; k < outputs; k++)
        scores[k] = (real)z[k];
    const struct local f = loss_at(options, outputs, (real)y, scores, 1);
    for (int k = 0; k < outputs; k++)
        g[k] = (double)f.gradient[k];
    return (double)f.value;
}

struct oracle {
    const struct sample *sample;
    const sumopt_options *options;
    sumopt_penalty penalty;
    int outputs, width; /* the intercept is last */
    real mass, mu;

    int size, *moving; /* the coordinates that Newton's method changes */
    real *w, *gradient, *hessian;
    real *mean; /* of the rows' gradients, at every coordinate */
    real objective, smoothed, conjugates;
};

static real entry(const struct oracle *o, int64_t row, int coordinate)
{
    const int d = o->sample->features, column = coordinate % o->width;
    return column < d ? (real)o->sample->x[row * d + column] : 1;
}

static real factor_of(const struct oracle *o, int coordinate)
{
    const double *factors = o->options->penalty_factors;
    const int column = coordinate % o->width;
    return column == o->sample->features ? 0 : factors ? (real)factors[column] : 1;
}

static bool is_bounded(const struct oracle *o, int coordinate)
{
    return o->options->nonnegative && coordinate % o->width < o->sample->features;
}

static void add_row(struct oracle *o, int64_t row, bool with_derivatives)
{
    const struct sample *s = o->sample;
    const real weight = (s->weights ? (real)s->weights[row] : 1) / o->mass;
    if (weight == 0)
        return;
    real z[MAX_OUTPUTS] = {0};
    for (int a = 0; a < o->size; a++)
        z[o->moving[a] / o->width] += entry(o, row, o->moving[a]) * o->w[o->moving[a]];
    const real y = classes_for(o->options->loss) == 2 ? 2 * (s->y[row] > 0) - 1 : (real)s->y[row];
    const struct local f = loss_at(o->options, o->outputs, y, z, o->mu);
    o->objective += weight * f.value;
    o->smoothed += weight * f.smoothed;
    o->conjugates += weight * f.conjugate;
    for (int j = 0; with_derivatives && j < o->outputs * o->width; j++)
        o->mean[j] += weight * f.gradient[j / o->width] * entry(o, row, j);
    for (int a = 0; with_derivatives && a < o->size; a++) {
        const real left = weight * entry(o, row, o->moving[a]);
        for (int b = 0; left != 0 && b <= a; b++)
            o->hessian[a * o->size + b] +=
                left * entry(o, row, o->moving[b]) *
                f.hessian[o->moving[a] / o->width][o->moving[b] / o->width];
    }
}

static struct local penalty_at(const struct oracle *o, int coordinate)
{
    const real w = o->w[coordinate], l1 = factor_of(o, coordinate) * (real)o->penalty.l1;
    const real l2 = factor_of(o, coordinate) * (real)o->penalty.l2, mu = o->mu;
    struct local f = {0};
    if (is_bounded(o, coordinate))
        f = (struct local){l1 * w, l1 * w - mu * log(w), 0, {l1 - mu / w}, {{mu / w / w}}};
    else if (l1 > 0)
        f = smooth_maximum(&(struct pieces){2, {0, 0}, {{l1}, {-l1}}}, 1, &w, mu);
    f.value += l2 / 2 * w * w;
    f.smoothed += l2 / 2 * w * w;
    f.gradient[0] += l2 * w;
    f.hessian[0][0] += l2;
    return f;
}

static void evaluate(struct oracle *o, bool with_derivatives)
{
    o->objective = o->smoothed = o->conjugates = 0;
    if (with_derivatives) {
        memset(o->mean, 0, (size_t)(o->outputs * o->width) * sizeof *o->mean);
        memset(o->hessian, 0, (size_t)(o->size * o->size) * sizeof *o->hessian);
    }
    for (int64_t row = 0; row < o->sample->rows; row++)
        add_row(o, row, with_derivatives);
    for (int a = 0; a < o->size; a++) {
        const struct local f = penalty_at(o, o->moving[a]);
        o->objective += f.value;
        o->smoothed += f.smoothed;
        if (with_derivatives) {
            o->gradient[a] = o->mean[o->moving[a]] + f.gradient[0];
            o->hessian[a * o->size + a] += f.hessian[0][0];
        }
    }
}

/* By L D L', in place. A coordinate whose pivot is lost in rounding stays where it is. */
static void solve_newton(int size, real *h, const real *gradient, real *x)
{
    for (int a = 0; a < size; a++) {
        real *row = h + (ptrdiff_t)a * size;
        const real diagonal = row[a];
        x[a] = -gradient[a];
        for (int b = 0; b < a; b++)
            for (int c = 0; c < b; c++)
                row[b] -= row[c] * h[b * size + c];
        for (int b = 0; b < a; b++) {
            const real scaled = row[b] / h[b * size + b];
            row[a] -= scaled * row[b];
            x[a] -= (row[b] = scaled) * x[b];
        }
        if (!(row[a] > 1e-18L * diagonal))
            row[a] = diagonal > 0 ? HUGE_VALL : 1;
    }
    for (int a = size - 1; a >= 0; a--) {
        x[a] /= h[a * size + a];
        for (int b = a + 1; b < size; b++)
            x[a] -= h[b * size + a] * x[b];
    }
}

/* Returns the squared Newton decrement, or 0 if the step gained nothing. */
static real take_step(struct oracle *o, real *direction, real *start)
{
    solve_newton(o->size, o->hessian, o->gradient, direction);
    const real before = o->smoothed;
    real decrement = 0;
    for (int a = 0; a < o->size; a++) {
        decrement -= o->gradient[a] * direction[a];
        start[a] = o->w[o->moving[a]];
    }
    for (int halvings = 0; halvings <= 100; halvings++) {
        const real length = halvings < 100 ? ldexp(1.0L, -halvings) : 0;
        for (int a = 0; a < o->size; a++)
            o->w[o->moving[a]] = start[a] + (length > 0 ? length * direction[a] : 0);
        evaluate(o, false);
        if (o->smoothed <= before - length * decrement / 4 + 1e-17L * fabs(before))
            return length > 0 ? decrement : 0;
    }
    return 0;
}

/* Where there is no l2, the gradients are scaled by s into the L1 ball, and convexity gives
 * phi*(s g) <= s phi*(g). At a free coordinate the mean must nearly vanish, and what is left of it
 * is charged at the size of the weight. */
static real dual_objective(const struct oracle *o)
{
    real scale = 1, penalty = 0;
    for (int j = 0; j < o->outputs * o->width; j++) {
        const real l1 = factor_of(o, j) * (real)o->penalty.l1;
        const real l2 = factor_of(o, j) * (real)o->penalty.l2;
        const real descent = is_bounded(o, j) ? -o->mean[j] : fabs(o->mean[j]);
        if (l2 > 0)
            penalty += descent > l1 ? (descent - l1) * (descent - l1) / (2 * l2) : 0;
        else if (l1 > 0)
            scale = fmin(scale, l1 / fmax(l1, descent));
        else if (j % o->width < o->sample->features || o->options->intercept)
            penalty += descent > 1e-9L ? HUGE_VALL : fabs(o->mean[j] * o->w[j]);
    }
    return -scale * o->conjugates - penalty;
}

static void choose_start(struct oracle *o, const struct fit *near)
{
    const int d = o->sample->features;
    for (int j = 0; j < o->outputs * o->width; j++) {
        const int k = j / o->width, column = j % o->width;
        if (near)
            o->w[j] = (real)(column < d ? near->w[k * d + column] : near->b[k]);
        else
            o->w[j] = is_bounded(o, j) ? 1e-3L : 0;
        if (column < d ? !near || o->w[j] != 0 : o->options->intercept)
            o->moving[o->size++] = j;
    }
}

/* Along a direction that changes no score, the weights can grow until their rounding matters. */
static real score_rounding(const struct oracle *o)
{
    const struct sample *s = o->sample;
    real sum = 0;
    for (int j = 0; j < o->outputs * o->width; j++)
        for (int64_t i = 0; j % o->width < s->features && i < s->rows; i++)
            sum += fabs(o->w[j] * (real)s->x[i * s->features + j % o->width]);
    return LDBL_EPSILON * sum / s->rows;
}

struct interval oracle_bounds(const struct sample *s, const sumopt_options *options,
                              sumopt_penalty penalty, const struct fit *near)
{
    struct oracle o = {s, options, penalty, .outputs = 1, .width = s->features + 1};
    for (int i = 0; i < s->rows; i++) {
        o.mass += s->weights ? (real)s->weights[i] : 1;
        if (classes_for(options->loss) > 2)
            o.outputs = (int)max64(o.outputs, (int64_t)s->y[i] + 1);
    }
    const int64_t all = (int64_t)o.outputs * o.width;
    o.moving = KEEP(int, all);
    o.w = KEEP(real, all);
    o.mean = KEEP(real, all);
    choose_start(&o, near);
    o.gradient = KEEP(real, o.size);
    o.hessian = KEEP(real, (int64_t)o.size * o.size);
    real *direction = KEEP(real, o.size), *start = KEEP(real, o.size);

    o.mu = 1;
    evaluate(&o, false);
    struct interval bounds = {0, (double)o.objective};
    o.mu = (near ? 1e-17L : 0.1L) * o.objective;
    for (int stage = 0; stage < (near ? 1 : 40) && o.objective > 0; stage++, o.mu /= 10) {
        real decrement = HUGE_VALL, last = HUGE_VALL;
        for (int step = 0; step < 200; step++) {
            evaluate(&o, true);
            /* Near the minimum, the steps go on until only rounding is left. */
            if (decrement < 1e-30L * o.objective || (last < 1e-3L * o.mu && decrement > last / 4))
                break;
            last = decrement;
            decrement = take_step(&o, direction, start);
        }
        bounds.high = fmin(bounds.high, (double)(o.objective + score_rounding(&o)));
        bounds.low = fmax(bounds.low, (double)dual_objective(&o));
        if (o.mu < 1e-14L * o.objective || bounds.high - bounds.low < 1e-12 * bounds.high)
            break;
    }
    return bounds;
}

double oracle_gap(const struct sample *s, const sumopt_options *options, const struct fit *fit)
{
    const sumopt_penalty penalty = {fit->report.l1, fit->report.l2};
    return objective_of(s, options, fit) - oracle_bounds(s, options, penalty, fit).low;
}
