/* phi(z) = log sum_k exp(z_k) - z_y.  With p = g + e_y,  phi*(g) = sum_k p_k log p_k. */
#include "kernels/elementary.h"
#include "losses/simplex.h"

/* Of a row's scores: the largest, and the sum of the others' exponentials, relative to that. */
struct peak {
    double top, rest;
};

/* Fills p with the exponentials of `count` rows, each relative to its top. One long loop takes all
 * of them, since a row may be shorter than a vector. */
ALWAYS_INLINE void exponentiate(int64_t classes, int64_t count, const double *z, double *p,
                                struct peak *peaks)
{
    for (int64_t i = 0, at = 0; i < count; i++, at += classes) {
        double top = z[at];
        for (int64_t k = 1; k < classes; k++)
            top = dmax(top, z[at + k]);
        for (int64_t k = 0; k < classes; k++)
            p[at + k] = z[at + k] - top;
        peaks[i].top = top;
    }
#pragma omp simd
    for (int64_t at = 0; at < count * classes; at++)
        p[at] = inline_exp(dmax(-600, p[at]));
    for (int64_t i = 0; i < count; i++, p += classes) {
        double rest = 0, ties = -1;
#pragma omp simd reduction(+ : rest, ties)
        for (int64_t k = 0; k < classes; k++) {
            const double one = p[k] >= 1;
            ties += one;
            rest += p[k] - one;
        }
        peaks[i].rest = rest + ties;
    }
}

/* log sum_k exp(z_k - base) */
ALWAYS_INLINE double log_sum(struct peak peak, double base)
{
    return peak.top - base + inline_log1p(peak.rest);
}

ALWAYS_INLINE void normalize(int64_t classes, struct peak peak, double *p)
{
    const double weight = 1 / (1 + peak.rest);
    for (int64_t k = 0; k < classes; k++)
        p[k] *= weight;
}

/* Fills p and returns log_sum. */
static double softmax(int64_t classes, const double *z, double base, double *p)
{
    struct peak peak;
    exponentiate(classes, 1, z, p, &peak);
    normalize(classes, peak, p);
    return log_sum(peak, base);
}

static void probabilities(int64_t outputs, const double *z, double *p)
{
    softmax(outputs, z, 0, p);
}

static double value(const struct term *t, const double *z)
{
    return softmax(t->parameters->outputs, z, z[true_class(t)], t->scratch);
}

static void gradient(const struct term *t, const double *z, double *g)
{
    probabilities(t->parameters->outputs, z, g);
    subtract_true_class(t, g);
}

/* ---- Blocks of rows ---- */

enum { CHUNK = 1024 }; /* scores, on the stack. A longer row has the scratch. */

static struct term term_at(const struct terms *block, int64_t i)
{
    return (struct term){block->parameters, block->scratch, block->targets[i]};
}

static void values(const struct terms *block, const double *z, double *out)
{
    const int64_t classes = block->parameters->outputs, rows = max64(1, CHUNK / classes);
    double chunk[CHUNK], bases[MAX_BLOCK];
    struct peak peaks[MAX_BLOCK];
    for (int64_t i = 0; i < block->count; i += rows)
        exponentiate(classes, min64(rows, block->count - i), z + i * classes,
                     classes > CHUNK ? block->scratch : chunk, peaks + i);
    for (int64_t i = 0; i < block->count; i++)
        bases[i] = z[i * classes + (int64_t)block->targets[i]];
#pragma omp simd
    for (int i = 0; i < block->count; i++)
        out[i] = log_sum(peaks[i], bases[i]);
}

static void gradients(const struct terms *block, const double *z, double *g)
{
    const int64_t classes = block->parameters->outputs;
    struct peak peaks[MAX_BLOCK];
    exponentiate(classes, block->count, z, g, peaks);
    for (int64_t i = 0; i < block->count; i++, g += classes) {
        const struct term term = term_at(block, i);
        normalize(classes, peaks[i], g);
        subtract_true_class(&term, g);
    }
}

/* The true class's probability may round to 1, where its term is still about its g. */
static void conjugates(const struct terms *block, const double *g, double *out)
{
    const int64_t classes = block->parameters->outputs, rows = max64(1, CHUNK / classes);
    double chunk[CHUNK], *terms = classes > CHUNK ? block->scratch : chunk;
    for (int64_t first = 0; first < block->count; first += rows, g += rows * classes) {
        const int64_t count = min64(rows, block->count - first);
        copy_doubles(terms, g, count * classes);
        for (int64_t i = 0; i < count; i++)
            terms[i * classes + (int64_t)block->targets[first + i]] += 1;
#pragma omp simd
        for (int64_t at = 0; at < count * classes; at++)
            terms[at] = x_log_x(terms[at]);
        for (int64_t i = 0, at = 0; i < count; i++, at += classes) {
            const struct term term = term_at(block, first + i);
            const int64_t own = at + true_class(&term);
            double sum = 0;
            terms[own] = g[own] > -1e-8 ? g[own] : terms[own];
#pragma omp simd reduction(+ : sum)
            for (int64_t k = 0; k < classes; k++)
                sum += terms[at + k];
            out[first + i] = is_in_domain(&term, g + at) ? sum : HUGE_VAL;
        }
    }
}

static void clip_to_domain(const struct terms *block, double *g)
{
    for (int64_t i = 0; i < block->count; i++) {
        const struct term term = term_at(block, i);
        clip(&term, g + i * block->parameters->outputs);
    }
}

/* ---- The prox and the Hessian ---- */

/* Solves (I + q (diag(p) - p p')) move = residual in place, and returns p.move. */
static double newton_move(int64_t classes, const double *p, double q, double *move)
{
    double along = 0, mass = 0;
    for (int64_t k = 0; k < classes; k++) {
        const double weight = p[k] / (1 + q * p[k]);
        along += weight * move[k];
        mass += weight;
    }
    along /= mass;
    for (int64_t k = 0; k < classes; k++)
        move[k] = (move[k] + q * p[k] * along) / (1 + q * p[k]);
    return along;
}

/* Damped Newton on  q lse(x) + |x - z - q p_old|^2 / 2.  The last step is taken on the linearized
 * softmax, which saves its exponentials and stays in the simplex because the step is short. */
static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const int64_t classes = t->parameters->outputs;
    double *x = t->scratch, *move = x + classes, *p = g;
    copy_doubles(x, z, classes);
    double lse = softmax(classes, x, 0, p);
    for (int iteration = 0; iteration < 100; iteration++) {
        for (int64_t k = 0; k < classes; k++)
            move[k] = z[k] - x[k] + q * (probability_of(t, old, k) - p[k]);
        const double along = newton_move(classes, p, q, move);
        double reach = 0, slope = 0, length = 0;
        for (int64_t k = 0; k < classes; k++) {
            reach = dmax(reach, fabs(move[k] - along));
            slope += move[k] * (x[k] - z[k] - q * probability_of(t, old, k));
            length += square(move[k]);
        }
        if (!(reach > 0.5)) {
            for (int64_t k = 0; k < classes; k++)
                p[k] *= 1 + move[k] - along;
            break;
        }
        const double before = lse;
        for (double taken = 0, stride = 1; taken != stride;) {
            for (int64_t k = 0; k < classes; k++)
                x[k] += (stride - taken) * move[k];
            taken = stride;
            lse = softmax(classes, x, 0, p);
            const double rise = q * (lse - before) + taken * (slope + taken * length / 2);
            if (rise > 0 && taken * reach > 0.5)
                stride /= 2;
        }
    }
    subtract_true_class(t, g);
}

/* Relative to the true class, whose probability may round to 1, v does not cancel. */
static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    const double base = v[true_class(t)];
    double along = 0;
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        along += probability_of(t, g, k) * (v[k] - base);
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        out[k] = probability_of(t, g, k) * (v[k] - base - along);
}

const struct loss ISA_NAME(loss_multinomial) = {
    .name = "multinomial",
    .classifies = true,
    .has_output_per_class = true,
    .smoothness = 0.5,
    .value = value,
    .gradient = gradient,
    .values = values,
    .gradients = gradients,
    .conjugates = conjugates,
    .clip_to_domain = clip_to_domain,
    .dual_prox = dual_prox,
    .hessian = hessian,
    .probabilities = probabilities,
};
