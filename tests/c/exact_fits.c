/* Without a penalty the optimum can be 0, where no relative gap exists. */
#include "support.h"

static void assert_prompt(const struct fit *fit, double most)
{
    cr_assert_eq(fit->report.status, SUMOPT_STATUS_CONVERGED, "objective %g",
                 fit->report.objective);
    cr_assert_lt(fit->report.objective, most);
    cr_assert_lt(fit->report.epochs, 300);
}

Test(exact_fits, losses_with_kinks_converge_at_the_true_weights)
{
    const sumopt_loss losses[] = {SUMOPT_LOSS_QUANTILE, SUMOPT_LOSS_EPSILON_INSENSITIVE};
    for (int k = 0; k < 12; k++) {
        const double unit = k % 3 ? 1 : 1e6, w[] = {unit, 2 * unit, 3 * unit};
        struct sample s = sample_new(100, 3, 1, REAL_LABELS, (uint64_t)k);
        for (int64_t i = 0; i < s.rows; i++) /* rounded as if it had an intercept */
            s.y[i] = s.x[3 * i] * w[0] + s.x[3 * i + 1] * w[1] + s.x[3 * i + 2] * w[2] + 50 * unit -
                     50 * unit;
        sumopt_options o = tight(losses[k % 2], 0, 0, true, k < 6 ? 1e-4 : 1e-7);
        o.epsilon = 0;
        const struct fit fit = train(&s.dense, o);
        assert_prompt(&fit, 1e-12 * unit);
        cr_assert_lt(distance(fit.w, w, 3), 1e-10 * unit);
    }
}

/* More columns than rows. A count of 0 is fitted only in the limit. */
Test(exact_fits, log_links_converge_on_wide_data)
{
    const sumopt_loss losses[] = {SUMOPT_LOSS_POISSON, SUMOPT_LOSS_TWEEDIE, SUMOPT_LOSS_GAMMA};
    for (int k = 0; k < 9; k++) {
        const struct sample s = sample_new(20, 40, 1, classes_for(losses[k % 3]), (uint64_t)k);
        const struct fit fit = train(&s.dense, tight(losses[k % 3], 0, 0, true, 1e-4));
        assert_prompt(&fit, 1e-14);
    }
}
