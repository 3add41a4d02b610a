/* Prints a line for each of many reproducible runs: its status, its epochs and a hash of its
 * models.
 * `./run compare` links this against two builds, to show that a change has left them alike. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/random.h"

enum { POINTS = 12 };

struct family {
    const char *name;
    int rows, features, nonzeros; /* 0 nonzeros: dense */
    bool is_raw;                  /* its columns have unequal scales and offsets */
    bool is_large;
};

/* The large ones reach single precision, blocks of rows, sparse replicas and working sets. */
static const struct family families[] = {
    {"dense", 150, 11, 0, false, false},      {"sparse", 200, 40, 5, false, false},
    {"raw", 120, 7, 0, true, false},          {"wide", 120, 900, 12, false, false},
    {"tall", 9000, 64, 0, false, true},       {"text", 9000, 40000, 14, false, true},
    {"raw-sparse", 5000, 400, 9, true, true},
};

struct data {
    sumopt_data view;
    double *values, *scores, *labels, *weights, *factors;
    int32_t *indices;
    int64_t *offsets;
};

static void *allocate(int64_t count, size_t size)
{
    void *array = calloc((size_t)count, size);
    if (!array)
        abort();
    return array;
}

static double centred(uint64_t *random)
{
    return 2 * random_unit(random) - 1;
}

static struct data generate(const struct family *f)
{
    const int64_t length = f->nonzeros ? f->nonzeros : f->features, band = f->features / length;
    struct data d = {.values = allocate(f->rows * length, sizeof(double)),
                     .scores = allocate(f->rows, sizeof(double)),
                     .labels = allocate(f->rows, sizeof(double)),
                     .weights = allocate(f->rows, sizeof(double)),
                     .factors = allocate(f->features, sizeof(double)),
                     .indices = allocate(f->rows * length, sizeof(int32_t)),
                     .offsets = allocate(f->rows + 1, sizeof(int64_t))};
    uint64_t random = 1;
    for (int64_t at = 0; at < f->rows * length; at++) {
        const int64_t row = at / length, field = at % length;
        const int64_t column =
            field * band + (int64_t)(pow(random_unit(&random), 3) * (double)band);
        const double value = (0.3 + centred(&random)) / sqrt((double)length);
        d.indices[at] = (int32_t)column;
        d.values[at] =
            f->is_raw ? (value + 20 * (field == 1)) * pow(10, (double)(field % 4)) : value;
        d.scores[row] +=
            3 * value * centred(&(uint64_t){(uint64_t)column}) + 0.1 * centred(&random);
        d.offsets[row + 1] = at + 1;
        d.weights[row] = (double)(row % 7) / 2;
        d.factors[column] = 0.5 + (double)(column % 3);
    }
    for (int j = 0; j < f->features; j++)
        d.factors[j] = dmax(0.5, d.factors[j]);
    d.view = (sumopt_data){sizeof d.view, f->rows, f->features, d.values, .labels = d.labels};
    d.view.indices = f->nonzeros ? d.indices : NULL;
    d.view.offsets = f->nonzeros ? d.offsets : NULL;
    return d;
}

static void label(const struct data *d, sumopt_loss loss)
{
    const bool is_multiclass =
        loss == SUMOPT_LOSS_MULTINOMIAL || loss == SUMOPT_LOSS_CRAMMER_SINGER;
    const bool is_binary = loss <= SUMOPT_LOSS_SQUARED_HINGE;
    for (int64_t row = 0; row < d->view.rows; row++) {
        const double z = d->scores[row];
        d->labels[row] = is_multiclass ? (z > -0.3) + (z > 0.3) : is_binary ? z > 0.1 : z + 2;
    }
}

static uint64_t hash_number(uint64_t hash, double number)
{
    uint64_t bits;
    memcpy(&bits, &number, sizeof bits);
    return scramble(hash ^ bits);
}

static uint64_t hash_model(uint64_t hash, const sumopt_model *model)
{
    for (int k = 0; k < sumopt_model_vectors(model); k++) {
        hash = hash_number(hash, sumopt_model_intercepts(model)[k]);
        for (int64_t j = -1; (j = sumopt_model_next_nonzero(model, j + 1)) >= 0;) {
            double w;
            sumopt_model_coef(model, k, j, 1, &w);
            hash = hash_number(hash + (uint64_t)j, w);
        }
    }
    return hash;
}

static int pick(uint64_t *random, int count)
{
    return (int)random_below(random, count);
}

static int count_choices(sumopt_choice choice)
{
    int count = 0;
    while (sumopt_name(choice, count))
        count++;
    return count;
}

/* The choices are those of the first release, so that any two builds draw the same. */
static sumopt_options draw_options(uint64_t *random, const struct family *f)
{
    static const sumopt_mode modes[] = {SUMOPT_MODE_AUTO, SUMOPT_MODE_AUTO, SUMOPT_MODE_SERIAL,
                                        SUMOPT_MODE_MINIBATCH, SUMOPT_MODE_MINIBATCH};
    sumopt_options o = sumopt_default_options();
    o.loss = (sumopt_loss)pick(random, SUMOPT_LOSS_CRAMMER_SINGER + 1);
    o.method = (sumopt_method)(pick(random, 3) ? pick(random, SUMOPT_METHOD_NEWTON + 1) : 0);
    o.outer =
        (sumopt_outer)(pick(random, 4) ? 0 : pick(random, count_choices(SUMOPT_CHOICE_OUTER)));
    o.sampling =
        (sumopt_sampling)(pick(random, 5) ? 0 : pick(random, SUMOPT_SAMPLING_ADAPTIVE + 1));
    o.mode = !f->is_large && !pick(random, 12) ? SUMOPT_MODE_REFERENCE : modes[pick(random, 5)];
    o.threads = 2 + pick(random, 2);
    o.local_steps = o.mode != SUMOPT_MODE_MINIBATCH || pick(random, 4);
    o.random_inner_length = o.method == SUMOPT_METHOD_SVRG && pick(random, 2);
    o.intercept = pick(random, 3) > 0;
    o.nonnegative = !pick(random, 10);
    o.standardize = !pick(random, 10);
    o.l1 = pick(random, 2) * (f->is_large ? 3e-4 : 4e-3);
    o.l2 = ((double[]){0, 0.01, 1, 1})[pick(random, 4)] / f->rows;
    o.tol = pick(random, 2) ? 1e-4 : 1e-7;
    o.max_epochs = f->is_large ? 25 : pick(random, 3) ? 300 : 1500;
    return o;
}

static void run_case(const struct family *f, struct data *d, uint64_t random)
{
    sumopt_options o = draw_options(&random, f);
    sumopt_data view = d->view;
    view.weights = pick(&random, 4) ? NULL : d->weights;
    o.penalty_factors = pick(&random, 6) ? NULL : d->factors;
    d->factors[1] = pick(&random, 2);
    label(d, o.loss);

    const int count = pick(&random, 5) ? 1 : POINTS;
    sumopt_penalty penalties[POINTS] = {{o.l1, o.l2}};
    sumopt_model *models[POINTS];
    sumopt_report reports[POINTS] = {sumopt_default_report()};
    if (count > 1 && !o.method && !o.sampling && o.loss == SUMOPT_LOSS_LOGISTIC && !f->is_raw)
        o.max_epochs = 0; /* lets the path solve ahead */
    if ((count > 1 && sumopt_penalty_grid(&view, &o, count, 0.03, penalties, NULL)) ||
        sumopt_path(&view, &o, count, penalties, models, reports, NULL)) {
        puts("refused");
        return;
    }
    printf("%s %s l1 %g l2 %g:", sumopt_name(SUMOPT_CHOICE_LOSS, (int)o.loss),
           sumopt_name(SUMOPT_CHOICE_METHOD, (int)o.method), o.l1, o.l2);
    uint64_t hash = 0;
    for (int point = 0; point < count; point++) {
        const sumopt_report *r = &reports[point];
        printf(" %d/%d/%d/%" PRId64, r->status, r->method, r->outer, r->epochs);
        hash = hash_model(hash, models[point]);
        sumopt_model_free(models[point]);
    }
    printf(" %016" PRIx64 "\n", hash);
}

static double term_value(void *context, int64_t i, const double *w)
{
    return square(w[i % 3] + 0.3 * w[(i + 1) % 3] - (double)(i % 5) + 2) / 2;
}

static void term_gradient(void *context, int64_t i, const double *w, double *gradient)
{
    gradient[i % 3] = w[i % 3] + 0.3 * w[(i + 1) % 3] - (double)(i % 5) + 2;
    gradient[(i + 1) % 3] = 0.3 * gradient[i % 3];
    gradient[(i + 2) % 3] = 0;
}

static double box(void *context, const double *w)
{
    return fabs(w[0]) > 0.01 ? HUGE_VAL : 0;
}

static void box_prox(void *context, double step, double *w)
{
    w[0] = clamp(w[0], -0.01, 0.01);
}

static void run_user_sum(uint64_t random)
{
    sumopt_options o = draw_options(&random, &families[0]);
    sumopt_sum sum = {sizeof sum, 41, 3, .value = term_value, .gradient = term_gradient};
    sumopt_report r = sumopt_default_report();
    double w[3] = {1, -1, 0.5};
    o.loss = SUMOPT_LOSS_LOGISTIC;
    o.standardize = 0;
    sum.smoothness = 2 * pick(&random, 2);
    sum.fixed_batch = 4 * pick(&random, 2);
    if (pick(&random, 2)) {
        sum.penalty = box;
        sum.penalty_prox = box_prox;
    }
    if (sumopt_minimize(&sum, &o, w, &r, NULL))
        puts("refused");
    else
        printf("%d/%d/%" PRId64 " %a %a %a\n", r.status, r.method, r.epochs, w[0], w[1], w[2]);
}

int main(int argc, char **argv)
{
    const int cases = argc > 1 ? (int)strtol(argv[1], NULL, 10) : 400;
    for (int family = 0; family < COUNT_OF(families); family++) {
        const struct family *f = &families[family];
        struct data d = generate(f);
        for (int i = 0; i < (f->is_large ? cases / 4 : cases); i++) {
            printf("%s %d: ", f->name, i);
            run_case(f, &d, scramble((uint64_t)i * 100 + (uint64_t)family));
        }
        void *const arrays[] = {d.values,  d.scores,  d.labels, d.weights,
                                d.factors, d.indices, d.offsets};
        for (int i = 0; i < COUNT_OF(arrays); i++)
            free(arrays[i]);
    }
    for (int i = 0; i < cases; i++) {
        printf("user %d: ", i);
        run_user_sum(scramble((uint64_t)i));
    }
    return 0;
}
