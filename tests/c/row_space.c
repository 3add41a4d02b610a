/* Very wide problems, which `auto` solves on a factor of the rows' products. */
#include "api/task.h"
#include "driver/reduction.h"
#include "oracle.h"

enum { ROWS = 60, FEATURES = 6600 };

/* Its products are singular: it has an empty row, and a row twice. */
static struct sample wide_sample(sumopt_loss loss)
{
    struct sample s = sample_new(ROWS, FEATURES, 1, classes_for(loss), 1);
    zero_doubles(s.x, FEATURES);
    copy_doubles(s.x + FEATURES, s.x + (ptrdiff_t)2 * FEATURES, FEATURES);
    sample_weigh(&s);
    return s;
}

static bool pays(const struct sample *s, sumopt_options options)
{
    struct task *task = KEEP(struct task, 1);
    cr_assert(!task_open(task, &s->dense, &options, NULL) && !task_weigh(task, NULL, NULL));
    problem_set_strengths(&task->problem, (sumopt_penalty){options.l1, options.l2});
    const bool answer = row_space.pays(&(struct context){&task->workers, &options}, &task->problem);
    task_close(task);
    return answer;
}

Test(row_space, it_serves_only_plain_l2)
{
    const struct sample s = wide_sample(SUMOPT_LOSS_LOGISTIC);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-6);
    cr_assert(pays(&s, options));
    options.nonnegative = true;
    cr_assert(!pays(&s, options));
    cr_assert(!pays(&s, tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 1e-3, true, 1e-6)));
}

Test(row_space, every_loss_reaches_the_optimum_of_the_columns)
{
    EACH_LOSS (loss) {
        const struct sample s = wide_sample(loss);
        for (int i = 0; i < 2; i++) {
            if (!is_sampled())
                continue;
            sumopt_options options = tight(loss, 0, 1e-2, i, 1e-7);
            options.threads = 1 + 2 * i;
            cr_assert_neq(pays(&s, options), loss == SUMOPT_LOSS_SQUARED);
            const struct fit fit = solve(&s, i ? &s.dense : &s.sparse, options);
            options.method = SUMOPT_METHOD_SDCA;
            const struct fit plain = solve(&s, &s.dense, options);
            assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &plain),
                        options.tol * plain.report.objective);
        }
    }
}

/* One column takes all the digits of the products. */
Test(row_space, the_columns_finish_what_rounding_has_spoilt)
{
    struct sample s = wide_sample(SUMOPT_LOSS_LOGISTIC);
    for (int64_t i = 0; i < ROWS; i++)
        s.x[i * FEATURES + 3] *= 1e8;
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, false, 1e-6);
    cr_assert(pays(&s, options));
    const struct fit fit = solve(&s, &s.dense, options);
    options.method = SUMOPT_METHOD_NEWTON;
    const struct fit plain = solve(&s, &s.dense, options);
    assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &plain),
                options.tol * plain.report.objective);
}

Test(row_space, a_limit_leaves_an_honest_report)
{
    const struct sample s = wide_sample(SUMOPT_LOSS_HINGE);
    sumopt_options options = tight(SUMOPT_LOSS_HINGE, 0, 1e-4, true, 1e-9);
    const double optimum = solve(&s, &s.dense, options).report.objective;
    for (int i = 0; i < 2; i++) {
        options.max_epochs = i ? 0 : 2;
        options.max_seconds = i ? 1e-9 : 0;
        const struct fit fit = train(&s.dense, options);
        cr_assert_eq(fit.report.status, i ? SUMOPT_STATUS_MAX_SECONDS : SUMOPT_STATUS_MAX_EPOCHS);
        assert_near(objective_of(&s, &options, &fit), fit.report.objective, 1e-10);
        cr_assert_leq(fit.report.objective - fit.report.gap, optimum);
    }
}
