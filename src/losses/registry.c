#include "losses/loss.h"

static const struct loss *const losses[][ISA_COUNT] = {
    [SUMOPT_LOSS_LOGISTIC] = PER_ISA(loss_logistic),
    [SUMOPT_LOSS_HINGE] = PER_ISA(loss_hinge),
    [SUMOPT_LOSS_SQUARED_HINGE] = PER_ISA(loss_squared_hinge),
    [SUMOPT_LOSS_SQUARED] = PER_ISA(loss_squared),
    [SUMOPT_LOSS_EPSILON_INSENSITIVE] = PER_ISA(loss_epsilon_insensitive),
    [SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE] = PER_ISA(loss_squared_epsilon_insensitive),
    [SUMOPT_LOSS_MULTINOMIAL] = PER_ISA(loss_multinomial),
    [SUMOPT_LOSS_CRAMMER_SINGER] = PER_ISA(loss_crammer_singer),
    [SUMOPT_LOSS_POISSON] = PER_ISA(loss_poisson),
    [SUMOPT_LOSS_GAMMA] = PER_ISA(loss_gamma),
    [SUMOPT_LOSS_TWEEDIE] = PER_ISA(loss_tweedie),
    [SUMOPT_LOSS_HUBER] = PER_ISA(loss_huber),
    [SUMOPT_LOSS_QUANTILE] = PER_ISA(loss_quantile),
    [SUMOPT_LOSS_NEGATIVE_BINOMIAL] = PER_ISA(loss_negative_binomial),
};

const struct loss *loss_for_isa(int number, sumopt_isa isa)
{
    return number >= 0 && number < COUNT_OF(losses) ? losses[number][isa] : NULL;
}
