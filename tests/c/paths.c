/* Paths, whose points start from an extrapolation of those before. */
#include "oracle.h"

enum { POINTS = 20 };

static void fill_grid(sumopt_penalty *penalties, double first, double last)
{
    for (int point = 0; point < POINTS; point++)
        penalties[point] = (sumopt_penalty){0, first * pow(last / first, point / (POINTS - 1.0))};
}

static void check_models(const struct sample *s, const sumopt_options *options,
                         const sumopt_penalty *penalties, sumopt_report *reports)
{
    sumopt_model *models[POINTS];
    reports[0] = sumopt_default_report();
    cr_assert_eq(sumopt_path(&s->sparse, options, POINTS, penalties, models, reports, NULL),
                 SUMOPT_OK);
    for (int point = 0; point < POINTS; point++) {
        const struct fit fit = fit_of(models[point], reports[point]);
        const sumopt_report *r = &fit.report;
        assert_near(r->objective, objective_of(s, options, &fit), 1e-11 * r->objective);
        cr_assert(r->l2 == penalties[point].l2 && r->method != SUMOPT_METHOD_AUTO);
        cr_assert(r->status != SUMOPT_STATUS_CONVERGED || r->gap <= options->tol * r->objective);
    }
}

static void assert_all_converge(const sumopt_report *reports)
{
    for (int point = 0; point < POINTS; point++)
        cr_assert_eq(reports[point].status, SUMOPT_STATUS_CONVERGED, "point %d", point);
}

/* An extrapolated table leaves the domain of most conjugates, and must be brought back. */
Test(paths, dual_ascent_proves_every_point_of_every_loss)
{
    EACH_LOSS (loss)
        for (int variant = 0; variant < 4; variant++) {
            if (!is_sampled())
                continue;
            struct sample s = sample_new(200, 30, 0.2, classes_for(loss), 4 * loss + variant);
            sumopt_options options = tight(loss, 0, 1, variant > 0, 1e-4);
            options.method = SUMOPT_METHOD_SDCA;
            options.mode = variant == 2 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
            options.threads = variant == 2 ? 3 : 1;
            if (variant == 3)
                sample_weigh(&s);
            sumopt_penalty penalties[POINTS];
            sumopt_report reports[POINTS];
            fill_grid(penalties, variant == 2 ? 3e-3 : 1, variant == 2 ? 1 : 3e-3);
            check_models(&s, &options, penalties, reports);
            assert_all_converge(reports);
            const sumopt_report *last = &reports[POINTS - 1];
            cr_assert_leq(last->objective - last->gap,
                          oracle_bounds(&s, &options, penalties[POINTS - 1], NULL).high *
                              (1 + 1e-12));
        }
}

static int64_t epochs_of_l1_path(const struct sample *s, const sumopt_options *options,
                                 double ratio, int stride)
{
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    for (int point = 0; point < POINTS; point++)
        penalties[point] = (sumopt_penalty){2e-3 * pow(ratio, point * stride % POINTS), 0};
    check_models(s, options, penalties, reports);
    assert_all_converge(reports);
    int64_t epochs = 0;
    for (int point = 3; point < POINTS; point++)
        epochs += reports[point].epochs;
    const sumopt_report *last = &reports[POINTS - 1];
    cr_assert_leq(last->objective - last->gap,
                  oracle_bounds(s, options, penalties[POINTS - 1], NULL).high * (1 + 1e-12));
    return epochs;
}

/* Without a predictor, most points take two steps. Penalties out of order only mislead it.
 */
Test(paths, newton_predicts_the_next_point)
{
    const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_POISSON,
                                  SUMOPT_LOSS_MULTINOMIAL};
    for (int i = 0; i < 3; i++) {
        const struct sample s = sample_new(300, 12, 0.5, classes_for(losses[i]), i);
        sumopt_options options = tight(losses[i], 1, 0, true, 1e-4);
        options.method = SUMOPT_METHOD_NEWTON;
        const int64_t epochs = epochs_of_l1_path(&s, &options, 0.95, 1);
        cr_expect_lt(epochs, 3 * (POINTS - 3) / 2, "loss %d: %d", losses[i], (int)epochs);
        epochs_of_l1_path(&s, &options, 0.7, 7);
    }
}

/* Repeating each penalty leaves no step to extrapolate from. */
Test(paths, extrapolation_saves_epochs)
{
    const struct sample s = sample_new(600, 300, 0.05, 2, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1, true, 1e-4);
    options.method = SUMOPT_METHOD_SDCA;
    sumopt_penalty penalties[POINTS], repeated[POINTS];
    sumopt_report reports[POINTS], plain[POINTS];
    fill_grid(penalties, 1e-3, 1e-5); /* a stronger penalty takes one epoch from either start */
    for (int point = 0; point < POINTS; point++)
        repeated[point] = penalties[point / 2];
    check_models(&s, &options, penalties, reports);
    check_models(&s, &options, repeated, plain);
    int64_t saved = 0;
    for (ptrdiff_t point = 2; point < POINTS / 2; point++)
        saved += plain[2 * point].epochs - reports[point].epochs;
    cr_assert_geq(saved, POINTS / 4);
}

/* From the row space to a working set, to neither, and back. */
Test(paths, the_reduction_may_change_between_points)
{
    const struct sample s = sample_new(60, 6600, 1, 2, 1);
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1, true, 1e-5);
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, 1e-2, 1e-4);
    for (int point = 0; point < POINTS; point++)
        penalties[point].l1 = point / 5 % 2 ? 2e-3 / (1 + point % 5) : 0;
    check_models(&s, &options, penalties, reports);
    assert_all_converge(reports);
}

Test(paths, limits_and_repeated_penalties_keep_their_meaning)
{
    const struct sample s = sample_new(300, 400, 0.05, 2, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 0);
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, 0.1, 1e-4);
    penalties[1] = penalties[2] = penalties[0];
    options.max_epochs = 3;
    options.mode = SUMOPT_MODE_SERIAL;
    check_models(&s, &options, penalties, reports);
    for (int point = 0; point < POINTS; point++)
        cr_assert_eq(reports[point].epochs, 3);
    options.tol = 1e-4;
    check_models(&s, &options, penalties, reports);
    for (int point = 0; point < POINTS; point++)
        cr_assert_leq(reports[point].epochs, 3);
    options.max_epochs = 0;
    fill_grid(penalties, 1e-3, 1e-3);
    check_models(&s, &options, penalties, reports);
    assert_all_converge(reports);
}

struct listener {
    int problem, calls_left;
    double proved[POINTS];
};

static int note_progress(void *context, const sumopt_progress *progress)
{
    struct listener *heard = context;
    cr_assert(progress->problem == heard->problem || progress->problem == heard->problem + 1);
    heard->problem = progress->problem;
    if (progress->certified)
        heard->proved[progress->problem] = progress->objective;
    return --heard->calls_left == 0;
}

Test(paths, points_finish_in_order_wherever_a_halt_falls)
{
    const struct sample s = sample_new(200, 300, 0.05, 2, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4);
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, 0.1, 1e-4);
    options.progress = note_progress;
    options.mode = SUMOPT_MODE_SERIAL;
    struct listener heard = {0};
    options.context = &heard;
    for (int calls = 1; heard.calls_left <= 0; calls += THINNING) {
        heard = (struct listener){.calls_left = calls};
        check_models(&s, &options, penalties, reports);
        for (int point = 0; point < POINTS; point++)
            if (point < heard.problem)
                cr_assert(reports[point].status == SUMOPT_STATUS_CONVERGED &&
                          reports[point].objective == heard.proved[point]);
            else if (point > heard.problem)
                cr_assert_eq(reports[point].status, SUMOPT_STATUS_INTERRUPTED);
    }
    cr_assert_eq(heard.problem, POINTS - 1);
}
