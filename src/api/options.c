#include "api/options.h"

#include "modes/mode.h"
#include "solvers/solver.h"

#define REFUSE(...) FAIL(error, SUMOPT_ERROR_OPTION, __VA_ARGS__)

void sumopt_options_init(sumopt_options *options, size_t size)
{
    const sumopt_options defaults = {
        .size = sizeof defaults,
        .intercept = 1,
        .epsilon = 0.1,
        .l2 = SUMOPT_DEFAULT_L2,
        .average = 1,
        .local_steps = 1,
        .tol = 1e-4,
        .seed = 1,
        .power = 1.5,
        .delta = 1,
        .quantile = 0.5,
        .theta = 1,
        .lower = -HUGE_VAL,
        .upper = HUGE_VAL,
    };
    memset(options, 0, size);
    export_struct(options, size, &defaults);
}

sumopt_penalty resolved_penalty(const sumopt_options *options, double total_weight)
{
    sumopt_penalty penalty = {options->l1, options->l2};
    if (options->C > 0)
        penalty.l2 = 1 / (options->C * total_weight);
    else if (options->l2 == SUMOPT_DEFAULT_L2)
        penalty.l2 = options->l1 > 0 ? 0 : 1 / total_weight;
    return penalty;
}

static sumopt_code check_ranges(const sumopt_options *o, sumopt_error *error)
{
    const struct {
        const char *name;
        double value;
    } numbers[] = {
        {"epsilon", o->epsilon},
        {"l1", o->l1},
        {"l2", o->l2 == SUMOPT_DEFAULT_L2 ? 0 : o->l2},
        {"C", o->C},
        {"step", o->step},
        {"kappa", o->kappa},
        {"tol", o->tol},
        {"max-seconds", o->max_seconds},
        {"checkpoint-seconds", o->checkpoint_seconds},
        {"max-epochs", (double)o->max_epochs},
        {"inner-length", (double)o->inner_length},
        {"flush-every", (double)o->flush_every},
        {"batch", (double)o->batch},
        {"batch-growth", o->batch_growth},
        {"check-every", o->check_every},
        {"threads", o->threads},
        {"memory", (double)o->memory},
        {"class_weight_count", o->class_weight_count},
    };
    for (int i = 0; i < COUNT_OF(numbers); i++)
        if (!(numbers[i].value >= 0 && isfinite(numbers[i].value)))
            return REFUSE("%s must be a finite number, at least 0, not %g", numbers[i].name,
                          numbers[i].value);

    const int choices[] = {
        [SUMOPT_CHOICE_LOSS] = (int)o->loss,         [SUMOPT_CHOICE_METHOD] = (int)o->method,
        [SUMOPT_CHOICE_OUTER] = (int)o->outer,       [SUMOPT_CHOICE_MODE] = (int)o->mode,
        [SUMOPT_CHOICE_SAMPLING] = (int)o->sampling, [SUMOPT_CHOICE_SCHEDULE] = (int)o->schedule,
        [SUMOPT_CHOICE_PIN] = (int)o->pin,           [SUMOPT_CHOICE_ISA] = (int)o->isa,
    };
    for (int i = 0; i < COUNT_OF(choices); i++)
        if (!sumopt_name((sumopt_choice)i, choices[i]))
            return REFUSE("there is no %s number %d", choice_title((sumopt_choice)i), choices[i]);

    if (!(o->power > 1 && o->power < 2))
        return REFUSE("power must be between 1 and 2, not %g: for those use loss poisson or gamma",
                      o->power);
    if (!(o->delta > 0 && o->delta < 1e140))
        return REFUSE("delta must be a finite number above 0, not %g", o->delta);
    if (!(o->quantile > 0 && o->quantile < 1))
        return REFUSE("quantile must be between 0 and 1, not %g", o->quantile);
    if (!(o->theta > 0 && o->theta < 1e140))
        return REFUSE("theta must be a finite number above 0, not %g", o->theta);
    if (!(o->l1_ratio >= 0 && o->l1_ratio <= 1))
        return REFUSE("l1-ratio must be from 0 to 1, not %g", o->l1_ratio);
    if (o->l1_ratio > 0 && (o->C > 0 || o->l2 > 0))
        return REFUSE("l1-ratio sets the L2 penalty: give no l2 or C with it");
    if (o->threads > SUMOPT_MAX_THREADS)
        return REFUSE("threads must be at most %d, not %d", SUMOPT_MAX_THREADS, o->threads);
    if (o->C > 0 && o->l2 != SUMOPT_DEFAULT_L2)
        return REFUSE("C and l2 both set the L2 penalty: give only one");
    if (o->batch_growth > 0 && o->batch_growth < 1)
        return REFUSE("batch-growth must be at least 1, not %g", o->batch_growth);
    if (o->class_weight_count && (!o->class_weights || !o->class_weight_labels))
        return REFUSE("class_weights or class_weight_labels is NULL");
    if ((o->class_weight_count || o->balance_classes) && !loss_find((int)o->loss)->classifies)
        return REFUSE("class weights need a classification loss, such as logistic");
    return SUMOPT_OK;
}

static sumopt_code settle_scale(sumopt_options *o, sumopt_error *error)
{
    if (!sumopt_name(SUMOPT_CHOICE_SCALE, (int)o->scale))
        return REFUSE("there is no scaling number %d", (int)o->scale);
    if (o->standardize && o->scale == SUMOPT_SCALE_NUMBERS)
        return REFUSE("standardize means scale all, not numbers: give only one");
    o->scale = o->standardize ? SUMOPT_SCALE_ALL : o->scale;
    return SUMOPT_OK;
}

/* Nothing reads `nonnegative` after this. */
static sumopt_code settle_bounds(sumopt_options *o, const sumopt_sum *sum, sumopt_error *error)
{
    o->lower = o->nonnegative ? dmax(0, o->lower) : o->lower;
    if (!bounds_are_sound((struct interval){o->lower, o->upper}))
        return REFUSE("no weight is between lower = %g and upper = %g", o->lower, o->upper);
    if (o->groups && (options_need_column_bounds(o) || isfinite(o->upper) ||
                      (isfinite(o->lower) && o->lower != 0)))
        return REFUSE("the group lasso takes no bounds but nonnegative");
    if (sum && (o->groups || options_need_column_bounds(o)))
        return REFUSE("a user's sum takes no groups, and no bounds but one interval that contains "
                      "0: give its penalty and penalty_prox");
    return SUMOPT_OK;
}

/* Whatever `loss` was, the labels and the model are then those of a regression. */
static sumopt_code settle_own_loss(sumopt_options *o, const sumopt_sum *sum, sumopt_error *error)
{
    if (!o->own_loss)
        return SUMOPT_OK;
    sumopt_own_loss own = sumopt_default_own_loss();
    TRY(import_struct(&own, o->own_loss, SIZE_THROUGH(sumopt_own_loss, context), "own_loss",
                      error));
    if (!own.evaluate)
        return REFUSE("own_loss->evaluate is NULL");
    if (sum || o->cluster)
        return REFUSE("a loss of your own takes no %s", sum ? "sum of your own" : "cluster");
    if (o->class_weight_count || o->balance_classes)
        return REFUSE("a loss of your own knows no classes: weigh the rows");
    o->loss = SUMOPT_LOSS_SQUARED;
    return SUMOPT_OK;
}

/* Fills in what the papers do, where nothing else was asked for. */
static sumopt_code settle_textbook(sumopt_options *o, sumopt_error *error)
{
    if (!o->textbook)
        return SUMOPT_OK;
    o->method = o->method ? o->method : SUMOPT_METHOD_SAGA;
    if (o->mode == SUMOPT_MODE_AUTO)
        o->mode = o->threads > 1 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_SERIAL;
    const struct method *method = method_find(o->method, SUMOPT_ISA_PORTABLE);
    const bool is_lockfree = o->mode == SUMOPT_MODE_LOCKFREE;
    const bool is_batched = o->mode == SUMOPT_MODE_MINIBATCH;
    if (!method || !method->has_textbook || ((is_lockfree || is_batched) && !method->sweep_shared))
        return REFUSE("%s has no textbook form in mode %s: use sgd, svrg, saga or sdca, or in mode "
                      "serial also sag or point-saga",
                      method_name((int)o->method), sumopt_name(SUMOPT_CHOICE_MODE, (int)o->mode));
    if (o->flush_every > 1 || o->outer > SUMOPT_OUTER_NONE || o->outer == SUMOPT_OUTER_AUTO ||
        o->sampling == SUMOPT_SAMPLING_ADAPTIVE)
        return REFUSE("textbook takes no flush-every, outer loop or adaptive sampling");
    o->flush_every = is_lockfree;
    o->local_steps = !is_batched;
    o->average = 0;
    if (!o->sampling) /* PASSCoDe permutes each thread's rows */
        o->sampling =
            is_lockfree && method->is_dual ? SUMOPT_SAMPLING_SHUFFLE : SUMOPT_SAMPLING_UNIFORM;
    return SUMOPT_OK;
}

/* An option of one mode chooses that mode, and contradicts any other. */
static sumopt_code settle_mode(sumopt_options *o, sumopt_error *error)
{
    if (o->batch_growth > 1)
        o->local_steps = 0;
    const bool is_batched = o->batch || !o->local_steps;
    if (o->mode == SUMOPT_MODE_AUTO && (is_batched || o->flush_every || o->simulate))
        o->mode = is_batched ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_LOCKFREE;
    if ((o->flush_every || o->simulate) && o->mode != SUMOPT_MODE_LOCKFREE)
        return REFUSE("flush-every and simulate belong to mode lockfree");
    if (is_batched && o->mode != SUMOPT_MODE_MINIBATCH)
        return REFUSE("batch, batch-growth and local-steps belong to mode minibatch");
    if (!o->local_steps && o->sampling >= SUMOPT_SAMPLING_IMPORTANCE)
        return REFUSE("a synchronous mini-batch draws its rows evenly: use sampling shuffle or "
                      "uniform, or local steps");
    return SUMOPT_OK;
}

static sumopt_code check_full_gradient(const sumopt_options *o, const char *name,
                                       sumopt_error *error)
{
    if (o->mode == SUMOPT_MODE_LOCKFREE)
        return REFUSE("%s takes full passes and has no lock-free form: use mode minibatch", name);
    if (o->outer > SUMOPT_OUTER_NONE)
        return REFUSE("outer loops wrap the incremental methods, not %s: use method saga", name);
    if (o->sampling || o->batch || !o->local_steps)
        return REFUSE(
            "%s reads every row in every step, with no sampling or batches: use method saga", name);
    return SUMOPT_OK;
}

static sumopt_code check_loss(const sumopt_options *o, struct traits traits, const char *name,
                              sumopt_error *error)
{
    const struct loss *loss = o->own_loss ? &loss_quadratic_model : loss_find((int)o->loss);
    if (traits.needs_exact_fit && !loss->is_quadratic)
        return REFUSE("%s solves linear equations: use loss squared, with l2 = 0", name);
    if (traits.needs_squared_loss && !loss->is_quadratic)
        return REFUSE("%s takes only loss squared: use method newton", name);
    if (!loss->hessian && !traits.takes_nonsmooth)
        return REFUSE("%s needs a smooth loss, which %s is not: use method sdca or prox2-saga",
                      name, loss->name);
    if (!loss->hessian && o->sampling == SUMOPT_SAMPLING_ADAPTIVE)
        return REFUSE("adaptive sampling needs a smooth loss: use sampling importance");
    return SUMOPT_OK;
}

static sumopt_code check_sum(const sumopt_options *o, const sumopt_sum *sum,
                             const struct method *method, const char *name, sumopt_error *error)
{
    if (!method_traits(o->method).takes_user_sum)
        return REFUSE("%s needs rows of data and cannot take a user's sum: use method saga", name);
    if (method && method->is_proximal && (!sum->prox || sum->fixed_batch > 1))
        return REFUSE("%s needs the prox of single terms: give one, or use method saga", name);
    if (o->method == SUMOPT_METHOD_NEWTON && sum->penalty)
        return REFUSE("%s takes no penalty of your own: use method saga", name);
    if (method && method->needs_smooth_penalty && sum->penalty)
        return REFUSE("%s takes only the L2 penalty: use method prox2-saga", name);
    if (method && method->needs_separable_penalty && sum->penalty)
        return REFUSE("%s takes only the L1 and L2 penalties: use method svrg", name);
    return SUMOPT_OK;
}

/* What only some of the incremental methods rule out. */
static sumopt_code check_rule(const sumopt_options *o, const struct method *method,
                              const char *name, sumopt_error *error)
{
    if (o->mode == SUMOPT_MODE_REFERENCE && !reference_find(o->method))
        return REFUSE("%s has no reference form: use mode serial", name);
    if (method->solves_equations && o->outer > SUMOPT_OUTER_NONE)
        return REFUSE("%s takes no penalty, and so no outer loop: use outer none", name);
    if (method->has_momentum &&
        (o->outer == SUMOPT_OUTER_CATALYST || o->outer == SUMOPT_OUTER_ACCELERATED_APPA))
        return REFUSE("%s has momentum of its own: use outer none or appa", name);
    if (method->has_momentum && method->has_table && o->sampling == SUMOPT_SAMPLING_CYCLIC)
        return REFUSE("%s is unstable on a fixed order of the rows: use sampling shuffle", name);
    if (method->has_momentum && o->random_inner_length)
        return REFUSE("%s averages over an inner loop of fixed length: use method svrg", name);
    return SUMOPT_OK;
}

static sumopt_code check_extrapolation(const sumopt_options *o, const sumopt_sum *sum,
                                       const struct method *method, sumopt_error *error)
{
    if (sum || (method && (!method->is_dual || method->has_momentum)))
        return REFUSE("extrapolation wraps only sdca and miso: use outer catalyst");
    if (o->kappa > 0 || o->groups || options_need_column_bounds(o))
        return REFUSE("extrapolation takes no kappa or groups, and no bounds but one interval that "
                      "contains 0: use outer catalyst");
    return SUMOPT_OK;
}

static sumopt_code check_method(const sumopt_options *o, const sumopt_sum *sum, sumopt_error *error)
{
    const struct method *method = method_find(o->method, SUMOPT_ISA_PORTABLE);
    const char *name = method_name((int)o->method);
    const bool is_auto = o->method == SUMOPT_METHOD_AUTO;
    const struct traits traits = is_auto ? (struct traits){0} : method_traits(o->method);
    if (o->cluster && sum)
        return REFUSE("a user's sum takes no cluster");
    if (o->cluster && !is_auto && o->method != SUMOPT_METHOD_NEWTON)
        return REFUSE("%s cannot run on several ranks: use method auto", name);
    if (o->cluster)
        TRY(check_full_gradient(o, "the solver of several ranks", error));
    if (o->step > 0 && !traits.has_step)
        return REFUSE("method %s has no step to set: name one that has, such as saga", name);
    if (o->schedule && !(method && method->needs_schedule))
        return REFUSE("a schedule belongs to method sgd");
    if ((o->inner_length || o->random_inner_length) && !(method && method->inner_epochs))
        return REFUSE("an inner length belongs to method svrg, katyusha or mig");
    if (o->kappa > 0 && o->outer <= SUMOPT_OUTER_NONE)
        return REFUSE("kappa belongs to a named outer loop, such as catalyst");
    if (o->outer == SUMOPT_OUTER_EXTRAPOLATION)
        TRY(check_extrapolation(o, sum, method, error));
    if (o->outer == SUMOPT_OUTER_DUAL_APPA && (sum || (!is_auto && !traits.is_dual_ascent)))
        return REFUSE("dual-appa wraps only sdca, miso and apcg: use outer appa");
    const bool has_no_search =
        method && (method->is_proximal || method->is_dual || method->solves_equations);
    if (o->sampling == SUMOPT_SAMPLING_ADAPTIVE && (is_auto ? !sum : has_no_search))
        return REFUSE("adaptive sampling follows a gradient method's line search: use method sag, "
                      "or sampling importance");
    if (is_auto)
        return SUMOPT_OK;
    const bool has_bounds =
        options_need_column_bounds(o) || isfinite(o->lower) || isfinite(o->upper);
    if (has_bounds && !traits.takes_bounds)
        return REFUSE("%s takes no bounds: use method auto", name);
    if (o->groups && !traits.takes_groups)
        return REFUSE("%s does not take the group lasso: use method auto", name);
    if (!traits.is_incremental)
        TRY(check_full_gradient(o, name, error));
    else
        TRY(check_rule(o, method, name, error));
    return sum ? check_sum(o, sum, method, name, error) : check_loss(o, traits, name, error);
}

sumopt_code options_check_penalty(const sumopt_options *o, sumopt_penalty penalty,
                                  sumopt_error *error)
{
    if (!(penalty.l1 >= 0 && penalty.l2 >= 0 && isfinite(penalty.l1 + penalty.l2)))
        return REFUSE("penalties must be finite and at least 0, not l1 = %g and l2 = %g",
                      penalty.l1, penalty.l2);
    const struct method *method = method_find(o->method, SUMOPT_ISA_PORTABLE);
    const bool has_outer = o->outer != SUMOPT_OUTER_DEFAULT && o->outer != SUMOPT_OUTER_NONE;
    if (o->outer == SUMOPT_OUTER_EXTRAPOLATION && penalty.l2 == 0)
        return REFUSE("extrapolation needs l2 > 0: use outer catalyst or dual-appa");
    if (method && method->is_dual && penalty.l2 == 0 && !has_outer)
        return REFUSE("%s alone needs l2 > 0: add outer %sdual-appa", method_name((int)o->method),
                      method->has_momentum ? "" : "catalyst or ");
    if (method && method->solves_equations && (penalty.l1 > 0 || penalty.l2 > 0))
        return REFUSE("%s solves linear equations, with no penalty: use l2 = 0, or method sdca",
                      method_name((int)o->method));
    if (method && method->needs_smooth_penalty && penalty.l1 > 0)
        return REFUSE("%s takes only the L2 penalty: use method prox2-saga",
                      method_name((int)o->method));
    if (o->method && method_traits(o->method).needs_ridge && (penalty.l2 == 0 || penalty.l1 > 0))
        return REFUSE("%s needs l2 > 0 and no other penalty: use method gram",
                      method_name((int)o->method));
    if (o->schedule == SUMOPT_SCHEDULE_PEGASOS && penalty.l2 == 0 && !has_outer)
        return REFUSE("the pegasos schedule needs l2 > 0: use schedule sqrt");
    return SUMOPT_OK;
}

sumopt_code options_import(sumopt_options *options, const sumopt_options *given,
                           const sumopt_sum *sum, sumopt_error *error)
{
    *options = sumopt_default_options();
    if (given)
        TRY(import_struct(options, given, SIZE_THROUGH(sumopt_options, context), "options", error));
    TRY(settle_own_loss(options, sum, error));
    TRY(check_ranges(options, error));
    TRY(settle_scale(options, error));
    TRY(settle_bounds(options, sum, error));
    TRY(settle_mode(options, error));
    TRY(settle_textbook(options, error));
    TRY(settle_mode(options, error));
    return check_method(options, sum, error);
}

sumopt_code sumopt_check_options(const sumopt_options *given, sumopt_error *error)
{
    sumopt_options options;
    TRY(options_import(&options, given, NULL, error));
    return options_check_penalty(&options, resolved_penalty(&options, 1), error);
}
