/* Paths in l2, whose points can be proved without a pass over the data. */
#include "api/task.h"
#include "driver/path.h"
#include "support.h"

enum { POINTS = 20 };

static double conjugate(const sumopt_options *o, double y, double g)
{
    if (o->loss == SUMOPT_LOSS_HUBER)
        return fabs(g) <= o->delta ? y * g + g * g / 2 : HUGE_VAL;
    if (classes_for(o->loss) <= 0)
        return y * g +
               (o->loss == SUMOPT_LOSS_SQUARED ? g * g / 2 : o->epsilon * fabs(g) + g * g / 4);
    const double alpha = y > 0 ? -g : g;
    if (o->loss == SUMOPT_LOSS_SQUARED_HINGE)
        return alpha >= 0 ? alpha * alpha / 4 - alpha : HUGE_VAL;
    if (alpha < 0 || alpha > 1)
        return HUGE_VAL;
    return (alpha > 0 ? alpha * log(alpha) : 0) + (alpha < 1 ? (1 - alpha) * log1p(-alpha) : 0);
}

static double dual_of(const struct sample *s, const sumopt_options *o, double l2,
                      const double *table)
{
    double *mean = KEEP(double, s->features), mass = 0, imbalance = 0, dual = 0;
    for (int i = 0; i < s->rows; i++)
        mass += s->weights ? s->weights[i] : 1;
    for (int64_t i = 0; i < s->rows; i++) {
        const double share = (s->weights ? s->weights[i] : 1) / mass;
        dual -= share * conjugate(o, s->y[i], table[i]);
        imbalance += share * table[i];
        for (int j = 0; j < s->features; j++)
            mean[j] += share * table[i] * s->x[i * s->features + j];
    }
    cr_assert(!o->intercept || fabs(imbalance) < 1e-14, "the table sums to %g", imbalance);
    for (int j = 0; j < s->features; j++)
        dual -= square(mean[j]) / (2 * l2 * (o->penalty_factors ? o->penalty_factors[j] : 1));
    return dual;
}

static void fill_grid(sumopt_penalty *penalties, double first, double last)
{
    for (int point = 0; point < POINTS; point++)
        penalties[point] = (sumopt_penalty){0, first * pow(last / first, point / (POINTS - 1.0))};
}

/* Returns how many points were interpolated. Their gaps must be those of the tables they leave. */
static int check_gaps(const struct sample *s, sumopt_options options,
                      const sumopt_penalty *penalties)
{
    struct task task = {0};
    struct counters counters = {0};
    const struct context context = {&task.workers, &task.options, &counters};
    struct path path;
    cr_assert(!task_open(&task, &s->sparse, &options, NULL) && !task_weigh(&task, NULL, NULL));
    task_select_problem(&task, 0);
    cr_assert(path_open(&path, &context, &task.problem, penalties, POINTS));
    int interpolated = 0;
    for (int point = 0; point < POINTS; point++) {
        struct outcome outcome;
        counters_next(&counters, point);
        cr_assert(path_solve(&path, point, &outcome) && outcome.status == SUMOPT_STATUS_CONVERGED);
        if (counters.epochs > counters.lookahead_epochs)
            continue;
        interpolated++;
        assert_near(outcome.objective - outcome.gap,
                    dual_of(s, &options, penalties[point].l2, path.iterate.table),
                    1e-11 * outcome.objective);
    }
    path_close(&path);
    task_close(&task);
    return interpolated;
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

/* Where rows enter and leave a flat part of the loss, the path is smooth only over a short range.
 */
static void check_interpolants(sumopt_loss loss, int variant)
{
    enum { FEATURES = 300 };
    double factors[FEATURES];
    for (int j = 0; j < FEATURES; j++)
        factors[j] = 0.5 + j % 3;
    sumopt_options options = tight(loss, 0, 0, variant > 0, 1e-4);
    struct sample s =
        sample_new(600, FEATURES, 0.05, classes_for(loss), 4 * loss + (uint64_t)variant);
    options.mode = variant == 2 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
    options.threads = variant == 2 ? 3 : 1;
    if (variant == 3) {
        sample_weigh(&s);
        options.penalty_factors = factors;
    }
    const bool is_flat = loss_find((int)loss)->has_flat_parts, rises = variant == 2;
    /* From a cold start at 1e-5, Newton would take over, and it does not look ahead. */
    const double strongest = is_flat ? 0.01 : 0.1, weakest = is_flat ? 0.008 : rises ? 1e-4 : 1e-5;
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, rises ? weakest : strongest, rises ? strongest : weakest);
    const int count = check_gaps(&s, options, penalties);
    cr_expect_geq(count, is_flat ? POINTS / 2 : 3 * POINTS / 4, "loss %d, variant %d: %d", loss,
                  variant, count);
    check_models(&s, &options, penalties, reports);
    if (is_flat) {
        fill_grid(penalties, rises ? 1e-3 : 0.1, rises ? 0.1 : 1e-3);
        options.tol = 1e-2;
        cr_assert_geq(check_gaps(&s, options, penalties), rises ? 3 : POINTS / 3);
        check_models(&s, &options, penalties, reports);
    }
}

Test(interpolation, objectives_and_gaps_are_exact)
{
    EACH_LOSS (loss)
        for (int variant = 0; variant < 4; variant++)
            if (loss_find((int)loss)->smoothness > 0 && classes_for(loss) < 3 && is_sampled())
                check_interpolants(loss, variant);
}

Test(interpolation, a_rare_class_is_not_lost_in_the_sample)
{
    struct sample s = sample_new(8000, 100, 0.05, 2, 1);
    for (int i = 0; i < s.rows; i++)
        s.y[i] = i % 3000 == 1234 ? 1 : -1;
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4);
    options.mode = SUMOPT_MODE_SERIAL;
    sumopt_penalty penalties[POINTS];
    fill_grid(penalties, 1e-2, 1e-5);
    cr_assert_geq(check_gaps(&s, options, penalties), 3 * POINTS / 4);
}

Test(interpolation, newton_may_take_over_at_a_knot)
{
    const struct sample s = sample_new(4000, 60, 0.3, 2, 1);
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4);
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, 1e-2, 1e-7);
    check_models(&s, &options, penalties, reports);
    int interpolated_after_newton = 0;
    for (int point = 0; point < POINTS; point++) {
        cr_assert_eq(reports[point].status, SUMOPT_STATUS_CONVERGED);
        interpolated_after_newton +=
            reports[point].method == SUMOPT_METHOD_NEWTON && !reports[point].epochs;
    }
    cr_assert(reports[0].method == SUMOPT_METHOD_SDCA && interpolated_after_newton > 0);
    check_gaps(&s, options, penalties);
}

Test(interpolation, limits_and_repeated_penalties_keep_their_meaning)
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
    cr_assert_eq(check_gaps(&s, options, penalties), POINTS - 1);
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

Test(interpolation, points_finish_in_order_wherever_a_halt_falls)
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
