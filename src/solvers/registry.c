#include "solvers/solver.h"

static const struct {
    const char *name;
    const struct solver *solver;
} methods[] = {
    [SUMOPT_METHOD_AUTO] = {"auto", NULL},
    [SUMOPT_METHOD_SAG] = {"sag", &solver_incremental},
    [SUMOPT_METHOD_SAGA] = {"saga", &solver_incremental},
    [SUMOPT_METHOD_SVRG] = {"svrg", &solver_incremental},
    [SUMOPT_METHOD_SDCA] = {"sdca", &solver_incremental},
    [SUMOPT_METHOD_POINT_SAGA] = {"point-saga", &solver_incremental},
    [SUMOPT_METHOD_PROX2_SAGA] = {"prox2-saga", &solver_incremental},
    [SUMOPT_METHOD_SGD] = {"sgd", &solver_incremental},
    [SUMOPT_METHOD_GD] = {"gd", &solver_gradient},
    [SUMOPT_METHOD_AGD] = {"agd", &solver_gradient},
    [SUMOPT_METHOD_NEWTON] = {"newton", &solver_newton},
    [SUMOPT_METHOD_INTERIOR_POINT] = {"interior-point", &solver_interior},
    [SUMOPT_METHOD_GRAM] = {"gram", &solver_gram},
    [SUMOPT_METHOD_KERNEL] = {"kernel", &solver_kernel},
    [SUMOPT_METHOD_MISO] = {"miso", &solver_incremental},
    [SUMOPT_METHOD_KATYUSHA] = {"katyusha", &solver_incremental},
    [SUMOPT_METHOD_MIG] = {"mig", &solver_incremental},
    [SUMOPT_METHOD_APCG] = {"apcg", &solver_incremental},
    [SUMOPT_METHOD_RPDG] = {"rpdg", &solver_incremental},
    [SUMOPT_METHOD_KACZMARZ] = {"kaczmarz", &solver_incremental},
};

_Static_assert(COUNT_OF(methods) <= MAX_METHODS, "raise MAX_METHODS");

const char *method_name(int number)
{
    return number >= 0 && number < COUNT_OF(methods) ? methods[number].name : NULL;
}

const struct solver *solver_find(sumopt_method method)
{
    return method_name((int)method) ? methods[method].solver : NULL;
}
