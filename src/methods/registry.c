#include "methods/method.h"

static const struct method *const methods[][ISA_COUNT] = {
    [SUMOPT_METHOD_SAG] = PER_ISA(method_sag),
    [SUMOPT_METHOD_SAGA] = PER_ISA(method_saga),
    [SUMOPT_METHOD_SVRG] = PER_ISA(method_svrg),
    [SUMOPT_METHOD_SDCA] = PER_ISA(method_sdca),
    [SUMOPT_METHOD_POINT_SAGA] = PER_ISA(method_point_saga),
    [SUMOPT_METHOD_PROX2_SAGA] = PER_ISA(method_prox2_saga),
    [SUMOPT_METHOD_SGD] = PER_ISA(method_sgd),
    [SUMOPT_METHOD_MISO] = PER_ISA(method_miso),
    [SUMOPT_METHOD_KATYUSHA] = PER_ISA(method_katyusha),
    [SUMOPT_METHOD_MIG] = PER_ISA(method_mig),
    [SUMOPT_METHOD_APCG] = PER_ISA(method_apcg),
    [SUMOPT_METHOD_RPDG] = PER_ISA(method_rpdg),
    [SUMOPT_METHOD_KACZMARZ] = PER_ISA(method_kaczmarz),
};

const struct method *method_find(sumopt_method number, sumopt_isa isa)
{
    return (unsigned)number < COUNT_OF(methods) ? methods[number][isa] : NULL;
}
