#include "kernels/kernels.h"

sumopt_isa isa_choose(sumopt_isa limit)
{
    sumopt_isa best = SUMOPT_ISA_PORTABLE;
#ifdef HAS_VECTOR_LEVELS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi2"))
        best = __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq")
                   ? SUMOPT_ISA_AVX512
                   : SUMOPT_ISA_AVX2;
#endif
    return limit != SUMOPT_ISA_AUTO && limit < best ? limit : best;
}

const struct kernels *kernels_find(sumopt_isa isa)
{
    static const struct kernels *const levels[ISA_COUNT] = PER_ISA(kernels);
    return levels[isa];
}
