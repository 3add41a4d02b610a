#include "sequences/chain.h"

/* log sum_k exp(x[k] + y[k stride]) */
static double log_sum_exp(const double *x, const double *y, int64_t stride, int64_t count)
{
    double top = -HUGE_VAL, sum = 0;
    for (int64_t k = 0; k < count; k++)
        top = dmax(top, x[k] + y[k * stride]);
    for (int64_t k = 0; k < count; k++)
        sum += exp(x[k] + y[k * stride] - top);
    return top + log(sum);
}

/* Makes the exponentials sum to 1, so that long chains keep their digits. Returns the shift. */
static double normalize(double *x, int64_t count)
{
    const double total = log_sum_exp(x, &(double){0}, 0, count);
    for (int64_t k = 0; k < count; k++)
        x[k] -= total;
    return total;
}

/* Given label b at an item, the label before it is a in proportion to exp(alpha[a] + T[a][b]). So
 * the marginals of one item give those of the item before. */
static void pass_back(const struct chain *c, const double *alpha, const double *next, double *own)
{
    for (int64_t b = 0; b < c->labels; b++) {
        const double total = log_sum_exp(alpha, c->scores + b, c->width, c->labels);
        for (int64_t a = 0; a < c->labels; a++) {
            const double pair = next[b] * exp(alpha[a] + c->scores[a * c->width + b] - total);
            c->marginals[a * c->width + b] += pair;
            own[a] += pair;
        }
    }
}

double chain_infer_in_logs(const struct chain *c)
{
    const int64_t width = c->width, last = c->length - 1;
    double *alpha = c->work, *marginals = c->marginals + item_cell(c, 0), log_z = 0;
    for (int64_t t = 0; t <= last; t++) {
        for (int64_t b = 0; b < c->labels; b++)
            alpha[t * width + b] =
                c->scores[item_cell(c, t) + b] +
                (t ? log_sum_exp(alpha + (t - 1) * width, c->scores + b, width, c->labels) : 0);
        log_z += normalize(alpha + t * width, c->labels);
    }
    zero_doubles(c->marginals, chain_cells(c));
    for (int64_t b = 0; b < c->labels; b++)
        marginals[last * width + b] = exp(alpha[last * width + b]);
    for (int64_t t = last - 1; t >= 0; t--)
        pass_back(c, alpha + t * width, marginals + (t + 1) * width, marginals + t * width);
    return log_z;
}

void chain_viterbi(const struct chain *c, int32_t *labels)
{
    const int64_t width = c->width, last = c->length - 1;
    double *best = c->work; /* of any path to each item and label, less that of the item before */
    copy_doubles(best, c->scores + item_cell(c, 0), c->length * width);
    double *arrival = best + c->length * width;
    for (int64_t t = 0; t < last; t++) {
        double *from = best + t * width;
        const double top = from[argmax(from, c->labels)];
        for (int64_t b = 0; b < width; b++)
            arrival[b] = -HUGE_VAL;
        for (int64_t a = 0; a < c->labels; a++) {
            const double start = from[a] -= top;
#pragma omp simd
            for (int64_t b = 0; b < width; b++)
                arrival[b] = dmax(arrival[b], start + c->scores[a * width + b]);
        }
        for (int64_t b = 0; b < width; b++)
            from[width + b] += arrival[b];
    }
    for (int64_t t = last; t >= 0; t--) {
        for (int64_t a = 0; t < last && a < c->labels; a++)
            best[t * width + a] += c->scores[a * width + labels[t + 1]];
        labels[t] = (int32_t)argmax(best + t * width, c->labels);
    }
}

static double subtract_cell(const struct chain *c, int64_t cell)
{
    c->marginals[cell] -= 1;
    return c->scores[cell];
}

double chain_subtract_labels(const struct chain *c, const int32_t *labels)
{
    double score = 0;
    for (int64_t t = 0; t < c->length; t++) {
        score += subtract_cell(c, item_cell(c, t) + labels[t]);
        score += t ? subtract_cell(c, labels[t - 1] * c->width + labels[t]) : 0;
    }
    return score;
}
