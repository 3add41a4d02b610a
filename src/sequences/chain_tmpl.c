/* Forward and backward, on the exponentials E of the transitions and f of the items' scores:
 *
 *   alpha_t = f_t * (alpha_{t-1} E) / z_t,   which z_t makes sum to 1
 *   beta_{t-1} = E g_t,                      g_t = f_t * beta_t / z_t
 *
 * Item t has the marginals alpha_t * beta_t, and the transitions E * sum_t alpha_{t-1}' g_t. */
#include "kernels/elementary.h"
#include "kernels/vector.h"
#include "sequences/chain.h"

/* Scores within MAX_SCORE keep every product far from overflow. Transitions of that size can favour
 * a label by exp(4 MAX_SCORE) at most, so one that is HOPELESS behind has no chance either way. */
static const double MAX_SCORE = 60, HOPELESS = 300;

enum { MAX_BLOCK = 6 }; /* vectors of sums, twice: what 16 registers hold */

struct combination {
    const double *factors;
    int64_t stride, count;
    const double *rows;
    int64_t width;
};

/* Even and odd rows have their own sums, to hide the latency of adding. */
ALWAYS_INLINE void combine_block(struct combination c, int64_t first, int vectors, double *out)
{
    vector even[MAX_BLOCK] = {0}, odd[MAX_BLOCK] = {0};
    const double *row = c.rows + first;
    int64_t k = 0;
    for (; k + 1 < c.count; k += 2, row += 2 * c.width) {
#pragma GCC unroll 6
        for (int64_t v = 0; v < vectors; v++) {
            even[v] += c.factors[k * c.stride] * load(row + v * LANES);
            odd[v] += c.factors[(k + 1) * c.stride] * load(row + c.width + v * LANES);
        }
    }
#pragma GCC unroll 6
    for (int64_t v = 0; v < vectors; v++) {
        if (k < c.count)
            even[v] += c.factors[k * c.stride] * load(row + v * LANES);
        store(out + first + v * LANES, even[v] + odd[v]);
    }
}

/* out = sum_k factors[k stride] rows[k] */
ALWAYS_INLINE void combine(struct combination c, double *out)
{
    for (int64_t first = 0; first < c.width; first += (int64_t)MAX_BLOCK * LANES) {
        /* clang-format off */
        switch ((c.width - first) / LANES) {
        case 1: combine_block(c, first, 1, out); break;
        case 2: combine_block(c, first, 2, out); break;
        case 3: combine_block(c, first, 3, out); break;
        case 4: combine_block(c, first, 4, out); break;
        case 5: combine_block(c, first, 5, out); break;
        default: combine_block(c, first, MAX_BLOCK, out);
        }
        /* clang-format on */
    }
}

static bool are_moderate(const double *scores, int64_t count)
{
    int64_t large = 0;
#pragma omp simd reduction(+ : large)
    for (int64_t k = 0; k < count; k++)
        large += fabs(scores[k]) > MAX_SCORE;
    return !large;
}

static void exponentiate(const double *scores, int64_t count, double *out)
{
#pragma omp simd
    for (int64_t k = 0; k < count; k++)
        out[k] = inline_exp(scores[k]);
}

/* Fills f, and returns the logarithm of the factor that it left out. */
static double exponentiate_items(const struct chain *c, double *f)
{
    const double *scores = c->scores + item_cell(c, 0);
    const int64_t cells = c->length * c->width;
    double shift = 0;
    if (!are_moderate(scores, cells)) {
        for (int64_t row = 0; row < cells; row += c->width) {
            const double top = scores[row + argmax(scores + row, c->labels)];
            for (int64_t k = row; k < row + c->width; k++)
                f[k] = clamp(scores[k] - top, -HOPELESS, 0);
            shift += top;
        }
        scores = f;
    }
    exponentiate(scores, cells, f);
    zero_doubles(f + c->labels, c->width - c->labels); /* E clears the later items' padding */
    return shift;
}

static void exponentiate_transitions(const struct chain *c, double *e, double *transposed)
{
    exponentiate(c->scores, item_cell(c, 0), e);
    zero_doubles(transposed, item_cell(c, 0));
    for (int64_t a = 0; a < c->labels; a++) {
        for (int64_t b = 0; b < c->labels; b++)
            transposed[b * c->width + a] = e[a * c->width + b];
        for (int64_t b = c->labels; b < c->width; b++)
            e[a * c->width + b] = 0;
    }
}

/* Divides each f_t by z_t, and returns the sum of their logarithms. */
static double forward(const struct chain *c, const double *e, double *f, double *alpha)
{
    const int64_t width = c->width;
    double log_z = 0;
    for (int64_t t = 0; t < c->length; t++, f += width, alpha += width) {
        prefetch_cells(c->wanted + item_cell(c, t), width);
        if (t)
            combine((struct combination){alpha - width, 1, c->labels, e, width}, alpha);
        vector sum = {0};
        for (int64_t b = 0; b < width; b += LANES) {
            const vector product = t ? load(f + b) * load(alpha + b) : load(f + b);
            store(alpha + b, product);
            sum += product;
        }
        const double z = add_lanes(sum), inverse = 1 / z;
        for (int64_t b = 0; b < width; b += LANES) {
            store(alpha + b, inverse * load(alpha + b));
            store(f + b, inverse * load(f + b));
        }
        log_z += log(z);
    }
    return log_z;
}

/* Turns f_t / z_t into g_t, and fills the items' marginals. */
static void backward(const struct chain *c, const double *transposed, const double *alpha,
                     double *g)
{
    const int64_t width = c->width, last = (c->length - 1) * width;
    double *marginals = c->marginals + item_cell(c, 0);
    copy_doubles(marginals + last, alpha + last, width);
    for (int64_t row = last - width; row >= 0; row -= width) {
        combine((struct combination){g + row + width, 1, c->labels, transposed, width},
                marginals + row);
        for (int64_t k = row; k < row + width; k += LANES) {
            const vector beta = load(marginals + k);
            store(g + k, beta * load(g + k));
            store(marginals + k, beta * load(alpha + k));
        }
    }
}

static void sum_transitions(const struct chain *c, const double *e, const double *alpha,
                            const double *g)
{
    const int64_t width = c->width;
    for (int64_t a = 0; a < c->labels; a++) {
        prefetch_cells(c->wanted + a * width, width);
        combine((struct combination){alpha + a, width, c->length - 1, g + width, width},
                c->marginals + a * width);
        for (int64_t k = a * width; k < (a + 1) * width; k += LANES)
            store(c->marginals + k, load(c->marginals + k) * load(e + k));
    }
}

double ISA_NAME(chain_infer)(const struct chain *c)
{
    if (!are_moderate(c->scores, item_cell(c, 0)))
        return chain_infer_in_logs(c);
    double *e = c->work, *f = e + item_cell(c, 0);
    double *transposed = e + chain_cells(c), *alpha = transposed + item_cell(c, 0);
    exponentiate_transitions(c, e, transposed);
    const double shift = exponentiate_items(c, f);
    const double log_z = shift + forward(c, e, f, alpha);
    backward(c, transposed, alpha, f);
    sum_transitions(c, e, alpha, f);
    return log_z;
}
