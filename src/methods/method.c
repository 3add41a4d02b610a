#include "methods/method.h"

static const struct {
    const char *name;
    const struct method *levels[ISA_COUNT]; /* level 0 serves every instruction set */
} methods[] = {
    [SUMOPT_METHOD_AUTO] = {"auto", {NULL}},
    [SUMOPT_METHOD_SAG] = {"sag", PER_ISA(method_sag)},
    [SUMOPT_METHOD_SAGA] = {"saga", PER_ISA(method_saga)},
    [SUMOPT_METHOD_SVRG] = {"svrg", PER_ISA(method_svrg)},
    [SUMOPT_METHOD_SDCA] = {"sdca", PER_ISA(method_sdca)},
    [SUMOPT_METHOD_POINT_SAGA] = {"point-saga", PER_ISA(method_point_saga)},
    [SUMOPT_METHOD_PROX2_SAGA] = {"prox2-saga", PER_ISA(method_prox2_saga)},
    [SUMOPT_METHOD_SGD] = {"sgd", PER_ISA(method_sgd)},
    [SUMOPT_METHOD_GD] = {"gd", {&method_gd}},
    [SUMOPT_METHOD_AGD] = {"agd", {&method_agd}},
    [SUMOPT_METHOD_NEWTON] = {"newton", {&method_newton}},
};

const char *method_name(int number)
{
    return number >= 0 && number < COUNT_OF(methods) ? methods[number].name : NULL;
}

const struct method *method_find(sumopt_method number, sumopt_isa isa)
{
    if (!method_name((int)number))
        return NULL;
    return methods[number].levels[methods[number].levels[0] ? 0 : isa];
}

/* Defazio's step, in a form that does not cancel; a batch of b proximal points allows sqrt(b) times
 * as much. Prox2-SAGA takes the same. */
double point_saga_step_size(const struct conditioning *c)
{
    const double n = c->n, l = c->row_smoothness, mu = c->convexity / c->batch;
    if (mu == 0)
        return 1 / c->batch_smoothness;
    return 2 / (mu * (sqrt(square(n - 1) + 4 * n * l / mu) + n - 1));
}
