/* sumopt generate: rows of about unit length, labelled by a noisy linear model. */
#include <inttypes.h>

#include "base/random.h"
#include "cli/text.h"

struct generator {
    const struct settings *settings;
    int64_t nonzeros;
    uint64_t random;
    int64_t *columns;
    double *values;
};

static double gaussian(uint64_t *random)
{
    const double radius = sqrt(-2 * log1p(-random_unit(random)));
    return radius * cos(2 * M_PI * random_unit(random));
}

/* Of unit variance, and the same for every seed. */
static double true_weight(int64_t column, int output)
{
    uint64_t state = (uint64_t)column * SUMOPT_MAX_CLASSES + (uint64_t)output;
    return sqrt(12) * (random_unit(&state) - 0.5);
}

/* A sparse row takes one column from each of a series of stretches that grow geometrically, so a
 * column's frequency falls with its number, as a word's does with its rank. */
static void draw_row(struct generator *g)
{
    const int64_t features = g->settings->features;
    for (int64_t k = 0, first = 0; k < g->nonzeros; k++) {
        const int64_t left = g->nonzeros - k;
        const double growth =
            pow((double)(features + g->nonzeros) / (double)(first + g->nonzeros), 1 / (double)left);
        const int64_t end =
            min64(features - left + 1,
                  max64(first + 1, llround((double)(first + g->nonzeros) * growth) - g->nonzeros));
        g->columns[k] = first + random_below(&g->random, end - first);
        g->values[k] = round(1e6 * gaussian(&g->random) / sqrt((double)g->nonzeros)) / 1e6;
        first = end;
    }
}

static double noisy_score(struct generator *g, int output)
{
    double score = g->settings->noise * gaussian(&g->random);
    for (int64_t k = 0; k < g->nonzeros; k++)
        score += g->values[k] * true_weight(g->columns[k], output);
    return score;
}

static double draw_label(struct generator *g)
{
    const int classes = g->settings->classes;
    double best = noisy_score(g, 0);
    if (classes <= 2)
        return !classes ? best : best > 0 ? 1 : -1;
    int winner = 0;
    for (int k = 1; k < classes; k++) {
        const double score = noisy_score(g, k);
        winner = score > best ? k : winner;
        best = dmax(best, score);
    }
    return winner + 1;
}

static sumopt_code write_rows(struct generator *g, sumopt_error *error)
{
    struct replacement out;
    TRY(output_begin(&out, g->settings->output, error));
    for (int64_t row = 0; row < g->settings->rows && !ferror(out.file); row++) {
        draw_row(g);
        fprintf(out.file, "%g", draw_label(g));
        for (int64_t k = 0; k < g->nonzeros; k++)
            fprintf(out.file, " %" PRId64 ":%.7g", g->columns[k] + 1, g->values[k]);
        fputc('\n', out.file);
    }
    return output_end(&out, SUMOPT_OK, error);
}

sumopt_code run_generate(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    if (settings->features > INT32_MAX || settings->nonzeros > settings->features)
        return USAGE_ERROR("--features can be at most %d, and --nonzeros at most --features",
                           INT32_MAX);
    if (settings->classes == 1 || settings->classes > SUMOPT_MAX_CLASSES)
        return USAGE_ERROR("--classes takes 0 for regression, or 2 to %d", SUMOPT_MAX_CLASSES);
    struct pool pool = {0};
    const int64_t nonzeros = settings->nonzeros ? settings->nonzeros : settings->features;
    if (nonzeros > 1 << 23)
        return USAGE_ERROR("rows that long could not be read back: give --nonzeros");
    struct generator g = {settings, nonzeros, scramble(~settings->options.seed),
                          POOL_NEW(&pool, int64_t, nonzeros), POOL_NEW(&pool, double, nonzeros)};
    const sumopt_code code = pool.failed ? out_of_memory(error) : write_rows(&g, error);
    pool_clear(&pool);
    return code;
}
