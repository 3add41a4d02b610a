/* sumopt_train and sumopt_path: from solvers to models and reports. */

#include "core/path.h"
#include "core/task.h"
#include "io/schema.h"

void report_add(sumopt_report *report, const struct solver *s, sumopt_status status, double seconds)
{
    const struct ledger *ledger = s->ledger;
    /* A warm start can be certified before any method begins. */
    const sumopt_method method = ledger->method ? ledger->method : s->options->method;
    report->size = sizeof *report;
    report->status = worse_status(report->status, status);
    report->method = method > report->method ? method : report->method;
    if (!report->first_method)
        report->first_method = ledger->first_method ? ledger->first_method : method;
    report->outer = ledger->outer > report->outer ? ledger->outer : report->outer;
    if (!report->outer)
        report->outer = SUMOPT_OUTER_NONE;
    report->mode = resolved_mode(s->options, s->crew->size);
    report->isa = s->crew->isa;
    report->pin = team_binding(s->crew->team);
    report->threads = s->crew->size;
    report->objective += s->best.objective;
    report->gap += s->judge.can_prove ? s->best.gap : (double)NAN;
    report->l1 = s->problem->l1;
    report->l2 = s->problem->l2;
    report->epochs = max64(report->epochs, (int64_t)ceil(ledger->epochs - 1e-3));
    report->solve_seconds += seconds;
    report->epoch_seconds += ledger->epoch_seconds;
}

static sumopt_model *new_model(const struct task *task)
{
    const struct design *design = &task->design;
    sumopt_model *model = model_new(task->options.loss, task->classes, task->data.features,
                                    design->features, design->rows.columns);
    if (!model)
        return NULL;
    copy_doubles(model->labels, task->labels, task->classes);
    if (task->data.schema && !(model->schema = schema_copy(task->data.schema))) {
        sumopt_model_free(model);
        return NULL;
    }
    return model;
}

/* What centring adds to the intercept. */
static double centre_score(const struct design *design, const double *w)
{
    double score = 0;
    for (int64_t column = 0; design->centre && column < design->rows.columns; column++)
        score += design->centre[column] * w[column];
    return score;
}

static void store_solution(struct task *task, const double *w, int part, sumopt_model *model)
{
    const struct problem *p = &task->problem;
    const struct design *design = &task->design;
    for (int64_t k = part; k < part + p->outputs; k++, w += p->width) {
        double *coef = model->coef + k * model->columns;
        for (int64_t column = 0; column < p->rows->columns; column++)
            coef[model_column(model, design->features, column)] = w[column] + 0.0; /* -0 is 0 */
        model->intercepts[k] = p->intercept ? w[p->width - 1] - centre_score(design, w) : 0;
    }
}

static void load_solution(const struct task *task, const sumopt_model *model, int part, double *w)
{
    const struct problem *p = &task->problem;
    for (int k = part; k < part + p->outputs; k++, w += p->width) {
        for (int64_t column = 0; column < p->rows->columns; column++) {
            sumopt_model_coef(model, k, listed_row(task->design.features, column), 1, &w[column]);
            w[column] = greater(problem_floor(p, column), w[column]);
        }
        if (p->intercept)
            w[p->width - 1] = model->intercepts[k] + centre_score(&task->design, w);
    }
}

static sumopt_code check_warm_start(const struct task *task, sumopt_error *error)
{
    const sumopt_model *model = task->options.warm_start;
    const int vectors = model_vectors(task->problem.loss, task->classes);
    if (model && (model->classes != task->classes || model->vectors != vectors))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "the warm start has %d classes and %d weight vectors, but this problem has %d "
                    "and %d",
                    model->classes, model->vectors, task->classes, vectors);
    return SUMOPT_OK;
}

static bool fit_part(struct task *task, int part, int count, const sumopt_penalty *penalties,
                     sumopt_model **models, sumopt_report *reports, int first_problem)
{
    struct ledger ledger = {0};
    struct solver solver = {&task->problem, &task->design, &task->crew,
                            &task->options, &ledger,       .tol = task->options.tol};
    double start = seconds_now();
    task_select_part(task, part);
    bool ok = solver_init(&solver);
    if (ok && task->options.warm_start) {
        load_solution(task, task->options.warm_start, part, solver.w);
        solver_warm(&solver);
    }
    struct path path = {&solver, &task->problem, penalties, .count = count};
    path_begin(&path);
    for (int point = 0; ok && point < count; point++) {
        ledger = (struct ledger){.check_seconds = ledger.check_seconds,
                                 .problem = first_problem + point,
                                 .method = ledger.method};
        sumopt_status status;
        if (!(ok = path_solve(&path, point, &status)))
            break;
        store_solution(task, solver.w, part, models[point]);
        const double now = seconds_now();
        report_add(&reports[point], &solver, status, now - start);
        start = now;
    }
    solver_free(&solver);
    return ok;
}

sumopt_code task_fit(struct task *task, int count, const sumopt_penalty *penalties,
                     sumopt_model **models, sumopt_report *reports, int first_problem,
                     sumopt_error *error)
{
    TRY(check_warm_start(task, error));
    for (int point = 0; point < count; point++)
        TRY(options_check_penalty(&task->options, penalties[point], error));
    bool ok = true;
    for (int point = 0; point < count; point++) {
        reports[point] = (sumopt_report){0};
        models[point] = ok ? new_model(task) : NULL;
        ok = models[point];
    }
    for (int part = 0; ok && part < task_parts(task); part++)
        ok = fit_part(task, part, count, penalties, models, reports, first_problem + part * count);
    for (int point = 0; !ok && point < count; point++) {
        sumopt_model_free(models[point]);
        models[point] = NULL;
    }
    return ok ? SUMOPT_OK : out_of_memory(error);
}

/* Without `penalties`, there is one, from the options. */
static sumopt_code fit_all_rows(struct task *task, int count, const sumopt_penalty *penalties,
                                sumopt_model **models, sumopt_report *reports, sumopt_error *error)
{
    TRY(task_weigh(task, NULL, 0, error));
    const sumopt_penalty own = resolved_penalty(&task->options, task->total_weight);
    return task_fit(task, count, penalties ? penalties : &own, models, reports, 0, error);
}

static sumopt_code train(const sumopt_data *data, const sumopt_options *options, int count,
                         const sumopt_penalty *penalties, sumopt_model **models,
                         sumopt_report *results, sumopt_error *error)
{
    if (!models)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the model argument is NULL");
    for (int point = 0; point < count; point++)
        models[point] = NULL;
    const double start = seconds_now();
    struct pool pool = {0};
    struct task task = {0};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, count);
    sumopt_code code = reports ? task_open(&task, data, options, error) : out_of_memory(error);
    if (!code)
        code = fit_all_rows(&task, count, penalties, models, reports, error);
    task_close(&task);

    if (!code && results) {
        /* The first point bears the set-up. */
        reports[0].solve_seconds = seconds_now() - start;
        for (int point = 1; point < count; point++)
            reports[0].solve_seconds -= reports[point].solve_seconds;
        const size_t size = results->size;
        for (int point = 0; point < count; point++)
            export_struct((char *)results + (size_t)point * size, size, &reports[point]);
    }
    pool_clear(&pool);
    return code;
}

sumopt_code sumopt_train(const sumopt_data *data, const sumopt_options *options,
                         sumopt_model **model, sumopt_report *report, sumopt_error *error)
{
    return train(data, options, 1, NULL, model, report, error);
}

sumopt_code sumopt_path(const sumopt_data *data, const sumopt_options *options, int count,
                        const sumopt_penalty *penalties, sumopt_model **models,
                        sumopt_report *reports, sumopt_error *error)
{
    if (count < 1 || !penalties)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a path needs at least one penalty");
    return train(data, options, count, penalties, models, reports, error);
}
