/* phi(z) = log sum_k exp(z_k) - z_y.  With p = g + e_y,  phi*(g) = sum_k p_k log p_k. */
#include "losses/simplex.h"

#include "losses/blocks.h"

/* Fills p and returns log sum_k exp(z_k - base). */
static double softmax(int64_t classes, const double *z, double base, double *p)
{
    const int64_t top = argmax(z, classes);
    const double peak = z[top];
    double rest = 0;
    for (int64_t k = 0; k < classes; k++)
        p[k] = inline_exp(dmax(-600, z[k] - peak));
    for (int64_t k = 0; k < classes; k++)
        rest += k == top ? 0 : p[k];
    const double weight = 1 / (1 + rest);
    for (int64_t k = 0; k < classes; k++)
        p[k] *= weight;
    return peak - base + inline_log1p(rest);
}

static void probabilities(int64_t outputs, const double *z, double *p)
{
    softmax(outputs, z, 0, p);
}

static inline double value(const struct term *t, const double *z)
{
    return softmax(t->parameters->outputs, z, z[true_class(t)], t->scratch);
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    probabilities(t->parameters->outputs, z, g);
    subtract_true_class(t, g);
}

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

static inline double conjugate(const struct term *t, const double *g)
{
    double sum = 0;
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        sum += k == true_class(t) && g[k] > -1e-8 ? g[k] : x_log_x(probability_of(t, g, k));
    return sum;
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
    LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .hessian = hessian,
    .probabilities = probabilities,
};
