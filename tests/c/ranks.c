/* Training on a cluster, whose ranks are threads here. */
#include "base/cluster.h"
#include "oracle.h"
#include "team.h"
#include "threads_as_ranks.h"

enum { RANKS = 4 };

struct job {
    int ranks;
    sumopt_data data[MAX_TEST_RANKS];
    sumopt_options options[MAX_TEST_RANKS];
    sumopt_model *models[MAX_TEST_RANKS];
    sumopt_report reports[MAX_TEST_RANKS];
    sumopt_error errors[MAX_TEST_RANKS];
};

/* Rank k has the rows up to ends[k]; NULL: equal parts. Odd ranks have them dense. */
static struct job *split(const struct sample *s, int ranks, const int *ends, sumopt_options options)
{
    struct job *job = KEEP(struct job, 1);
    job->ranks = ranks;
    for (int64_t rank = 0, first = 0; rank < ranks; first += job->data[rank++].rows) {
        sumopt_data *part = &job->data[rank];
        *part = rank % 2 ? s->dense : s->sparse;
        part->rows = (ends ? ends[rank] : range_part(s->rows, rank, ranks).end) - first;
        if (part->offsets)
            part->offsets = (const int64_t *)part->offsets + first;
        else
            part->values = s->x + first * s->features;
        part->labels += first;
        part->weights = s->weights ? s->weights + first : NULL;
        part->score_offsets = s->offsets ? s->offsets + first : NULL;
        job->options[rank] = options;
        job->options[rank].pin = SUMOPT_PIN_NONE;
    }
    return job;
}

static void train_rank(sumopt_cluster *cluster, void *context)
{
    struct job *job = context;
    const int rank = cluster->rank;
    job->options[rank].cluster = cluster;
    job->reports[rank] = sumopt_default_report();
    sumopt_train(&job->data[rank], &job->options[rank], &job->models[rank], &job->reports[rank],
                 &job->errors[rank]);
}

/* Every rank must have the same model and report. */
static struct fit run(struct job *job)
{
    run_ranks(job->ranks, train_rank, job);
    cr_assert_eq(job->errors->code, SUMOPT_OK, "%s", job->errors->message);
    const struct fit first = fit_of(job->models[0], job->reports[0]);
    for (int rank = 1; rank < job->ranks; rank++) {
        const struct fit other = fit_of(job->models[rank], job->reports[rank]);
        cr_assert_eq(distance(first.w, other.w, first.vectors * job->data->features), 0);
        cr_assert_eq(distance(first.b, other.b, first.vectors), 0);
        cr_assert_eq(first.report.status, other.report.status);
        cr_assert_eq(first.report.objective, other.report.objective);
    }
    cr_assert_eq(first.report.ranks, job->ranks);
    return first;
}

static void assert_all_fail(struct job *job, sumopt_code code, const char *cause)
{
    run_ranks(job->ranks, train_rank, job);
    assert_mentions(job->errors->message, cause);
    for (int rank = 0; rank < job->ranks; rank++) {
        cr_assert_null(job->models[rank]);
        cr_assert_eq(job->errors[rank].code, code);
        cr_assert_str_eq(job->errors[rank].message, job->errors->message);
    }
}

/* The ranks' proof and that of one process must hold for each other's models. */
static struct fit assert_same_optimum(const struct sample *s, int ranks, const int *ends,
                                      sumopt_options o)
{
    const struct fit fit = run(split(s, ranks, ends, o));
    const sumopt_report *r = &fit.report, alone = train(&s->dense, o).report;
    cr_assert_eq(r->status, SUMOPT_STATUS_CONVERGED, "%s: %s, l1 %g, l2 %g, gap %g in %d steps",
                 sumopt_name(SUMOPT_CHOICE_STATUS, (int)r->status),
                 sumopt_name(SUMOPT_CHOICE_LOSS, (int)o.loss), r->l1, r->l2, r->gap / r->objective,
                 (int)r->epochs);
    cr_assert_leq(r->gap, o.tol * r->objective);
    if (!o.standardize && !o.balance_classes)
        assert_near(r->objective, objective_of(s, &o, &fit), 1e-9 * r->objective);
    cr_assert_leq(r->objective - r->gap, alone.objective * (1 + 1e-11));
    cr_assert_leq(alone.objective - alone.gap, r->objective * (1 + 1e-11));
    return fit;
}

static void add_offsets(struct sample *s)
{
    s->offsets = KEEP(double, s->rows);
    for (int i = 0; i < s->rows; i++)
        s->offsets[i] = i % 7 * 0.1;
    sample_refresh(s);
}

static struct sample sorted_by_label(const struct sample *s, int classes)
{
    struct sample sorted = sample_from(s->rows, s->features, NULL, NULL);
    for (int64_t label = 0, to = 0; label < classes; label++)
        for (int64_t i = 0; i < s->rows; i++)
            if (s->y[i] == (double)label) {
                copy_doubles(sorted.x + to * s->features, s->x + i * s->features, s->features);
                sorted.y[to++] = s->y[i];
            }
    sample_refresh(&sorted);
    return sorted;
}

Test(ranks, every_loss_and_penalty)
{
    static const double factors[] = {0, 1, 2, 0.5, 1, 1};
    static const int32_t groups[] = {0, 0, 1, 1, 1, 2};
    EACH_LOSS (loss) {
        struct sample s = sample_new(90, 6, 0.7, classes_for(loss), 1 + loss);
        sample_weigh(&s);
        if (classes_for(loss) < 3)
            add_offsets(&s);
        sumopt_options cases[] = {
            tight(loss, 0, 0.01, true, 1e-7),     tight(loss, 0.01, 0, true, 1e-7),
            tight(loss, 0.01, 0.01, false, 1e-7), tight(loss, 0, 0.01, true, 1e-7),
            tight(loss, 0, 0.01, true, 1e-7),     tight(loss, 0.01, 0, true, 1e-6),
        };
        cases[3].penalty_factors = factors;
        cases[4].lower = 0.05;
        cases[4].upper = 0.5;
        cases[5].groups = groups;
        for (int k = 0; k < COUNT_OF(cases); k++)
            if (is_sampled())
                assert_same_optimum(&s, 2, NULL, cases[k]);
    }
}

Test(ranks, the_gap_covers_the_oracles_optimum)
{
    EACH_LOSS (loss) {
        const struct sample s = sample_new(60, 4, 0.8, classes_for(loss), 20 + loss);
        const sumopt_options o = tight(loss, 0.002, 0.02, true, 1e-2);
        const sumopt_report r = run(split(&s, 3, NULL, o)).report;
        const struct interval optimum = oracle_bounds(&s, &o, (sumopt_penalty){o.l1, o.l2}, NULL);
        cr_assert_leq(r.objective - r.gap, optimum.high * (1 + 1e-12));
        cr_assert_geq(r.objective, optimum.low * (1 - 1e-12));
    }
}

/* Too wide for a Hessian, so the mix and L-BFGS must get there on their own. */
Test(ranks, wide_data)
{
    const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_HINGE, SUMOPT_LOSS_MULTINOMIAL,
                                  SUMOPT_LOSS_CRAMMER_SINGER};
    for (int k = 0; k < COUNT_OF(losses); k++) {
        const struct sample s = sample_new(60, 2100, 0.02, classes_for(losses[k]), 3);
        const struct fit fit =
            assert_same_optimum(&s, 2, NULL, tight(losses[k], 0, 0.05, true, 1e-5));
        cr_assert_lt(fit.report.exchanges, 100);
        if (is_sampled())
            assert_same_optimum(&s, 2, NULL, tight(losses[k], 0.005, 0.01, true, 1e-4));
    }
}

Test(ranks, alike_shards_take_few_exchanges)
{
    const struct sample s = sample_new(8000, 20, 1, 2, 4);
    const sumopt_options o = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, true, 1e-6);
    const struct fit fit = assert_same_optimum(&s, 8, NULL, o);
    cr_assert_leq(gap_of(&s, &o, &fit), 1.01 * o.tol * fit.report.objective);
    cr_assert_leq(fit.report.exchanges, 10);
    /* A gradient and a direction for each step, the last gradient, and the proof. */
    cr_assert_eq(fit.report.exchanges, 2 * fit.report.epochs + 2);
}

Test(ranks, shards_may_be_unequal_empty_sorted_or_weightless)
{
    const int ends[][RANKS] = {{0, 1, 1, 200}, {200, 200, 200, 200}, {20, 50, 190, 200}};
    for (int classes = 2; classes <= 3; classes++) {
        const struct sample plain = sample_new(200, 5, 0.8, classes, 5);
        struct sample s = sorted_by_label(&plain, classes);
        sample_weigh(&s);
        zero_doubles(s.weights + 20, 30);
        for (int k = 0; k < COUNT_OF(ends); k++) {
            sumopt_options o = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-8);
            cr_assert_eq(sumopt_model_classes(assert_same_optimum(&s, RANKS, ends[k], o).model),
                         classes);
            o.loss = SUMOPT_LOSS_MULTINOMIAL;
            o.balance_classes = o.standardize = 1;
            assert_same_optimum(&s, RANKS, ends[k], o);
            assert_same_optimum(&s, RANKS, ends[k], tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-8));
        }
    }
}

Test(ranks, the_default_penalty_and_constant_columns_are_those_of_all_rows)
{
    struct sample s = sample_new(300, 4, 1, REAL_LABELS, 6);
    for (int64_t i = 0; i < s.rows; i++) {
        s.x[i * s.features] = 0.1;
        s.y[i] *= 100 * (double)i;
    }
    sample_weigh(&s);
    add_offsets(&s);
    sumopt_options o = tight(SUMOPT_LOSS_HUBER, 0, SUMOPT_DEFAULT_L2, true, 1e-4);
    o.scale = SUMOPT_SCALE_NUMBERS;
    const struct fit fit = run(split(&s, RANKS, (int[]){0, 100, 101, 300}, o));
    assert_near(fit.report.l2, train(&s.dense, o).report.l2, 1e-12 * fit.report.l2);
    cr_assert(fit.w[0] == 0 && fabs(fit.w[1]) > 1);

    struct job *job = split(&s, RANKS, NULL, o);
    job->options[1].scale = SUMOPT_SCALE_ALL;
    assert_all_fail(job, SUMOPT_ERROR_OPTION, "different options");
}

Test(ranks, raw_columns_and_labels)
{
    struct sample s = sample_new(300, 4, 1, REAL_LABELS, 6);
    for (int64_t i = 0; i < s.rows; i++) {
        s.x[i * s.features] = 1e7 + 10 * s.x[i * s.features];
        s.x[i * s.features + 1] *= 1e5;
        s.y[i] += 1e6;
    }
    sample_refresh(&s);
    const sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0, 1e-3, true, 1e-8);
    const sumopt_report r = run(split(&s, RANKS, (int[]){0, 100, 101, 300}, o)).report;
    cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED);
    assert_near(r.objective, train(&s.dense, o).report.objective, 2e-8 * r.objective);
}

Test(ranks, ranks_agree_on_features_and_threads)
{
    struct sample s = sample_new(400, 6, 0.8, 2, 7);
    for (int64_t i = 0; i < 100; i++)
        s.x[i * s.features + 5] = 0;
    sample_refresh(&s);
    sumopt_options o = tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 0, true, 1e-8);
    o.mode = SUMOPT_MODE_MINIBATCH;
    o.threads = 3;
    struct job *job = split(&s, 3, (int[]){100, 100, 400}, o);
    job->data[0].features = 5;
    job->options[1].threads = 2;
    const struct fit fit = run(job);
    cr_assert_eq(sumopt_model_features(fit.model), 6);
    cr_assert_eq(fit.report.threads, 2);
    assert_near(objective_of(&s, &o, &fit), train(&s.dense, o).report.objective, 1e-8);
}

struct census {
    int count[RANKS], before[RANKS];
    struct neighbours neighbours[RANKS];
};

static void take_census(sumopt_cluster *cluster, void *context)
{
    struct census *census = context;
    const int rank = cluster->rank;
    census->count[rank] = cluster_count_key(cluster, rank == 1, &census->before[rank]);
    census->neighbours[rank] = team_find_neighbours(cluster, cluster_count_key);
}

Test(ranks, ranks_find_those_on_their_server)
{
    struct census census;
    run_ranks(RANKS, take_census, &census);
    cr_assert_arr_eq(census.count, ((int[]){3, 1, 3, 3}), sizeof census.count);
    cr_assert_arr_eq(census.before, ((int[]){0, 0, 1, 2}), sizeof census.before);
    for (int rank = 0; rank < RANKS; rank++) {
        const struct neighbours all = {RANKS, RANKS, RANKS, rank};
        cr_assert_arr_eq(&census.neighbours[rank], &all, sizeof all);
    }
}

static int sum_alone(void *context, double *values, int64_t count)
{
    return 0;
}

Test(ranks, a_cluster_needs_only_the_fields_of_its_first_release)
{
    struct {
        sumopt_cluster cluster;
        int64_t later_field;
    } grown = {{sizeof grown, .ranks = 1, .all_reduce = sum_alone}};
    cr_assert_eq(sumopt_cluster_agree(&grown.cluster, SUMOPT_OK, NULL), SUMOPT_OK);
    grown.cluster.size = SIZE_THROUGH(sumopt_cluster, failure);
    cr_assert_eq(sumopt_cluster_agree(&grown.cluster, SUMOPT_OK, NULL), SUMOPT_OK);
    grown.cluster.size--;
    cr_assert_eq(sumopt_cluster_agree(&grown.cluster, SUMOPT_OK, NULL), SUMOPT_ERROR_OPTION);
}

Test(ranks, one_ranks_fault_ends_all)
{
    struct sample s = sample_new(100, 4, 1, 2, 8);
    const sumopt_options o = sumopt_default_options();
    struct job *job = split(&s, RANKS, NULL, o);
    job->options[2].tol = 1e-3;
    assert_all_fail(job, SUMOPT_ERROR_OPTION, "different options");
    job = split(&s, RANKS, NULL, o);
    job->options[1].l1 = -1;
    assert_all_fail(job, SUMOPT_ERROR_OPTION, "not -1 (on rank 1)");
    job = split(&s, RANKS, NULL, o);
    job->data[3].features = 3;
    assert_all_fail(job, SUMOPT_ERROR_DATA, "has 3 features, but that of another rank has 4");
    assert_all_fail(split(&s, 2, (int[]){0, 0}, o), SUMOPT_ERROR_DATA, "no rows");

    sumopt_options named = o;
    named.method = SUMOPT_METHOD_SAGA;
    assert_all_fail(split(&s, 2, NULL, named), SUMOPT_ERROR_OPTION, "saga cannot run on several");
    job = split(&s, 2, NULL, o);
    job->options[0].warm_start = train(&s.dense, o).model;
    job->options[1].warm_start = train(&s.dense, tight(o.loss, 0, 1, true, 1e-4)).model;
    job->options[0].max_epochs = job->options[1].max_epochs = 1;
    assert_all_fail(job, SUMOPT_ERROR_OPTION, "the ranks");

    s.x[(int64_t)80 * s.features] = (double)NAN;
    assert_all_fail(split(&s, RANKS, NULL, o), SUMOPT_ERROR_DATA, "the value is NaN (on rank 3)");
}

static int stop_at_step(void *step, const sumopt_progress *progress)
{
    return progress->epochs >= *(double *)step;
}

static int stop_now(void *context)
{
    return 1;
}

Test(ranks, one_ranks_stop_ends_all_with_an_honest_gap)
{
    const struct sample s = sample_new(300, 8, 1, 3, 9);
    for (int k = 0; k < 6; k++) {
        const sumopt_options o = tight(k % 2 ? SUMOPT_LOSS_HINGE : SUMOPT_LOSS_MULTINOMIAL, 0,
                                       k > 3 ? 0 : 1e-3, true, 0);
        struct job *job = split(&s, 3, NULL, o);
        double step = 2;
        job->options[1].context = &step;
        job->options[1].progress = k % 3 == 0 ? stop_at_step : NULL;
        job->options[2].interrupt = k % 3 == 1 ? stop_now : NULL;
        job->options[2].max_seconds = k % 3 == 2 ? 1e-3 : 0;
        const struct fit fit = run(job);
        cr_assert_eq(fit.report.status,
                     k % 3 == 2 ? SUMOPT_STATUS_MAX_SECONDS : SUMOPT_STATUS_INTERRUPTED);
        assert_near(fit.report.objective, objective_of(&s, &o, &fit), 1e-9);
        cr_assert_leq(fit.report.objective - fit.report.gap,
                      train(&s.dense, tight(o.loss, 0, o.l2, true, 1e-6)).report.objective);
    }
}

struct saved {
    int count;
    const char *path;
};

static void save(void *context, const sumopt_model *model)
{
    struct saved *saved = context;
    saved->count += !sumopt_model_save(model, saved->path, NULL);
}

Test(ranks, a_checkpoint_resumes_the_run)
{
    const struct sample s = sample_new(400, 10, 1, 3, 10);
    sumopt_options o = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, true, 1e-9);
    struct saved saved = {0, scratch_path("checkpoint")};
    struct job *job = split(&s, 2, NULL, o);
    job->options[0].checkpoint = save;
    job->options[0].context = &saved;
    const sumopt_report cold = run(job).report;
    cr_assert_gt(saved.count, 3);

    sumopt_model *model;
    cr_assert_eq(sumopt_model_load(saved.path, &model, NULL), SUMOPT_OK);
    o.warm_start = fit_of(model, cold).model;
    const sumopt_report warm = assert_same_optimum(&s, 2, NULL, o).report;
    cr_assert_lt(2 * warm.exchanges, cold.exchanges);
}

/* Each rank lacks some columns that others have, and one has no rows. */
Test(ranks, hashed_features_cost_only_those_that_occur)
{
    const struct sample s = sample_new(60, 50, 0.06, 2, 1);
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-12);
    const struct fit plain = train(&s.dense, options);
    const int64_t values = ((const int64_t *)s.sparse.offsets)[s.rows];
    for (int64_t features = 1 << 15; features <= SUMOPT_MAX_FEATURES; features <<= 16) {
        const int64_t spacing = features / s.features;
        struct sample hashed = s;
        int32_t *indices = KEEP(int32_t, values);
        for (int64_t at = 0; at < values; at++)
            indices[at] = features - 1 - (s.features - 1 - s.sparse.indices[at]) * spacing;
        hashed.sparse.indices = indices;
        hashed.sparse.features = features;
        hashed.dense = hashed.sparse;
        struct job *job = split(&hashed, RANKS, (int[]){5, 5, 30, 60}, options);
        run_ranks(RANKS, train_rank, job);
        for (int rank = 0; rank < RANKS; rank++) {
            cr_assert_eq(job->errors[rank].code, SUMOPT_OK, "%s", job->errors[rank].message);
            cr_assert_eq(job->reports[rank].status, SUMOPT_STATUS_CONVERGED);
            for (int j = 0; j < s.features; j++) {
                double w;
                sumopt_model_coef(job->models[rank], 0,
                                  features - 1 - (s.features - 1 - j) * spacing, 1, &w);
                assert_near(w, plain.w[j], 1e-4);
            }
            sumopt_model_free(job->models[rank]);
        }
        job->options[0].cluster = NULL;
        job->options[0].lower = 1; /* so that every feature needs a weight */
        if (features == SUMOPT_MAX_FEATURES)
            cr_assert_eq(sumopt_train(&hashed.sparse, job->options, job->models, NULL, NULL),
                         SUMOPT_ERROR_DATA);
    }
}

/* Under L1 the steps are taken on a working set, and a checkpoint must still have them. */
Test(ranks, a_checkpoint_has_the_steps_on_a_working_set)
{
    const struct sample s = sample_new(200, 600, 0.1, 2, 11);
    sumopt_options o = tight(SUMOPT_LOSS_LOGISTIC, 2e-3, 0, true, 1e-9);
    o.max_epochs = 3;
    struct saved saved = {0, scratch_path("working_set_checkpoint")};
    struct job *job = split(&s, 2, NULL, o);
    job->options[0].checkpoint = save;
    job->options[0].context = &saved;
    const sumopt_report report = run(job).report;

    sumopt_model *model;
    cr_assert_eq(sumopt_model_load(saved.path, &model, NULL), SUMOPT_OK);
    const struct fit kept = fit_of(model, report);
    cr_assert_gt(saved.count, 2);
    assert_near(objective_of(&s, &o, &kept), report.objective, 1e-12);
}

Test(ranks, a_working_set_takes_ranks_without_rows)
{
    const struct sample s = sample_new(200, 600, 0.1, 2, 12);
    for (int is_kinked = 0; is_kinked < 2; is_kinked++) {
        const sumopt_loss loss = is_kinked ? SUMOPT_LOSS_HINGE : SUMOPT_LOSS_LOGISTIC;
        assert_same_optimum(&s, RANKS, (int[]){0, 150, 150, 200}, tight(loss, 2e-3, 0, true, 1e-6));
    }
}
