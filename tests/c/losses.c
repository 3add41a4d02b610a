/* Each loss of the registry, on each instruction set, against its formula and convex duality. */
#include "model/model.h"
#include "oracle.h"

enum { CLASSES = 4, DRAWS = 300 };

struct point {
    const struct loss *loss;
    sumopt_options options;
    struct loss_parameters parameters;
    double scratch[LOSS_SCRATCH_VECTORS * CLASSES];
    struct term term;
    struct terms block;
    int outputs;
    uint64_t random;
    double z[CLASSES], g[CLASSES];
};

static void draw_scores(struct point *p, double *z)
{
    /* The checks are of absolute errors, which an exponential would magnify. */
    const double spread =
        pow(10, (p->loss->has_log_link ? 1.5 : 2.3) * random_unit(&p->random) - 1.5);
    for (int k = 0; k < p->outputs; k++)
        z[k] = spread * gaussian(&p->random);
}

static void at_random_points(void (*check)(struct point *p))
{
    EACH_LOSS (number)
        for (sumopt_isa isa = SUMOPT_ISA_PORTABLE; isa <= isa_choose(SUMOPT_ISA_AUTO); isa++) {
            struct point p = {loss_for_isa((int)number, isa), tight(number, 0, 0, false, 0)};
            p.options.power = 1.3;
            p.options.quantile = 0.8;
            p.options.delta = 0.7;
            const double parameter = loss_parameter(&p.options, number);
            p.outputs = p.loss->has_output_per_class ? CLASSES : 1;
            p.parameters =
                (struct loss_parameters){p.outputs, parameter > 0 ? parameter : p.options.epsilon};
            p.term = (struct term){&p.parameters, p.scratch};
            p.block = (struct terms){&p.parameters, p.scratch, &p.term.target, 1};
            for (int draw = 0; draw < DRAWS; draw++) {
                p.term.target = p.outputs > 1        ? draw % CLASSES
                                : p.loss->classifies ? 2 * (draw % 2) - 1
                                                     : gaussian(&p.random);
                if (p.loss->has_log_link)
                    p.term.target =
                        draw % 4 || p.loss->needs_positive_targets ? exp(p.term.target) : 0;
                draw_scores(&p, p.z);
                p.loss->gradient(&p.term, p.z, p.g);
                check(&p);
            }
        }
}

static double formula(const struct point *p, const double *z)
{
    return oracle_loss(&p->options, p->outputs, p->term.target, z, (double[CLASSES]){0});
}

static double conjugate(const struct point *p, const double *g)
{
    double value;
    p->loss->conjugates(&p->block, g, &value);
    return value;
}

/* phi(z) + phi*(g) - g.z */
static double fenchel_young(const struct point *p, const double *z, const double *g)
{
    double gap = formula(p, z) + conjugate(p, g);
    for (int k = 0; k < p->outputs; k++)
        gap -= g[k] * z[k];
    return gap;
}

static void check_value(struct point *p)
{
    const double expected = formula(p, p->z);
    double in_block, g[CLASSES];
    p->loss->values(&p->block, p->z, &in_block);
    p->loss->gradients(&p->block, p->z, g);
    cr_assert_geq(in_block, 0);
    assert_near(in_block, expected, 1e-13 * expected + 1e-16);
    assert_near(p->loss->value(&p->term, p->z), expected, 1e-13 * expected + 1e-16);
    cr_assert_lt(distance(g, p->g, p->outputs), 1e-15);
}

Test(losses, values_follow_the_formulas)
{
    at_random_points(check_value);
}

/* Equality at z and inequality elsewhere make g a subgradient, and phi*(g) the supremum. */
static void check_duality(struct point *p)
{
    cr_assert_lt(fabs(fenchel_young(p, p->z, p->g)), 1e-12, "%s", p->loss->name);
    for (int trial = 0; trial < 20; trial++) {
        double other[CLASSES];
        draw_scores(p, other);
        for (int k = 0; trial % 2 && k < p->outputs; k++)
            other[k] = p->z[k] + 1e-3 * other[k];
        cr_assert_gt(fenchel_young(p, other, p->g), -1e-12, "%s", p->loss->name);
    }
}

Test(losses, gradients_and_conjugates_meet_fenchel_young)
{
    at_random_points(check_duality);
}

/* Wherever the conjugate claims to be finite, it must bound g.z - phi(z) for every z. */
static void check_domain(struct point *p)
{
    double g[CLASSES] = {0}, far[CLASSES] = {0};
    for (int k = 0; k < p->outputs; k++)
        g[k] = p->outputs > 1 && random_unit(&p->random) < 0.8 ? 1.5 * p->g[k]
                                                               : 2 * gaussian(&p->random);
    for (int trial = 0; trial < 50; trial++) {
        for (int k = 0; k < p->outputs; k++)
            far[k] = 1e4 * gaussian(&p->random);
        cr_assert_gt(fenchel_young(p, far, g), -1e-7, "%s at %g", p->loss->name, g[0]);
    }
    double given[CLASSES];
    memcpy(given, g, sizeof g);
    p->loss->clip_to_domain(&p->block, g);
    bool has_moved = false;
    for (int k = 0; k < p->outputs; k++)
        has_moved |= g[k] != given[k];
    cr_assert(isfinite(conjugate(p, g)) && has_moved == !isfinite(conjugate(p, given)));
    g[0] = (double)NAN;
    cr_assert_not(conjugate(p, g) < HUGE_VAL);
}

Test(losses, conjugates_are_infinite_outside_their_domains)
{
    at_random_points(check_domain);
}

/* The equation holds if g and z - q (g - old) have no Fenchel-Young gap. Those with exponentials
 * may take a Newton step for it, which must still close nearly all of the old entry's gap. */
static void check_dual_prox(struct point *p)
{
    const double q = pow(10, 6 * random_unit(&p->random) - 3);
    double old[CLASSES], g[CLASSES], z[CLASSES];
    draw_scores(p, z);
    p->loss->gradient(&p->term, z, old);
    p->loss->dual_prox(&p->term, p->z, q, old, g);
    for (int k = 0; k < p->outputs; k++)
        z[k] = p->z[k] - q * (g[k] - old[k]);
    const double allowed = p->loss->probabilities  ? 0.1 * fenchel_young(p, p->z, old)
                           : p->loss->has_log_link ? 1e-4 * fenchel_young(p, p->z, old)
                                                   : 0;
    cr_assert_leq(fenchel_young(p, z, g), allowed + 1e-10, "%s with q = %g", p->loss->name, q);

    p->loss->dual_prox(&p->term, p->z, q, p->g, g);
    cr_assert_lt(distance(g, p->g, p->outputs), 1e-10, "the gradient is its fixed point");
}

Test(losses, the_dual_prox_solves_its_equation)
{
    at_random_points(check_dual_prox);
}

static void check_hessian(struct point *p)
{
    cr_assert_eq(p->loss->hessian != NULL, p->loss->smoothness > 0 || p->loss->has_log_link);
    if (!p->loss->hessian)
        return;
    const double step = 1e-7;
    double v[CLASSES], z[CLASSES], g[CLASSES], image[CLASSES], along = 0, length = 0;
    for (int k = 0; k < p->outputs; k++) {
        v[k] = gaussian(&p->random);
        z[k] = p->z[k] + step * v[k];
    }
    p->loss->gradient(&p->term, z, g);
    p->loss->hessian(&p->term, p->g, v, image);
    for (int k = 0; k < p->outputs; k++) {
        assert_near(image[k], (g[k] - p->g[k]) / step, 1e-5);
        along += image[k] * v[k];
        length += square(v[k]);
    }
    cr_assert(p->loss->has_log_link || along <= p->loss->smoothness * length * (1 + 1e-12));
    if (p->outputs == 1) {
        double curvature;
        p->loss->curvatures(&p->block, p->z, p->g, &curvature);
        assert_near(curvature * v[0], image[0], 1e-12);
    }
}

Test(losses, hessians_are_derivatives_within_the_smoothness)
{
    at_random_points(check_hessian);
}

Test(losses, the_logistic_prox_ends_where_its_slope_rounds_to_zero, .timeout = 60)
{
    const struct loss *logistic = loss_find(SUMOPT_LOSS_LOGISTIC);
    for (int margin = -50; margin <= 50; margin += 5) {
        double g;
        logistic->dual_prox(&(struct term){.target = 1}, &(double){margin}, 1e30, &(double){-1},
                            &g);
        assert_near(g, -1, 1e-15);
    }
}

Test(losses, a_log_link_does_not_overflow_into_a_wrong_answer)
{
    const struct loss_parameters parameters = {1, 1.5};
    EACH_LOSS (number)
        for (int power = 1; loss_find((int)number)->has_log_link && power < 300;
             power += 1 + power / 4)
            for (int sign = -1; sign <= 1; sign += 2) {
                const struct loss *loss = loss_find((int)number);
                sumopt_options options = tight(number, 0, 0, false, 0);
                options.theta = parameters.constant;
                const struct term term = {&parameters, .target = 3};
                const double z = sign * pow(10, power);
                double g, prox, expected_g;
                const double expected = oracle_loss(&options, 1, 3, &z, &expected_g);
                const double value = loss->value(&term, &z);
                cr_assert(isfinite(expected) ? fabs(value / expected - 1) < 1e-12
                                             : value == HUGE_VAL,
                          "%s at %g: %g", loss->name, z, value);
                loss->gradient(&term, &z, &g);
                loss->dual_prox(&term, &z, 1, &(double){0}, &prox);
                cr_assert(isfinite(g) && g * sign > 0 && prox * sign > 0, "%s at %g", loss->name,
                          z);
            }
}
