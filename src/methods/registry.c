#include "methods/method.h"

static const struct method *const methods[][ISA_COUNT] = {
    [SUMOPT_METHOD_SAG] = PER_ISA(method_sag),
    [SUMOPT_METHOD_SAGA] = PER_ISA(method_saga),
    [SUMOPT_METHOD_SVRG] = PER_ISA(method_svrg),
    [SUMOPT_METHOD_SDCA] = PER_ISA(method_sdca),
    [SUMOPT_METHOD_POINT_SAGA] = PER_ISA(method_point_saga),
    [SUMOPT_METHOD_PROX2_SAGA] = PER_ISA(method_prox2_saga),
    [SUMOPT_METHOD_SGD] = PER_ISA(method_sgd),
};

const struct method *method_find(sumopt_method number, sumopt_isa isa)
{
    return (unsigned)number < COUNT_OF(methods) ? methods[number][isa] : NULL;
}
