/* Newton's method: its directions, and the problems that are degenerate for it. */
#include "oracle.h"

static sumopt_options newton(sumopt_loss loss, double l1, double l2, double tol)
{
    sumopt_options options = tight(loss, l1, l2, true, tol);
    options.method = SUMOPT_METHOD_NEWTON;
    return options;
}

static void assert_optimal(const struct sample *s, sumopt_options o)
{
    const sumopt_report r = solve(s, &s->dense, o).report;
    const struct interval optimum = oracle_bounds(s, &o, (sumopt_penalty){o.l1, o.l2}, NULL);
    cr_assert_geq(r.objective, optimum.low * (1 - 1e-12));
    cr_assert_leq(r.objective, optimum.high * (1 + 1.01 * o.tol));
}

Test(newton, crammer_singer_takes_groups)
{
    for (int classes = 2; classes <= 4; classes++) {
        struct sample s = sample_new(120, 4, 1, classes, (uint64_t)classes);
        for (int64_t i = 0; i < s.rows; i++)
            s.x[i * s.features + 3] *= 100;
        sample_refresh(&s);
        sumopt_options o = tight(SUMOPT_LOSS_CRAMMER_SINGER, 0.01, 1e-4, true, 1e-6);
        const double plain = solve(&s, &s.dense, o).report.objective;
        o.groups = (int32_t[]){0, 1, 2, 3}; /* which is the plain lasso */
        assert_near(solve(&s, &s.dense, o).report.objective, plain, o.tol * plain);
        o.groups = (int32_t[]){0, 0, 1, 1};
        assert_optimal(&s, o);
    }
}

/* With two classes it is the hinge. Nothing holds the common part of the classes' weights. */
Test(newton, crammer_singer_without_a_penalty_has_the_hinges_optimum)
{
    struct sample s = sample_new(20000, 3, 1, 2, 1);
    uint64_t random = 1;
    for (int64_t i = 0; i < s.rows; i++)
        s.y[i] = s.x[3 * i] - s.x[3 * i + 1] + s.x[3 * i + 2] / 2 + 0.02 * gaussian(&random) > 0;
    for (int intercept = 0; intercept < 2; intercept++) {
        const struct fit hinge =
            solve(&s, &s.dense, tight(SUMOPT_LOSS_HINGE, 0, 0, intercept, 1e-5));
        const struct fit fit =
            solve(&s, &s.dense, tight(SUMOPT_LOSS_CRAMMER_SINGER, 0, 0, intercept, 1e-5));
        assert_near(fit.report.objective, hinge.report.objective, 1e-5 * hinge.report.objective);
        cr_assert_lt(distance(fit.w, (double[6]){0}, 6), 2 * distance(hinge.w, (double[3]){0}, 3));
    }
}

/* Conjugate gradients take no L1 term, so the direction must change with the penalty. */
Test(newton, a_path_may_gain_and_lose_its_l1_term)
{
    const struct sample s = sample_new(200, 2100, 0.02, 2, 3);
    const sumopt_penalty penalties[] = {{0, 1e-2}, {1e-3, 1e-2}, {0, 1e-3}};
    const sumopt_options o = newton(SUMOPT_LOSS_LOGISTIC, 0, 0, 1e-8);
    sumopt_model *models[3];
    sumopt_report reports[3] = {sumopt_default_report(), sumopt_default_report(),
                                sumopt_default_report()};
    cr_assert_eq(sumopt_path(&s.sparse, &o, 3, penalties, models, reports, NULL), SUMOPT_OK);
    for (int k = 0; k < 3; k++) {
        const sumopt_options alone = tight(o.loss, penalties[k].l1, penalties[k].l2, true, o.tol);
        const sumopt_report r = fit_of(models[k], reports[k]).report;
        cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED);
        assert_near(r.objective, solve(&s, &s.sparse, alone).report.objective, o.tol * r.objective);
    }
}

Test(newton, a_warm_start_loses_its_weights_on_empty_columns)
{
    struct sample s = sample_new(200, 2100, 0.02, 2, 4);
    sumopt_options o = newton(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, 1e-8);
    o.warm_start = solve(&s, &s.dense, o).model;
    for (int64_t i = 0; i < s.rows; i++)
        zero_doubles(s.x + i * s.features, 50);
    sample_refresh(&s);
    cr_assert_lt(distance(solve(&s, &s.dense, o).w, (double[50]){0}, 50), 1e-6);
}
