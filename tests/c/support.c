#include "support.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "oracle.h"

static struct pool kept;

void *keep(int64_t count, size_t size)
{
    void *array = pool_array(&kept, count, size);
    if (!array)
        abort();
    return array;
}

double gaussian(uint64_t *random)
{
    const double radius = sqrt(-2 * log1p(-random_unit(random)));
    return radius * cos(2 * M_PI * random_unit(random));
}

void sample_refresh(struct sample *s)
{
    const int64_t cells = (int64_t)s->rows * s->features;
    double *values = KEEP(double, cells);
    int32_t *indices = KEEP(int32_t, cells);
    int64_t *offsets = KEEP(int64_t, s->rows + 1), count = 0;
    for (int64_t at = 0; at < cells; at++) {
        if (s->x[at] != 0) {
            values[count] = s->x[at];
            indices[count++] = (int32_t)(at % s->features);
        }
        offsets[at / s->features + 1] = count;
    }
    s->dense = (sumopt_data){sizeof s->dense,
                             s->rows,
                             s->features,
                             s->x,
                             .labels = s->y,
                             .weights = s->weights,
                             .score_offsets = s->offsets};
    s->sparse = s->dense;
    s->sparse.values = values;
    s->sparse.indices = indices;
    s->sparse.offsets = offsets;
}

struct sample sample_from(int rows, int features, const double *x, const double *y)
{
    struct sample s = {rows, features, KEEP(double, (int64_t)rows *features),
                       .y = KEEP(double, rows)};
    if (x)
        copy_doubles(s.x, x, (int64_t)rows * features);
    if (y)
        copy_doubles(s.y, y, rows);
    sample_refresh(&s);
    return s;
}

struct sample sample_new(int rows, int features, double density, int classes, uint64_t seed)
{
    struct sample s = sample_from(rows, features, NULL, NULL);
    for (int64_t i = 0; i < rows; i++) {
        double *x = s.x + i * features, best = -HUGE_VAL;
        for (int j = 0; j < features; j++)
            x[j] = random_unit(&seed) < density ? (0.3 + gaussian(&seed)) / sqrt(density * features)
                                                : 0;
        for (int k = 0; k < max64(1, classes); k++) {
            uint64_t truth = (uint64_t)k;
            double score = 0.3 * k + 0.5 * gaussian(&seed);
            for (int j = 0; j < features; j++)
                score += x[j] * gaussian(&truth);
            if (score > best)
                s.y[i] = classes > 0                  ? k
                         : classes == REAL_LABELS     ? score + 1
                         : classes == POSITIVE_LABELS ? exp(score / 2)
                                                      : floor(1.5 * exp(score / 2));
            best = fmax(best, score);
        }
    }
    sample_refresh(&s);
    return s;
}

void sample_weigh(struct sample *s)
{
    s->weights = KEEP(double, s->rows);
    for (int i = 0; i < s->rows; i++)
        s->weights[i] = i % 11 == 5 ? 0 : 0.5 + i % 3 * 0.5;
    sample_refresh(s);
}

int classes_for(sumopt_loss loss)
{
    const struct loss *phi = loss_find((int)loss);
    if (phi->has_log_link)
        return phi->needs_positive_targets ? POSITIVE_LABELS : COUNT_LABELS;
    return phi->has_output_per_class ? 3 : phi->classifies ? 2 : REAL_LABELS;
}

sumopt_options tight(sumopt_loss loss, double l1, double l2, bool intercept, double tol)
{
    sumopt_options options = sumopt_default_options();
    options.loss = loss;
    options.l1 = l1;
    options.l2 = l2;
    options.intercept = intercept;
    options.tol = tol;
    return options;
}

struct fit fit_of(sumopt_model *model, sumopt_report report)
{
    struct fit *fit = KEEP(struct fit, 1); /* so that the model stays reachable */
    const int vectors = sumopt_model_vectors(model);
    const int64_t features = min64(sumopt_model_features(model), 1 << 20);
    *fit = (struct fit){report, model, vectors, KEEP(double, vectors *features),
                        sumopt_model_intercepts(model)};
    for (int k = 0; k < vectors; k++)
        sumopt_model_coef(model, k, 0, features, fit->w + k * features);
    return *fit;
}

struct fit train(const sumopt_data *data, sumopt_options options)
{
    sumopt_model *model;
    sumopt_report report = sumopt_default_report();
    sumopt_error error = {0};
    cr_assert_eq(sumopt_train(data, &options, &model, &report, &error), SUMOPT_OK, "%s",
                 error.message);
    return fit_of(model, report);
}

struct fit solve(const struct sample *s, const sumopt_data *data, sumopt_options options)
{
    const struct fit fit = train(data, options);
    const sumopt_report *r = &fit.report;
    cr_assert_eq(
        r->status, SUMOPT_STATUS_CONVERGED,
        "%s: %s, %s, outer %s, %s%s, %d threads, sampling %s, l1 %g, l2 %g, %s, %d epochs, gap %g",
        sumopt_name(SUMOPT_CHOICE_STATUS, (int)r->status),
        sumopt_name(SUMOPT_CHOICE_LOSS, (int)options.loss),
        sumopt_name(SUMOPT_CHOICE_METHOD, (int)r->method),
        sumopt_name(SUMOPT_CHOICE_OUTER, (int)r->outer), options.local_steps ? "" : "synchronous ",
        sumopt_name(SUMOPT_CHOICE_MODE, (int)r->mode), r->threads,
        sumopt_name(SUMOPT_CHOICE_SAMPLING, (int)options.sampling), r->l1, r->l2,
        data->offsets ? "sparse" : "dense", (int)r->epochs, r->gap / r->objective);
    assert_near(r->objective, objective_of(s, &options, &fit), 1e-9 * r->objective);
    cr_assert(r->gap >= 0 && r->gap <= options.tol * r->objective, "the gap is %g", r->gap);
    return fit;
}

/* The sum of a row's losses; sets the derivatives of the smooth ones. */
static double row_loss(const sumopt_options *o, int vectors, int label, double y, const double *z,
                       double *g)
{
    if (classes_for(o->loss) > 2)
        return oracle_loss(o, vectors, label, z, g);
    double total = 0;
    for (int k = 0; k < vectors; k++) {
        const double sign = label == (vectors == 1 ? 1 : k) ? 1 : -1;
        total += oracle_loss(o, 1, classes_for(o->loss) > 0 ? sign : y, z + k, g + k);
    }
    return total;
}

/* The mean loss; adds its gradient, with each vector's intercept last, unless that is NULL. */
static double mean_loss(const struct sample *s, const sumopt_options *o, const struct fit *fit,
                        double *gradient)
{
    const int64_t d = s->features;
    double total = 0, mass = 0;
    for (int i = 0; i < s->rows; i++)
        mass += s->weights ? s->weights[i] : 1;
    for (int64_t i = 0; i < s->rows; i++) {
        const double share = (s->weights ? s->weights[i] : 1) / mass;
        double z[16] = {0}, g[16] = {0};
        int label = 0;
        for (int k = 0; k < sumopt_model_classes(fit->model); k++)
            label += sumopt_model_labels(fit->model)[k] < s->y[i];
        for (int k = 0; share > 0 && k < fit->vectors; k++) {
            z[k] = fit->b[k] + (s->offsets ? s->offsets[i] : 0);
            for (int j = 0; j < d; j++)
                z[k] += s->x[i * d + j] * fit->w[k * d + j];
        }
        total += share > 0 ? share * row_loss(o, fit->vectors, label, s->y[i], z, g) : 0;
        for (int k = 0; gradient && share > 0 && k < fit->vectors; k++)
            for (int j = 0; j <= d; j++)
                gradient[k * (d + 1) + j] +=
                    share * g[k] * (j < d ? s->x[i * d + j] : o->intercept);
    }
    return total;
}

double objective_of(const struct sample *s, const sumopt_options *o, const struct fit *fit)
{
    double total = mean_loss(s, o, fit, NULL);
    const int d = s->features;
    for (int j = 0; j < fit->vectors * d; j++) {
        const double *factors = o->penalty_factors, *w = fit->w + j - j % d;
        const double factor = factors ? factors[j % d] : 1;
        double size = 0, squares = 0;
        for (int other = 0; o->groups && other < d; other++)
            if (o->groups[other] == o->groups[j % d]) {
                size++;
                squares += square((factors ? factors[other] : 1) * w[other]);
            }
        /* Each member has an equal share of its group's norm. */
        total += fit->report.l1 * (o->groups ? sqrt(squares / size) : factor * fabs(fit->w[j])) +
                 factor * fit->report.l2 / 2 * square(fit->w[j]);
    }
    return total;
}

double gap_of(const struct sample *s, const sumopt_options *o, const struct fit *fit)
{
    const int64_t d = s->features;
    double *gradient = KEEP(double, fit->vectors *(d + 1)), squares = 0;
    mean_loss(s, o, fit, gradient);
    for (int k = 0; k < fit->vectors; k++) {
        for (int j = 0; j < d; j++) {
            const double factor = o->penalty_factors ? o->penalty_factors[j] : 1,
                         w = fit->w[k * d + j];
            const double slope = gradient[k * (d + 1) + j] + factor * fit->report.l2 * w,
                         l1 = factor * fit->report.l1;
            squares += square(w != 0 ? slope + copysign(l1, w)
                                     : fmax(0, (o->nonnegative ? -slope : fabs(slope)) - l1));
        }
        squares += square(gradient[k * (d + 1) + d]);
    }
    cr_assert(fit->report.l2 > 0 && loss_find((int)o->loss)->hessian, "use the oracle");
    return squares / (2 * fit->report.l2);
}

double distance(const double *a, const double *b, int64_t count)
{
    double largest = 0;
    for (int64_t i = 0; i < count; i++)
        largest = isnan(a[i] - b[i]) ? HUGE_VAL : fmax(largest, fabs(a[i] - b[i]));
    return largest;
}

static int64_t read_text(void *context, char *buffer, int64_t capacity, const char **why)
{
    struct text *text = context;
    const size_t size = (size_t)min64(capacity, min64((int64_t)text->left, (int64_t)text->step));
    memcpy(buffer, text->at, size);
    text->at += size;
    text->left -= size;
    return (int64_t)size;
}

sumopt_source text_source(const char *bytes, size_t size)
{
    sumopt_source source = sumopt_default_source("text");
    struct text *text = source.context = KEEP(struct text, 1);
    *text = (struct text){bytes, size, 4093};
    source.read = read_text;
    return source;
}

double cell(const sumopt_data *data, int64_t row, int64_t feature)
{
    const int64_t *offsets = data->offsets;
    int64_t at = row * data->features + feature;
    if (offsets) {
        at = offsets[row] +
             search_sorted(data->indices + offsets[row], offsets[row + 1] - offsets[row], feature);
        if (at == offsets[row + 1] || data->indices[at] != feature)
            return 0;
    }
    return data->value_type == SUMOPT_FLOAT32 ? (double)((const float *)data->values)[at]
                                              : ((const double *)data->values)[at];
}

const char *scratch_path(const char *name)
{
    char *path = KEEP(char, 4096);
    snprintf(path, 4096, "%s/scratch-%d-%s", SCRATCH_FOLDER, (int)getpid(), name);
    return path;
}
