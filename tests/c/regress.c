#include "../panels.h"
#include "inference/student.h"
#include "oracle.h"
#include "support.h"

static const sumopt_loss LOSSES[] = {SUMOPT_LOSS_SQUARED, SUMOPT_LOSS_LOGISTIC,
                                     SUMOPT_LOSS_POISSON, SUMOPT_LOSS_GAMMA,
                                     SUMOPT_LOSS_TWEEDIE, SUMOPT_LOSS_NEGATIVE_BINOMIAL};

static sumopt_options options_for(sumopt_loss loss)
{
    sumopt_options options = sumopt_default_options();
    options.loss = loss;
    return options;
}

static sumopt_regression *regress(const sumopt_data *data, sumopt_options options,
                                  const sumopt_design *design)
{
    sumopt_regression *fit;
    sumopt_error error;
    cr_assert(!sumopt_regress(data, &options, design, &fit, &error), "%s", error.message);
    cr_assert_eq(fit->status, SUMOPT_STATUS_CONVERGED, "loss %d: status %d", options.loss,
                 fit->status);
    cr_assert(fit->gap >= 0 && fit->gap * fit->rows <= 1e-5 * fit->objective + 1e-20, "gap %g",
              fit->gap);
    return fit;
}

/* From the estimates and the effects alone: the objective, and that no column or level has a slope.
 */
static void assert_optimal(const struct panel_data *p, const sumopt_regression *fit,
                           sumopt_options options)
{
    double objective = 0, slopes[2] = {0}, *sums[PANEL_KEYS];
    for (int key = 0; key < PANEL_KEYS; key++)
        sums[key] = KEEP(double, p->keys[key].count);
    for (int64_t i = 0; i < p->data.rows; i++) {
        if (fit->row_fates[i])
            continue;
        double z = p->x[2 * i] * fit->estimates[0].coef + p->x[2 * i + 1] * fit->estimates[1].coef,
               g;
        for (int key = 0; key < PANEL_KEYS; key++)
            z += fit->effects[key][p->keys[key].levels[i]];
        objective += oracle_loss(
            &options, 1, options.loss == SUMOPT_LOSS_LOGISTIC ? 2 * p->y[i] - 1 : p->y[i], &z, &g);
        for (int key = 0; key < PANEL_KEYS; key++)
            sums[key][p->keys[key].levels[i]] += g;
        slopes[0] += g * p->x[2 * i];
        slopes[1] += g * p->x[2 * i + 1];
    }
    assert_near(objective / (double)fit->rows, fit->objective, 1e-10 * fit->objective);
    assert_near(fabs(slopes[0]) + fabs(slopes[1]), 0, 1e-6);
    for (int key = 0; key < PANEL_KEYS; key++)
        for (int64_t level = 0; level < p->keys[key].count; level++)
            assert_near(sums[key][level], 0, 1e-6);
}

Test(regress, absorbing_equals_dummy_columns)
{
    enum {
        WORKERS = 120,
        FIRMS = 6,
        ROWS = WORKERS * PANEL_YEARS,
        WIDTH = 2 + FIRMS + WORKERS + PANEL_YEARS
    };
    for (int l = 0; l < COUNT_OF(LOSSES); l++) {
        struct panel_data p = panel_new(WORKERS, FIRMS, 3, LOSSES[l]);
        double *x = KEEP(double, ROWS *WIDTH);
        for (int i = 0; i < ROWS; i++) {
            for (int key = 0, first = 0; key < PANEL_KEYS; first += (int)p.keys[key++].count)
                x[i * WIDTH + first + p.keys[key].levels[i]] = 1;
            copy_doubles(x + (i + 1) * WIDTH - 2, p.x + 2 * i, 2);
        }
        const struct sample s = sample_from(ROWS, WIDTH, x, p.y);
        sumopt_design design = panel_design(&p), plain = sumopt_default_design();
        design.cluster_count = 0;
        design.errors = plain.errors = l % 2 ? SUMOPT_ERRORS_CLASSICAL : SUMOPT_ERRORS_ROBUST;
        sumopt_regression *absorbed = regress(&p.data, options_for(LOSSES[l]), &design);
        assert_optimal(&p, absorbed, options_for(LOSSES[l]));
        for (int is_sparse = 0; is_sparse < 2; is_sparse++) {
            sumopt_regression *full =
                regress(is_sparse ? &s.sparse : &s.dense, options_for(LOSSES[l]), &plain);
            cr_assert_eq(full->rows, absorbed->rows);
            for (int j = 0; j < 2; j++) {
                const sumopt_estimate *a = &absorbed->estimates[j],
                                      *b = &full->estimates[WIDTH - 1 + j];
                assert_near(a->coef, b->coef, 1e-6 * b->se);
                assert_near(a->se, b->se, 1e-5 * b->se);
            }
            sumopt_regression_free(full);
        }
        sumopt_regression_free(absorbed);
        pool_clear(&p.pool);
    }
}

/* A ring is eliminated, a few hundred firms make a dense core, and thousands keep their diagonal.
 */
Test(regress, many_levels_are_proved_on_any_graph)
{
    const int shapes[][3] = {{20000, 5000, 2}, {9000, 300, 300}, {12000, 3000, 3000}};
    for (int shape = 0; shape < COUNT_OF(shapes); shape++)
        for (int l = 0; l < 3; l += 2) {
            struct panel_data p =
                panel_new(shapes[shape][0], shapes[shape][1], shapes[shape][2], LOSSES[l]);
            const sumopt_design design = panel_design(&p);
            sumopt_options options = options_for(LOSSES[l]);
            options.threads = 1 + (shape + l) % 3;
            sumopt_regression *fit = regress(&p.data, options, &design);
            assert_optimal(&p, fit, options);
            sumopt_regression_free(fit);
            pool_clear(&p.pool);
        }
}

/* b = a + 2^-30 c exactly, so the fit on a and b is the fit on a and c in another basis. */
Test(regress, nearly_dependent_columns_keep_their_digits)
{
    enum { ROWS = 400 };
    uint64_t random = 1;
    double near[ROWS][3], far[ROWS][3], y[ROWS];
    for (int i = 0; i < ROWS; i++) {
        const double a = round(1000 * gaussian(&random)) / 1024,
                     c = round(1000 * gaussian(&random)) / 1024;
        memcpy(near[i], (double[]){a, a + 0x1p-30 * c, 3 * a - 1}, sizeof *near);
        memcpy(far[i], (double[]){a, c, 3 * a - 1}, sizeof *far);
        y[i] = floor(exp(a / 2 - c / 2 + gaussian(&random) / 2));
    }
    const struct sample hard = sample_from(ROWS, 3, *near, y), easy = sample_from(ROWS, 3, *far, y);
    for (int l = 0; l < 3; l += 2) {
        sumopt_regression *a = regress(&hard.dense, options_for(LOSSES[l]), NULL);
        sumopt_regression *b = regress(&easy.dense, options_for(LOSSES[l]), NULL);
        assert_near(a->estimates[2].coef * 0x1p-30, b->estimates[2].coef,
                    1e-4 * b->estimates[2].se);
        assert_near(a->estimates[2].se * 0x1p-30, b->estimates[2].se, 1e-5 * b->estimates[2].se);
        cr_assert(a->estimates[3].fate == SUMOPT_FATE_DEPENDENT && isnan(a->estimates[3].coef) &&
                  a->weights[3] == 0);
        sumopt_regression_free(a);
        sumopt_regression_free(b);
    }
}

/* Neither column separates alone, but their difference is 0 except on some counts of 0. */
Test(regress, a_separating_combination_is_found)
{
    enum { ROWS = 200, SEPARATED = 5 };
    uint64_t random = 1;
    double x[ROWS][3], y[ROWS];
    for (int i = 0; i < ROWS; i++) {
        x[i][0] = gaussian(&random);
        x[i][1] = gaussian(&random);
        x[i][2] = x[i][1] + (i < SEPARATED ? 1 + i : 0);
        y[i] = i < SEPARATED ? 0 : floor(exp(x[i][0] + gaussian(&random)));
    }
    const struct sample all = sample_from(ROWS, 3, *x, y);
    const struct sample rest = sample_from(ROWS - SEPARATED, 3, x[SEPARATED], y + SEPARATED);
    sumopt_regression *a = regress(&all.dense, options_for(SUMOPT_LOSS_POISSON), NULL);
    sumopt_regression *b = regress(&rest.dense, options_for(SUMOPT_LOSS_POISSON), NULL);
    for (int i = 0; i < ROWS; i++)
        cr_assert_eq(a->row_fates[i], i < SEPARATED ? SUMOPT_FATE_SEPARATED : SUMOPT_FATE_USED);
    cr_assert(a->estimates[2].fate == SUMOPT_FATE_SEPARATED &&
              a->estimates[3].fate == SUMOPT_FATE_SEPARATED);
    assert_near(a->estimates[1].coef, b->estimates[1].coef, 1e-9);
    sumopt_regression_free(a);
    sumopt_regression_free(b);
}

/* With one and two degrees of freedom the tails have closed forms. */
Test(regress, students_tails)
{
    for (double t = 1e-3; t < 1e6; t *= 3) { /* NOLINT(cert-flp30-c) */
        const double one = 2 * atan(1 / t) / M_PI, root = sqrt(2 + t * t),
                     two = 2 / (root * (root + t));
        assert_near(student_tails(-t, 1), one, 1e-12 * one);
        assert_near(student_tails(t, 2), two, 1e-12 * two);
        assert_near(student_quantile(two, 2), t, 1e-9 * t);
    }
    assert_near(student_quantile(0.05, HUGE_VAL), 1.959963984540054, 1e-12);
    assert_near(student_quantile(0.05, 1e7), 1.959963984540054, 1e-6);
}

static int interrupt_now(void *context)
{
    return 1;
}

Test(regress, an_interrupt_leaves_no_estimates)
{
    struct panel_data p = panel_new(200, 10, 3, SUMOPT_LOSS_POISSON);
    const sumopt_design design = panel_design(&p);
    sumopt_options options = options_for(SUMOPT_LOSS_POISSON);
    options.max_seconds = 1e-9;
    options.interrupt = interrupt_now;
    sumopt_regression *fit;
    cr_assert(!sumopt_regress(&p.data, &options, &design, &fit, NULL));
    cr_assert(!is_solved(fit->status) && isnan(fit->estimates[0].coef) && isnan(fit->gap));
    sumopt_regression_free(fit);
    pool_clear(&p.pool);
}

static void assert_refused(const struct panel_data *p, sumopt_options options, sumopt_design design,
                           const char *cause)
{
    sumopt_regression *fit;
    sumopt_error error;
    cr_assert(sumopt_regress(&p->data, &options, &design, &fit, &error) && !fit, "%s", cause);
    assert_mentions(error.message, cause);
}

Test(regress, bad_input_is_named)
{
    struct panel_data p = panel_new(50, 5, 3, SUMOPT_LOSS_POISSON);
    sumopt_design design = panel_design(&p);
    sumopt_options options = options_for(SUMOPT_LOSS_POISSON);
    assert_refused(&p, options_for(SUMOPT_LOSS_HINGE), design, "need the loss");
    assert_refused(&p, options_for(SUMOPT_LOSS_LOGISTIC), design, "two classes");
    assert_refused(&p, options_for(SUMOPT_LOSS_GAMMA), design, "above 0");
    assert_refused(&p, tight(SUMOPT_LOSS_POISSON, 0, 1, true, 1e-4), design, "no penalty");
    design.errors = SUMOPT_ERRORS_ROBUST;
    assert_refused(&p, options, design, "robust without");
    p.keys[0].count--;
    assert_refused(&p, options, panel_design(&p), "'firm' is out of range");
    p.keys[0].count++;
    p.x[7] = NAN;
    assert_refused(&p, options, panel_design(&p), "row 3, feature 1");
    p.x[7] = 0;
    zero_doubles(p.y, p.data.rows);
    assert_refused(&p, options, sumopt_default_design(), "separated");
    pool_clear(&p.pool);
}
