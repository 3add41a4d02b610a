/* LIBLINEAR's solver types and settings. */
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "compat/compat.h"

/* Each tolerance lies well below what LIBLINEAR reaches at its default eps. */
static const struct solver_type solver_types[SOLVER_TYPES] = {
    [0] = {"L2R_LR", SUMOPT_LOSS_LOGISTIC, .is_newton = true, 0.01, 1e-7},
    [1] = {"L2R_L2LOSS_SVC_DUAL", SUMOPT_LOSS_SQUARED_HINGE, .default_eps = 0.1, 1e-6},
    [2] = {"L2R_L2LOSS_SVC", SUMOPT_LOSS_SQUARED_HINGE, .is_newton = true, 0.01, 1e-7},
    [3] = {"L2R_L1LOSS_SVC_DUAL", SUMOPT_LOSS_HINGE, .default_eps = 0.1, 1e-5},
    [4] = {"MCSVM_CS", SUMOPT_LOSS_CRAMMER_SINGER, .default_eps = 0.1, 1e-4},
    [5] = {"L1R_L2LOSS_SVC", SUMOPT_LOSS_SQUARED_HINGE, .is_l1 = true, .default_eps = 0.01, 1e-5},
    [6] = {"L1R_LR", SUMOPT_LOSS_LOGISTIC, .is_l1 = true, .default_eps = 0.01, 1e-5},
    [7] = {"L2R_LR_DUAL", SUMOPT_LOSS_LOGISTIC, .default_eps = 0.1, 1e-7},
    [11] = {"L2R_L2LOSS_SVR", SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE, .is_regression = true,
            .is_newton = true, 1e-4, 1e-10},
    [12] = {"L2R_L2LOSS_SVR_DUAL", SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE, .is_regression = true,
            .default_eps = 0.1, 1e-6},
    [13] = {"L2R_L1LOSS_SVR_DUAL", SUMOPT_LOSS_EPSILON_INSENSITIVE, .is_regression = true,
            .default_eps = 0.1, 1e-5},
#if LINEAR_ABI >= 240
    [21] = {"ONECLASS_SVM", SUMOPT_LOSS_HINGE, .is_one_class = true, .default_eps = 0.01, 1e-7},
#endif
};

const struct solver_type *solver_type_find(int number)
{
    return number >= 0 && number < SOLVER_TYPES && solver_types[number].name ? &solver_types[number]
                                                                             : NULL;
}

#if LINEAR_ABI >= 240
bool has_free_bias(const struct parameter *parameter)
{
    return !parameter->regularize_bias;
}

double nu_of(const struct parameter *parameter)
{
    return parameter->nu;
}

double rho_of(const struct model *model)
{
    return check_oneclass_model(model) ? model->rho : 0;
}

void set_rho(struct model *model, double rho)
{
    model->rho = rho;
}

double get_decfun_rho(const struct model *model)
{
    return rho_of(model);
}

int check_oneclass_model(const struct model *model)
{
    const struct solver_type *type = solver_type_find(model->param.solver_type);
    return type && type->is_one_class;
}
#else
bool has_free_bias(const struct parameter *parameter)
{
    return false;
}

double nu_of(const struct parameter *parameter)
{
    return 0;
}

double rho_of(const struct model *model)
{
    return 0;
}

void set_rho(struct model *model, double rho)
{
}
#endif

static bool recalculates_in_vain(const struct parameter *parameter)
{
#if LINEAR_ABI >= 250
    return parameter->w_recalc && parameter->solver_type != 1 && parameter->solver_type != 3;
#else
    return false;
#endif
}

/* Two layouts share the soname 4. A program with the later one has its nu, a fraction, where the
 * earlier has a pointer, and no address has such bits. */
static bool has_later_layout(const struct parameter *parameter)
{
    double nu = 0;
    if (LINEAR_ABI < 240 && sizeof parameter->init_sol == sizeof nu)
        memcpy(&nu, &parameter->init_sol, sizeof parameter->init_sol);
    return nu > 1e-9 && nu <= 1;
}

struct parameter effective_parameter(const struct problem *problem, struct parameter parameter)
{
    const struct solver_type *type = solver_type_find(parameter.solver_type);
    if (type && !type->is_newton && !has_later_layout(&parameter))
        parameter.init_sol = NULL;
    if (type && !type->is_regression)
        parameter.p = 0;
#if LINEAR_ABI >= 250
    parameter.w_recalc = false;
#endif
#if LINEAR_ABI >= 240
    if (type && ((!type->is_newton && !type->is_l1) || problem->bias != 1))
        parameter.regularize_bias = 1;
#endif
    return parameter;
}

static const char *check_class_weights(const struct parameter *parameter)
{
    if (parameter->nr_weight > 0 && (!parameter->weight || !parameter->weight_label))
        return "nr_weight > 0, but there are no weights";
    for (int i = 0; i < parameter->nr_weight; i++)
        if (!(parameter->weight[i] >= 0 && isfinite(parameter->weight[i])))
            return "a class weight is negative or not finite";
    return NULL;
}

const char *check_parameter(const struct problem *problem, const struct parameter *parameter)
{
    const struct solver_type *type = solver_type_find(parameter->solver_type);
    if (has_later_layout(parameter))
        return "this program was built for LIBLINEAR 2.40 to 2.43: use the liblinear.so.4 in "
               "sumopt's folder upstream/";
    if (!(parameter->eps > 0))
        return "eps <= 0";
    if (!(parameter->C > 0))
        return "C <= 0";
    if (!type)
        return "unknown solver type";
    if (!(parameter->p >= 0) && (type->is_regression || LINEAR_ABI < 240))
        return "p < 0";
    if (type->is_one_class && !(nu_of(parameter) > 0 && nu_of(parameter) <= 1))
        return "nu <= 0 or nu > 1";
    if (type->is_one_class && problem && problem->bias >= 0)
        return "a one-class SVM takes no bias column";
    if (has_free_bias(parameter) && problem && problem->bias != 1)
        return "an unregularized bias (-R) needs -B 1";
    if (has_free_bias(parameter) && !type->is_newton && !type->is_l1)
        return "an unregularized bias (-R) needs solver 0, 2, 5, 6 or 11";
    if (parameter->init_sol && !type->is_newton)
        return "an initial solution needs solver 0, 2 or 11";
    if (recalculates_in_vain(parameter))
        return "w_recalc needs solver 1 or 3";
    return check_class_weights(parameter);
}

void destroy_param(struct parameter *parameter)
{
    free(parameter->weight_label);
    free(parameter->weight);
    free(parameter->init_sol);
    parameter->weight_label = NULL;
    parameter->weight = parameter->init_sol = NULL;
}

/* The interface demands this one piece of global state. */
static _Atomic(void (*)(const char *)) print_hook;

void set_print_string_function(void (*print)(const char *))
{
    atomic_store(&print_hook, print);
}

void inform(const char *text, ...)
{
    char line[512];
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(line, sizeof line, text, arguments);
    va_end(arguments);
    void (*print)(const char *) = atomic_load(&print_hook);
    if (print) {
        print(line);
    } else {
        fputs(line, stdout);
        fflush(stdout);
    }
}
