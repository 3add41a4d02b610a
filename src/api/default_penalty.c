/* The default l2, which follows the unit of the targets where the loss does not. */
#include "api/options.h"
#include "api/task.h"
#include "base/cluster.h"

/* The spread covers this share of the rows. A penalty that is too weak does less harm than one that
 * is too strong, so only the last tenth is put down to outliers. */
static const double SPREAD_SHARE = 0.9;
/* A target that is this close to the centre, relative to its label, is tied but for rounding. */
static const double TIE = 8 * DBL_EPSILON;
/* A quantile that falls between two rows takes the lower, in whatever order the weights add up. */
static const double SUM_ROUNDING = 1e-9;

enum { DIGIT_BITS = 8, DIGITS = 1 << DIGIT_BITS };
static const uint64_t SIGN_BIT = UINT64_C(1) << 63;

/* Integers in the order of the numbers. */
static uint64_t key_of(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits & SIGN_BIT ? ~bits : bits | SIGN_BIT;
}

static double value_of(uint64_t key)
{
    const uint64_t bits = key & SIGN_BIT ? key ^ SIGN_BIT : ~key;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* A row's target, or with a centre its distance from that; NaN if it is tied with the centre. */
static double measure(const struct task *task, const double *centre, int64_t row)
{
    const int64_t at = task->target * task->data.rows + row;
    if (!centre)
        return task->real_targets[at];
    const double distance = fabs(task->real_targets[at] - *centre);
    return distance > TIE * fabs(task->data.labels[at]) ? distance : (double)NAN;
}

/* The weighted quantile of the measures on all ranks, or 0 if there are none. It is found digit by
 * digit from histograms, which need no copy of the rows and add up over a cluster. */
static double quantile(const struct task *task, const double *centre, double share)
{
    uint64_t found = 0;
    double wanted = 0;
    for (int shift = 64 - DIGIT_BITS; shift >= 0; shift -= DIGIT_BITS) {
        double weights[DIGITS] = {0};
        for (int64_t row = 0; row < task->data.rows; row++) {
            const double value = measure(task, centre, row);
            const uint64_t digit = (key_of(value) ^ found) >> shift;
            if (digit < DIGITS && !isnan(value))
                weights[digit] += given_weight(task, row);
        }
        cluster_sum(task->options.cluster, weights, DIGITS);
        int last = -1, digit = 0;
        for (int k = 0; k < DIGITS; k++) {
            last = weights[k] > 0 ? k : last;
            wanted += shift == 64 - DIGIT_BITS ? (share - SUM_ROUNDING) * weights[k] : 0;
        }
        if (last < 0)
            return 0;
        while (digit < last && weights[digit] < wanted)
            wanted -= weights[digit++];
        found |= (uint64_t)digit << shift;
    }
    return value_of(found);
}

/* How far the weights have to move the scores. Targets at the centre do not count, or a majority of
 * zeros would hide the amounts. */
static double target_spread(const struct task *task)
{
    const double centre = task->problem.has_intercept ? quantile(task, NULL, 0.5) : 0;
    const double spread = quantile(task, &centre, SPREAD_SHARE);
    return spread > TINY ? spread : 1;
}

double task_l2_unit(const struct task *task)
{
    switch (task->options.loss) {
    case SUMOPT_LOSS_QUANTILE:
    case SUMOPT_LOSS_EPSILON_INSENSITIVE:
        return 1 / target_spread(task);
    case SUMOPT_LOSS_HUBER:
        return dmin(1, task->options.delta / target_spread(task));
    default:
        return 1;
    }
}

sumopt_penalty task_penalty(const struct task *task)
{
    const sumopt_options *options = &task->options;
    sumopt_penalty penalty = resolved_penalty(options, task->total_weight);
    if (options->l2 == SUMOPT_DEFAULT_L2 && options->C == 0 && penalty.l2 > 0)
        penalty.l2 *= task_l2_unit(task);
    return penalty;
}
