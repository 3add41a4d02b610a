/* What a proof accepts, and what it refuses. */
#include "api/task.h"
#include "driver/incumbent.h"
#include "oracle.h"

struct bench {
    struct sample sample;
    struct task task;
    double *w, *table, *mean;
};

static struct bench *bench_on(struct sample sample, sumopt_options options)
{
    struct bench *b = KEEP(struct bench, 1);
    b->sample = sample;
    cr_assert(!task_open(&b->task, &b->sample.dense, &options, NULL) &&
              !task_weigh(&b->task, NULL, NULL));
    task_select_problem(&b->task, 0);
    struct problem *p = &b->task.problem;
    problem_set_strengths(p, (sumopt_penalty){options.l1, options.l2});
    p->statistics = KEEP(struct statistics, 1);
    statistics_init(&b->task.workers, p);
    b->w = KEEP(double, problem_size(p));
    b->mean = KEEP(double, problem_size(p));
    b->table = KEEP(double, p->n * p->outputs);
    return b;
}

static struct bench *bench_open(sumopt_options options)
{
    return bench_on(sample_new(40, 5, 1, classes_for(options.loss), 1), options);
}

static struct proof prove(struct bench *b, const double *table)
{
    return certify(&b->task.workers, &b->task.problem,
                   &(struct candidate){.w = b->w, .table = table, .mean = b->mean});
}

Test(certificate, any_model_and_table_give_a_true_bound_or_none)
{
    EACH_LOSS (loss)
        for (int variant = 0; variant < 4; variant++) {
            const sumopt_penalty penalty = {0.02 * (variant & 1), variant & 1 ? 0 : 0.05};
            const sumopt_options options = tight(loss, penalty.l1, penalty.l2, variant & 2, 1e-4);
            struct bench *b = bench_open(options);
            const struct problem *p = &b->task.problem;
            const double optimum = oracle_bounds(&b->sample, &options, penalty, NULL).high;
            uint64_t random = 1;
            for (int trial = 0; trial < 40; trial++) {
                for (int64_t j = 0; j < problem_size(p); j++)
                    b->w[j] = 0.05 * trial * gaussian(&random);
                /* Subgradients that are stretched leave a bounded domain. */
                for (int64_t i = 0; i < p->n; i++) {
                    double *entry = b->table + i * p->outputs, scratch[9];
                    p->loss->gradient(&(struct term){&p->parameters, scratch, p->targets[i]},
                                      (double[3]){0.1 * gaussian(&random)}, entry);
                    for (int64_t k = 0; k < p->outputs; k++)
                        entry[k] *= 0.1 * trial;
                }
                const struct proof own = prove(b, NULL), given = prove(b, b->table);
                cr_assert(isfinite(own.gap) && (trial > 10 || isfinite(given.gap)));
                cr_assert_leq(fmax(own.objective - own.gap, given.objective - given.gap), optimum);
            }
            task_close(&b->task);
        }
}

/* For more classes than objective_of takes. */
static double multinomial_objective(const struct sample *s, const struct fit *fit)
{
    double total = 0;
    for (int64_t i = 0; i < s->rows; i++) {
        double sum = 0;
        for (int64_t k = 0; k < fit->vectors; k++) {
            double z = fit->b[k];
            for (int j = 0; j < s->features; j++)
                z += s->x[i * s->features + j] * fit->w[k * s->features + j];
            sum += exp(z);
            total -= (double)k == s->y[i] ? z : 0;
        }
        total += log(sum);
    }
    total /= s->rows;
    for (int j = 0; j < fit->vectors * s->features; j++)
        total += fit->report.l2 / 2 * square(fit->w[j]);
    return total;
}

Test(certificate, the_intercepts_of_many_rare_classes_cost_few_epochs)
{
    enum { CLASSES = 200, ROWS = 5 * CLASSES };
    struct sample s = sample_new(ROWS, 50, 0.2, 2, 1);
    uint64_t random = 1;
    for (int i = 0; i < ROWS; i++)
        s.y[i] = i < CLASSES ? i : floor(CLASSES * random_unit(&random));
    sample_refresh(&s);
    sumopt_options o = tight(SUMOPT_LOSS_MULTINOMIAL, 0, 1.0 / ROWS, true, 1e-4);
    o.threads = 1;
    o.max_epochs = 15;
    const struct fit fit = train(&s.sparse, o);
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
    assert_near(fit.report.objective, multinomial_objective(&s, &fit), 1e-9);
    o.method = SUMOPT_METHOD_NEWTON;
    o.tol = 1e-8;
    o.max_epochs = 1000;
    const struct fit best = train(&s.sparse, o);
    cr_assert_leq(fit.report.objective - fit.report.gap, multinomial_objective(&s, &best));
}

Test(certificate, an_entry_outside_its_domain_voids_the_proof)
{
    struct bench *b = bench_open(tight(SUMOPT_LOSS_HINGE, 0, 1e6, false, 1e-4));
    for (int64_t i = 0; i < b->sample.rows; i++)
        b->table[i] = -b->task.problem.targets[i];
    cr_assert_lt(prove(b, b->table).gap, 1e-6);
    b->table[3] *= 1 + 1e-6; /* this would make the gap smaller still */
    const struct proof proof = prove(b, b->table);
    cr_assert(isinf(proof.gap) && fabs(proof.objective - 1) < 1e-14);
    cr_assert_eq(status_of_proof(proof, 1e-4, SUMOPT_STATUS_STALLED), SUMOPT_STATUS_STALLED);
    task_close(&b->task);
}

Test(certificate, a_weight_below_its_bound_voids_the_proof)
{
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e3, true, 1e-4);
    options.nonnegative = 1;
    struct bench *b = bench_open(options);
    cr_assert(isfinite(prove(b, NULL).gap));
    b->w[2] = -1e-12;
    cr_assert(isinf(prove(b, NULL).gap) && isinf(prove(b, NULL).objective));
    task_close(&b->task);
}

/* A double well. Near its hump the gradient is small, which would bound a convex sum from below. */
static double well(void *context, int64_t term, const double *w)
{
    return square(square(w[0]) - 1) + 1;
}

static void well_gradient(void *context, int64_t term, const double *w, double *gradient)
{
    gradient[0] = 4 * w[0] * (square(w[0]) - 1);
}

Test(certificate, a_bound_above_the_objective_refutes_a_users_sum)
{
    const sumopt_sum sum = {sizeof sum,      3, 1, .value = well, .gradient = well_gradient,
                            .smoothness = 10};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.1, false, 1e-8);
    sumopt_report report = sumopt_default_report();
    options.method = SUMOPT_METHOD_GD;
    double w = 1e-3;
    cr_assert_eq(sumopt_minimize(&sum, &options, &w, &report, NULL), SUMOPT_OK);
    cr_assert(report.status == SUMOPT_STATUS_STALLED && isnan(report.gap));
    assert_near(report.objective, well(NULL, 0, &w) + 0.05 * w * w, 1e-14);
    cr_assert_lt(report.objective, 1.5);
}

Test(certificate, no_later_proof_overrides_a_lower_objective)
{
    struct bench *b = bench_open(tight(SUMOPT_LOSS_SQUARED, 0, 1, false, 1e-4));
    for (int is_own = 0; is_own < 2; is_own++) {
        struct problem p = b->task.problem;
        p.parameters.sum = is_own ? &(sumopt_sum){0} : NULL;
        struct incumbent best = {.workers = &b->task.workers, .problem = &p, .w = b->mean};
        incumbent_reset(&best, 1e-4, 1);
        incumbent_add_proof(&best, b->w, proof_void(1));
        incumbent_add_proof(&best, b->w, (struct proof){.objective = 2, .gap = 1e-9});
        cr_assert(!incumbent_suffices(&best) && best.proof.objective == 1);
        incumbent_add_proof(&best, b->w, (struct proof){.objective = 1, .gap = 1e-9});
        cr_assert_eq(incumbent_suffices(&best), !is_own);
    }
    task_close(&b->task);
}

/* Under these offsets, steps at the typical curvature explode. */
Test(certificate, a_stopped_run_is_never_worse_than_its_start)
{
    struct sample s = sample_new(2000, 10, 1, POSITIVE_LABELS, 1);
    uint64_t random = 1;
    s.offsets = KEEP(double, s.rows);
    for (int i = 0; i < s.rows; i++)
        s.offsets[i] = 2 * gaussian(&random);
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_GAMMA, 1e-3, 0, true, 1e-8);
    double at_origin = 0;
    for (int i = 0; i < s.rows; i++)
        at_origin += (s.offsets[i] - log(s.y[i]) + s.y[i] * exp(-s.offsets[i]) - 1) / s.rows;
    EACH_METHOD_OF (options)
        for (options.max_epochs = 1; is_allowed(&options) && options.max_epochs < 200;
             options.max_epochs *= 3) {
            const struct fit fit = train(&s.dense, options);
            cr_assert_leq(objective_of(&s, &options, &fit), at_origin, "method %d", options.method);
        }
}

/* Some rows have nearly all of the loss, and of the moves. */
Test(certificate, a_sample_of_the_moving_rows_finds_them)
{
    enum { ROWS = 60000, PERIOD = 211 };
    struct sample s = sample_new(ROWS, 2, 1, REAL_LABELS, 1);
    float *moves = KEEP(float, ROWS);
    double loss = 0;
    for (int i = 0; i < ROWS; i++) {
        moves[i] = i % PERIOD ? 0.1F : 30;
        loss += square(s.y[i] = (double)moves[i]) / 2 / ROWS;
    }
    struct bench *b = bench_on(s, tight(SUMOPT_LOSS_SQUARED, 0, 1, false, 1e-4));
    assert_near(sample_moving_rows(&b->task.workers, &b->task.problem, NULL, NULL, moves).loss,
                loss, 0.1 * loss);
}

/* A common shift of the intercepts changes no loss, but a huge one rounds the scores to eighths. */
Test(certificate, a_gap_is_no_smaller_than_the_rounding_of_the_scores)
{
    const sumopt_options options = tight(SUMOPT_LOSS_CRAMMER_SINGER, 0, 1e6, true, 1e-4);
    struct sample s = sample_new(60, 5, 1, 3, 1);
    for (int i = 0; i < s.rows; i++)
        s.y[i] = i % 3;
    sample_refresh(&s);
    struct bench *b = bench_on(s, options);
    const struct problem *p = &b->task.problem;
    for (int i = 0; i < s.rows; i++)
        for (int k = 0; k < 3; k++)
            b->table[3 * i + k] = k == i % 3 ? -1 : 0.5;
    cr_assert_lt(prove(b, b->table).gap, 1e-6);
    uint64_t random = 1;
    for (int trial = 0; trial < 200; trial++) {
        const double shift = 1e15 * (1 + random_unit(&random));
        for (int k = 1; k <= 3; k++)
            b->w[k * p->width - 1] = shift + 0.3 * gaussian(&random);
        const struct proof proof = prove(b, b->table);
        cr_assert_leq(proof.objective - proof.gap, 1, "the objective of the zero model");
        /* Nor does a lower bound that happens to equal the rounded objective prove it. */
        cr_assert_gt(certify_against(&b->task.workers, p, b->w, proof.objective).gap, 0.125);
        b->table[0] = -2;
        cr_assert_gt(proof_tighten(prove(b, b->table), proof.objective).gap, 0.125);
        b->table[0] = -1;
    }
    task_close(&b->task);
}

Test(certificate, an_earlier_bound_takes_no_gap_below_its_rounding)
{
    const struct proof proof = {.objective = 1, .gap = 0.5, .rounding = 0.125};
    cr_assert_eq(proof_tighten(proof, 0.75).gap, 0.25);
    cr_assert_eq(proof_tighten(proof, 1).gap, proof.rounding);
}

Test(certificate, an_objective_of_zero_is_proved_with_any_table)
{
    struct sample s = sample_new(60, 5, 1, REAL_LABELS, 1);
    for (int i = 0; i < s.rows; i++)
        s.y[i] = 3 + 0.01 * (i % 2);
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_EPSILON_INSENSITIVE, 0, 1, true, 1e-4);
    options.epsilon = 0.1;
    struct bench *b = bench_on(s, options);
    b->w[b->task.problem.width - 1] = 3;
    for (int i = 0; i < s.rows; i++)
        b->table[i] = i % 2 ? -1e-9 : 1e-9;
    const struct proof proof = proof_tighten(prove(b, b->table), 0);
    cr_assert(proof.objective == 0 && proof.gap == 0, "%g, %g", proof.objective, proof.gap);
    task_close(&b->task);
}
