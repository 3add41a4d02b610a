/* Paths in l2, whose points can be proved without a pass over the data. */
#include "core/path.h"
#include "core/task.h"
#include "support.h"

enum { POINTS = 20 };

static double conjugate(const sumopt_options *o, double y, double g)
{
    if (!classes_for(o->loss))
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

/* Returns how many points were blends. Their gaps must be those of the tables they leave. */
static int check_gaps(const struct sample *s, sumopt_options options,
                      const sumopt_penalty *penalties)
{
    struct task task = {0};
    struct ledger ledger;
    cr_assert(!task_open(&task, &s->sparse, &options, NULL) && !task_weigh(&task, NULL, 0, NULL));
    task_select_part(&task, 0);
    struct solver solver = {&task.problem, &task.design, &task.crew,
                            &task.options, &ledger,      .tol = options.tol};
    struct path path = {&solver, &task.problem, penalties, .count = POINTS};
    cr_assert(solver_init(&solver));
    path_begin(&path);
    int blends = 0;
    for (int point = 0; point < POINTS; point++) {
        sumopt_status status;
        ledger = (struct ledger){0};
        cr_assert(path_solve(&path, point, &status) && status == SUMOPT_STATUS_CONVERGED);
        if (ledger.epochs > ledger.leap_epochs)
            continue;
        blends++;
        assert_near(solver.best.objective - solver.best.gap,
                    dual_of(s, &options, penalties[point].l2, solver.table),
                    1e-11 * solver.best.objective);
    }
    solver_free(&solver);
    task_close(&task);
    return blends;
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

Test(blends, their_objectives_and_gaps_are_exact)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_SQUARED_HINGE,
                                         SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE};
    enum { FEATURES = 300 };
    double factors[FEATURES];
    for (int j = 0; j < FEATURES; j++)
        factors[j] = 0.5 + j % 3;
    for (int i = 0; i < 4 * COUNT_OF(losses); i++) {
        const int variant = i % 4;
        const bool is_rough = i / 4 >= 2; /* flat parts put kinks in the path */
        if (!is_sampled())
            continue;
        sumopt_options options = tight(losses[i / 4], 0, 0, variant > 0, is_rough ? 1e-2 : 1e-4);
        struct sample s = sample_new(600, FEATURES, 0.05, classes_for(options.loss), (uint64_t)i);
        options.mode = variant == 2 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
        options.threads = variant == 2 ? 3 : 1;
        if (variant == 3) {
            sample_weigh(&s);
            options.penalty_factors = factors;
        }
        sumopt_penalty penalties[POINTS];
        sumopt_report reports[POINTS];
        const double weakest = is_rough ? 1e-3 : 1e-5;
        fill_grid(penalties, variant == 2 ? weakest : 0.1, variant == 2 ? 0.1 : weakest);
        const int few = variant == 2 ? 3 : POINTS / 3; /* a rising path blends least */
        cr_assert_geq(check_gaps(&s, options, penalties), is_rough ? few : 3 * POINTS / 4,
                      "case %d", i);
        check_models(&s, &options, penalties, reports);
    }
}

Test(blends, a_rare_class_is_not_lost_in_the_sample)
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

Test(blends, newton_may_take_over_at_a_landmark)
{
    const struct sample s = sample_new(4000, 60, 0.3, 2, 1);
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4);
    sumopt_penalty penalties[POINTS];
    sumopt_report reports[POINTS];
    fill_grid(penalties, 1e-2, 1e-7);
    check_models(&s, &options, penalties, reports);
    int blends_after_newton = 0;
    for (int point = 0; point < POINTS; point++) {
        cr_assert_eq(reports[point].status, SUMOPT_STATUS_CONVERGED);
        blends_after_newton +=
            reports[point].method == SUMOPT_METHOD_NEWTON && !reports[point].epochs;
    }
    cr_assert(reports[0].method == SUMOPT_METHOD_SDCA && blends_after_newton > 0);
    check_gaps(&s, options, penalties);
}

Test(blends, limits_and_repeated_penalties_keep_their_meaning)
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

Test(blends, points_finish_in_order_wherever_a_halt_falls)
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
