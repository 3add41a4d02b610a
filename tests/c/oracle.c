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
    case SUMOPT_LOSS_POISSON:
        return smooth(*z, (y > 0 ? y * (log(y) - *z) - y : 0) + exp(*z), exp(*z) - y, exp(*z));
    case SUMOPT_LOSS_GAMMA:
        return smooth(*z, *z - log(y) + y * exp(-*z) - 1, 1 - y * exp(-*z), y * exp(-*z));
    case SUMOPT_LOSS_TWEEDIE: {
        const real p = (real)o->power, up = exp((2 - p) * *z),
                   down = y > 0 ? y * exp((1 - p) * *z) : 0;
        return smooth(*z, pow(y, 2 - p) / (1 - p) / (2 - p) - down / (1 - p) + up / (2 - p),
                      up - down, (2 - p) * up - (1 - p) * down);
    }
    case SUMOPT_LOSS_NEGATIVE_BINOMIAL: {
        const real theta = (real)o->theta, share = 1 / (1 + theta * exp(-*z));
        return smooth(*z,
                      (y + theta) * (fmax(*z, log(theta)) + log1p(exp(-fabs(*z - log(theta)))) -
                                     log(y + theta)) +
                          (y > 0 ? y * (log(y) - *z) : 0),
                      (y + theta) * share - y, (y + theta) * share * (1 - share));
    }
    case SUMOPT_LOSS_HUBER: {
        /* Beyond delta, a curvature that fades with mu keeps the steps finite. */
        const real r = *z - y, delta = (real)o->delta;
        return fabs(r) < delta ? smooth(*z, r * r / 2, r, 1)
                               : smooth(*z, delta * (fabs(r) - delta / 2), copysign(delta, r),
                                        fmin(1, mu / delta) * delta / fabs(r));
    }
    case SUMOPT_LOSS_QUANTILE: {
        const real q = (real)o->quantile;
        return smooth_maximum(&(struct pieces){2, {q * y, (q - 1) * y}, {{-q}, {1 - q}}}, 1, z, mu);
    }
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

static struct interval bounds_of(const struct oracle *o, int coordinate)
{
    const sumopt_options *given = o->options;
    const int column = coordinate % o->width;
    if (column == o->sample->features)
        return (struct interval){-HUGE_VAL, HUGE_VAL};
    const double low = fmax(given->lower, given->nonnegative ? 0 : -HUGE_VAL);
    return (struct interval){given->lower_bounds ? fmax(low, given->lower_bounds[column]) : low,
                             given->upper_bounds ? fmin(given->upper, given->upper_bounds[column])
                                                 : given->upper};
}

static bool is_grouped(const struct oracle *o, int coordinate)
{
    return o->options->groups && o->penalty.l1 > 0 && coordinate % o->width < o->sample->features;
}

static bool share_group(const struct oracle *o, int j, int other)
{
    return is_grouped(o, other) && j / o->width == other / o->width &&
           o->options->groups[j % o->width] == o->options->groups[other % o->width];
}

static real group_size(const struct oracle *o, int j)
{
    real size = 0;
    for (int other = 0; other < o->outputs * o->width; other++)
        size += share_group(o, j, other);
    return size;
}

/* The factor on a weight within its group's norm. */
static real group_factor(const struct oracle *o, int j)
{
    return (real)o->penalty.l1 * sqrt(group_size(o, j)) * factor_of(o, j);
}

/* A norm |u| is smoothed to  min_t  t - mu log(t^2 - |u|^2).  This adds one member's share. */
static void add_group(struct oracle *o, int a, bool with_derivatives)
{
    const int j = o->moving[a];
    real squares = 0;
    for (int other = 0; other < o->outputs * o->width; other++)
        if (share_group(o, j, other))
            squares += pow(group_factor(o, other) * o->w[other], 2);
    const real root = sqrt(squares + o->mu * o->mu), t = o->mu + root;
    const real own = pow(group_factor(o, j), 2) / t;
    o->objective += sqrt(squares) / group_size(o, j);
    o->smoothed += (t - o->mu * log(t / o->mu)) / group_size(o, j);
    if (!with_derivatives)
        return;
    o->gradient[a] += own * o->w[j];
    o->hessian[a * o->size + a] += own;
    for (int b = 0; b <= a; b++)
        if (share_group(o, j, o->moving[b]))
            o->hessian[a * o->size + b] -= own * o->w[j] * pow(group_factor(o, o->moving[b]), 2) *
                                           o->w[o->moving[b]] / t / root;
}

static void add_row(struct oracle *o, int64_t row, bool with_derivatives)
{
    const struct sample *s = o->sample;
    const real weight = (s->weights ? (real)s->weights[row] : 1) / o->mass;
    if (weight == 0)
        return;
    const real offset = s->offsets ? (real)s->offsets[row] : 0;
    real z[MAX_OUTPUTS] = {offset};
    for (int a = 0; a < o->size; a++)
        z[o->moving[a] / o->width] += entry(o, row, o->moving[a]) * o->w[o->moving[a]];
    const real y = classes_for(o->options->loss) == 2 ? 2 * (s->y[row] > 0) - 1 : (real)s->y[row];
    const struct local f = loss_at(o->options, o->outputs, y, z, o->mu);
    o->objective += weight * f.value;
    o->smoothed += weight * f.smoothed;
    o->conjugates += weight * (f.conjugate - offset * f.gradient[0]);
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
    const struct interval bounds = bounds_of(o, coordinate);
    struct local f = {0};
    if (l1 > 0 && !is_grouped(o, coordinate))
        f = smooth_maximum(&(struct pieces){2, {0, 0}, {{l1}, {-l1}}}, 1, &w, mu);
    for (int side = -1; side <= 1; side += 2) {
        const real room = side * ((real)(side < 0 ? bounds.low : bounds.high) - w);
        if (isinf(room))
            continue;
        f.smoothed -= mu * log(room);
        f.gradient[0] += side * mu / room;
        f.hessian[0][0] += mu / room / room;
    }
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
        if (is_grouped(o, o->moving[a]))
            add_group(o, a, with_derivatives);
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
    const int all = o->outputs * o->width;
    real scale = 1, penalty = 0, *pulls = KEEP(real, all);
    for (int j = 0; j < all; j++) {
        const struct interval bounds = bounds_of(o, j);
        pulls[j] = isinf(o->mean[j] > 0 ? bounds.low : bounds.high) ? fabs(o->mean[j]) : 0;
    }
    real *norms = KEEP(real, all); /* a group's dual norm; its factors must be alike under l2 */
    for (int j = 0; j < all; j++) {
        const real l1 = factor_of(o, j) * (real)o->penalty.l1;
        for (int other = 0; is_grouped(o, j) && l1 > 0 && other < all; other++)
            if (share_group(o, j, other) && factor_of(o, other) > 0)
                norms[j] = hypot(norms[j], pulls[other] / group_factor(o, other));
        if (l1 > 0 && o->penalty.l2 == 0)
            scale = fmin(scale, 1 / fmax(1, is_grouped(o, j) ? norms[j] : pulls[j] / l1));
    }
    for (int j = 0; j < all; j++) {
        const real l1 = factor_of(o, j) * (real)o->penalty.l1;
        const real l2 = factor_of(o, j) * (real)o->penalty.l2, u = -scale * o->mean[j];
        const struct interval bounds = bounds_of(o, j);
        const real excess = copysign(fmax(0, fabs(u) - l1), u);
        const real best = l2 > 0                        ? excess / l2
                          : pulls[j] > 0 || excess == 0 ? 0
                                                        : excess * HUGE_VALL;
        const real x = fmin((real)bounds.high, fmax((real)bounds.low, best));
        if (is_grouped(o, j) && l1 > 0)
            penalty += l2 > 0 ? pow(pulls[j] * (1 - 1 / fmax(1, norms[j])), 2) / (2 * l2) : 0;
        else if (j % o->width < o->sample->features)
            penalty += u * x - l1 * fabs(x) - l2 / 2 * x * x;
        if (l1 + l2 == 0 && (j % o->width < o->sample->features || o->options->intercept))
            penalty += pulls[j] > 1e-9L ? HUGE_VALL : fabs(pulls[j] * o->w[j]);
    }
    return -scale * o->conjugates - penalty;
}

/* A start within the bounds, and as close to 0 as the column's size asks. */
static real inside(const struct oracle *o, int coordinate)
{
    const struct interval bounds = bounds_of(o, coordinate);
    double largest = 1;
    for (int64_t row = 0; row < o->sample->rows; row++)
        largest = fmax(largest, (double)fabs(entry(o, row, coordinate)));
    const double margin = fmin(1e-3 / largest, (bounds.high - bounds.low) / 2);
    return (real)clamp(0, bounds.low + margin, bounds.high - margin);
}

static void choose_start(struct oracle *o, const struct fit *near)
{
    const int d = o->sample->features;
    for (int j = 0; j < o->outputs * o->width; j++) {
        const int k = j / o->width, column = j % o->width;
        if (near)
            o->w[j] = (real)(column < d ? near->w[k * d + column] : near->b[k]);
        else
            o->w[j] = inside(o, j);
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
