/* Conditional random fields, against the enumeration of all label sequences. */
#include <stdio.h>

#include "../chains.h"
#include "model/file.h"
#include "sequences/model.h"
#include "support.h"

enum { LONGEST = 5 };
static const struct chains SMALL = {30, LONGEST, 12, 3, true, 1};
static const struct chains WIDE = {40, 3, 150, 11, false, 2}; /* has both rows and packed pairs */
static const struct chains LARGE = {400, 12, 300, 7, false, 3};

struct field {
    sumopt_crf *model;
    sumopt_crf_weights w;
    sumopt_report report;
};

/* Keeps the model until the test ends. */
static struct field field_of(sumopt_crf *model, sumopt_report report)
{
    static sumopt_crf *volatile models[256];
    static int count;
    struct field f = {models[count++] = model, {sizeof f.w}, report};
    sumopt_crf_get(model, &f.w);
    return f;
}

static struct field fit(const sumopt_sequences *data, sumopt_options options)
{
    sumopt_crf *model;
    sumopt_report report = sumopt_default_report();
    sumopt_error error;
    cr_assert_eq(sumopt_crf_train(data, &options, &model, &report, &error), SUMOPT_OK, "%s",
                 error.message);
    return field_of(model, report);
}

static sumopt_options penalized(double l1, double l2, double tol)
{
    sumopt_options options = sumopt_default_options();
    options.l1 = l1;
    options.l2 = l2;
    options.tol = tol;
    return options;
}

static int64_t pairs_of(const struct field *f)
{
    return f->w.offsets[f->w.attribute_count];
}

static double difference(const struct field *a, const struct field *b)
{
    cr_assert_eq(pairs_of(a), pairs_of(b));
    return distance(a->w.states, b->w.states, pairs_of(a)) +
           distance(a->w.transitions, b->w.transitions, a->w.label_count * a->w.label_count);
}

/* ---- Enumeration. A gradient has the pairs, and then the transitions. ---- */

/* Returns the score of some labels, and adds `factor` times its gradient. */
static double walk(const struct field *f, const sumopt_sequences *data, int64_t i,
                   const int32_t *labels, double factor, double *gradient)
{
    double score = 0;
    for (int64_t item = data->starts[i], t = 0; item < data->starts[i + 1]; item++, t++) {
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++)
            for (int64_t j = data->indices[k], p = f->w.offsets[j]; p < f->w.offsets[j + 1]; p++) {
                const double value =
                    (f->w.labels[p] == labels[t]) * (data->values ? data->values[k] : 1);
                score += value * f->w.states[p];
                gradient[p] += value * factor;
            }
        if (t) {
            const int64_t transition = labels[t - 1] * f->w.label_count + labels[t];
            score += f->w.transitions[transition];
            gradient[pairs_of(f) + transition] += factor;
        }
    }
    return score;
}

static bool next_labels(int32_t *labels, int64_t length, int64_t count)
{
    for (int64_t t = 0; t < length; labels[t++] = 0)
        if (++labels[t] < count)
            return true;
    return false;
}

struct truth {
    double objective, *gradient; /* the gradient of the mean loss */
    double *marginals, *best_scores;
};

static struct truth enumerate(const struct field *f, const sumopt_sequences *data)
{
    const int64_t count = f->w.label_count, size = pairs_of(f) + count * count;
    const double n = (double)data->count;
    struct truth truth = {0, KEEP(double, size), KEEP(double, data->starts[data->count] * count),
                          KEEP(double, data->count)};
    for (int64_t i = 0; i < data->count; i++) {
        const int64_t first = data->starts[i], length = data->starts[i + 1] - first;
        int32_t y[LONGEST] = {0};
        double top = -HUGE_VAL, z = 0;
        do {
            const double score = walk(f, data, i, y, 0, truth.gradient);
            z = score > top ? z * exp(top - score) + 1 : z + exp(score - top);
            top = fmax(top, score);
        } while (next_labels(y, length, count));
        do {
            const double p = exp(walk(f, data, i, y, 0, truth.gradient) - top) / z;
            walk(f, data, i, y, p / n, truth.gradient);
            for (int64_t t = 0; t < length; t++)
                truth.marginals[(first + t) * count + y[t]] += p;
        } while (next_labels(y, length, count));
        truth.best_scores[i] = top;
        truth.objective +=
            (top + log(z) - walk(f, data, i, data->labels + first, -1 / n, truth.gradient)) / n;
    }
    for (int64_t j = 0; j < size; j++) {
        const double w = j < pairs_of(f) ? f->w.states[j] : f->w.transitions[j - pairs_of(f)];
        truth.objective += f->report.l1 * fabs(w) + f->report.l2 / 2 * w * w;
    }
    return truth;
}

/* The largest entry of the least subgradient, if all transitions have weights. */
static double violation(const struct field *f, const struct truth *truth)
{
    double largest = 0;
    for (int64_t j = 0; j < pairs_of(f) + f->w.label_count * f->w.label_count; j++) {
        const double w = j < pairs_of(f) ? f->w.states[j] : f->w.transitions[j - pairs_of(f)];
        const double slope = truth->gradient[j] + f->report.l2 * w;
        largest = fmax(largest, w != 0 ? fabs(slope + copysign(f->report.l1, w))
                                       : fabs(slope) - f->report.l1);
    }
    return largest;
}

Test(crf, optimum_and_gap_match_enumeration)
{
    const sumopt_penalty penalties[] = {{0, 0.05}, {0.02, 0.003}, {0.03, 0}};
    for (int k = 0; k < 2 * COUNT_OF(penalties); k++) {
        sumopt_sequences data = chains_generate(k % 2 ? WIDE : SMALL, keep);
        data.all_possible_transitions = 1;
        data.all_possible_states = k == 0;
        sumopt_options options = penalized(penalties[k / 2].l1, penalties[k / 2].l2, 1e-10);
        options.tol = options.l2 > 0 ? options.tol : 1e-5;
        const struct field best = fit(&data, options);
        const struct truth truth = enumerate(&best, &data);
        cr_assert_eq(best.report.status, SUMOPT_STATUS_CONVERGED, "case %d", k);
        cr_assert_leq(best.report.gap, options.tol * best.report.objective);
        assert_near(best.report.objective, truth.objective, 1e-12);
        assert_near(violation(&best, &truth), 0, 1e-4);

        for (options.max_epochs = 1; options.max_epochs < best.report.epochs / 2;
             options.max_epochs *= 5) {
            const struct field early = fit(&data, options);
            cr_assert_eq(early.report.status, SUMOPT_STATUS_MAX_EPOCHS);
            cr_assert_eq(early.report.epochs, options.max_epochs);
            assert_near(early.report.objective, enumerate(&early, &data).objective, 1e-12);
            cr_assert_leq(early.report.objective - early.report.gap, truth.objective);
        }
    }
}

static void scale_weights(const struct field *f, double states, double transitions)
{
    for (int64_t p = 0; p < pairs_of(f); p++)
        f->model->states[p] *= states;
    for (int64_t k = 0; k < f->w.label_count * f->w.label_count; k++)
        f->model->transitions[k] *= transitions;
}

Test(crf, predictions_match_enumeration_at_any_size_of_weights)
{
    const double scales[][2] = {{1, 1}, {30, 30}, {1e3, 1}, {1, 1e3}, {1e4, 1e4}};
    for (int k = 0; k < 2 * COUNT_OF(scales); k++) {
        const sumopt_sequences data = chains_generate(k % 2 ? WIDE : SMALL, keep);
        const struct field f = fit(&data, penalized(0, 0.03, 1e-2));
        scale_weights(&f, scales[k / 2][0], scales[k / 2][1]);
        const struct truth truth = enumerate(&f, &data);
        const int64_t items = data.starts[data.count], cells = items * data.label_count;
        int32_t *labels = KEEP(int32_t, items);
        double *marginals = KEEP(double, cells);
        cr_assert_eq(sumopt_crf_predict(f.model, &data, labels, marginals, NULL), SUMOPT_OK);
        assert_near(distance(marginals, truth.marginals, cells), 0, 1e-9);
        for (int64_t i = 0; i < data.count; i++)
            assert_near(walk(&f, &data, i, labels + data.starts[i], 0, truth.gradient),
                        truth.best_scores[i], 1e-9);
    }
}

Test(crf, long_sequences_do_not_overflow)
{
    sumopt_sequences data = chains_generate((struct chains){1500, 20, 12, 3, false, 4}, keep);
    const int64_t items = data.starts[data.count];
    data.starts = (int64_t[]){0, items};
    data.count = 1;
    const struct field f = fit(&data, penalized(0, 100, 1e-3));
    cr_assert_eq(f.report.status, SUMOPT_STATUS_CONVERGED);
    int32_t *labels = KEEP(int32_t, items);
    double *marginals = KEEP(double, 3 * items);
    for (int round = 0; round < 3; round++, scale_weights(&f, 1e3, 1e3)) {
        cr_assert_eq(sumopt_crf_predict(f.model, &data, labels, marginals, NULL), SUMOPT_OK);
        int64_t right = 0, sure = 0;
        for (int64_t t = 0; t < items; t++) {
            assert_near(marginals[3 * t] + marginals[3 * t + 1] + marginals[3 * t + 2], 1, 1e-7);
            right += labels[t] == data.labels[t];
            sure += marginals[3 * t + labels[t]] > 0.49;
        }
        cr_assert(right > 0.7 * (double)items && (!round || sure > 0.99 * (double)items));
    }
    scale_weights(&f, 1e295, 1);
    cr_assert_eq(sumopt_crf_predict(f.model, &data, labels, NULL, NULL), SUMOPT_ERROR_DATA);
}

/* ---- Modes ---- */

Test(crf, serial_takes_the_steps_of_the_reference)
{
    const struct chains cases[] = {SMALL, WIDE, {20, 4, 200, 53, true, 5}};
    for (int k = 0; k < COUNT_OF(cases); k++) {
        const sumopt_sequences data = chains_generate(cases[k], keep);
        sumopt_options options = penalized(k ? 0.002 : 0, 0.01, 0);
        options.max_epochs = 6;
        options.mode = SUMOPT_MODE_REFERENCE;
        const struct field plain = fit(&data, options);
        options.mode = SUMOPT_MODE_SERIAL;
        for (options.isa = SUMOPT_ISA_PORTABLE; options.isa <= SUMOPT_ISA_AVX512; options.isa++) {
            const struct field fast = fit(&data, options);
            assert_near(difference(&fast, &plain), 0, 1e-9);
            assert_near(fast.report.gap, plain.report.gap, 1e-9);
        }
    }
}

Test(crf, all_modes_reach_one_optimum)
{
    const sumopt_sequences data = chains_generate(LARGE, keep);
    for (int has_l1 = 0; has_l1 < 2; has_l1++) {
        sumopt_options options = penalized(has_l1 * 1e-3, 2e-3, 1e-6);
        options.sampling = SUMOPT_SAMPLING_SHUFFLE;
        const double optimum = fit(&data, options).report.objective;
        options.sampling = SUMOPT_SAMPLING_ADAPTIVE;
        options.method = SUMOPT_METHOD_SDCA;
        options.threads = has_l1 ? 2 : 5;
        for (options.mode = SUMOPT_MODE_SERIAL; options.mode < SUMOPT_MODE_REFERENCE;
             options.mode++) {
            const sumopt_report report = fit(&data, options).report;
            cr_assert_eq(report.status, SUMOPT_STATUS_CONVERGED);
            cr_assert_eq(report.mode, options.mode);
            cr_assert_eq(report.threads, options.mode == SUMOPT_MODE_SERIAL ? 1 : options.threads);
            assert_near(report.objective, optimum, 1e-6 * optimum);
        }
    }
}

Test(crf, minibatch_repeats_for_a_seed)
{
    const sumopt_sequences data = chains_generate(LARGE, keep);
    sumopt_options options = penalized(0, SUMOPT_DEFAULT_L2, 1e-2);
    options.threads = 3;
    options.batch = 60;
    const struct field first = fit(&data, options), second = fit(&data, options);
    options.seed++;
    const struct field other = fit(&data, options);
    cr_assert_eq(first.report.l2, 1.0 / LARGE.count);
    cr_assert(difference(&first, &second) == 0 && difference(&first, &other) > 0);
}

/* ---- Ends ---- */

static int stop_at_third(void *context, const sumopt_progress *progress)
{
    cr_assert_eq(progress->epochs, ++*(int *)context);
    return progress->epochs == 3;
}

static int always(void *context)
{
    return 1;
}

Test(crf, stops_keep_an_honest_model)
{
    const sumopt_sequences data = chains_generate(SMALL, keep);
    const double optimum = fit(&data, penalized(0, 0.01, 1e-9)).report.objective;
    int calls = 0;
    for (int k = 0; k < 3; k++) {
        sumopt_options options = penalized(0, 0.01, 0);
        options.progress = k == 0 ? stop_at_third : NULL;
        options.interrupt = k == 1 ? always : NULL;
        options.max_seconds = k == 2 ? 1e-9 : 0;
        options.context = &calls;
        const struct field f = fit(&data, options);
        cr_assert_eq(f.report.status,
                     k < 2 ? SUMOPT_STATUS_INTERRUPTED : SUMOPT_STATUS_MAX_SECONDS);
        assert_near(f.report.objective, enumerate(&f, &data).objective, 1e-12);
        cr_assert_leq(f.report.objective - f.report.gap, optimum);
    }
    cr_assert_eq(calls, 3);
    cr_assert_eq(fit(&data, penalized(0, 0.01, 1e-300)).report.status, SUMOPT_STATUS_STALLED);
}

Test(crf, without_a_penalty_nothing_is_proved)
{
    const sumopt_sequences data = chains_generate((struct chains){300, 4, 3, 3, true, 6}, keep);
    const sumopt_report report = fit(&data, penalized(0, 0, 1e-4)).report;
    cr_assert(report.status == SUMOPT_STATUS_UNPROVED && isnan(report.gap));
    assert_near(report.objective, fit(&data, penalized(0, 1e-7, 1e-4)).report.objective, 1e-3);
}

Test(crf, extreme_penalties_and_values)
{
    sumopt_sequences data = chains_generate(SMALL, keep);
    const struct field zero = fit(&data, penalized(100, 0, 1e-6));
    cr_assert_eq(zero.report.status, SUMOPT_STATUS_CONVERGED);
    assert_near(zero.report.objective, (double)data.starts[data.count] * log(3) / SMALL.count,
                1e-12);

    const double *given = data.values, sizes[] = {1e-200, 30, 1e90};
    const int64_t entries = data.offsets[data.starts[data.count]];
    double *values = KEEP(double, entries);
    data.values = values;
    for (int k = 0; k < COUNT_OF(sizes); k++) {
        for (int64_t entry = 0; entry < entries; entry++)
            values[entry] = given[entry] * sizes[k];
        sumopt_options options = penalized(0, 0.1, 1e-4);
        options.max_epochs = 5000;
        const struct field f = fit(&data, options);
        cr_assert_eq(f.report.status == SUMOPT_STATUS_CONVERGED, k < 2, "size %g", sizes[k]);
        cr_assert_lt(f.report.objective, zero.report.objective);
        assert_near(f.report.objective, enumerate(&f, &data).objective, 1e-11);
    }
}

/* ---- Features and input ---- */

/* Two sequences with an empty one between. Attribute 3 never occurs. */
static sumopt_sequences tiny(void)
{
    static const int64_t starts[] = {0, 3, 3, 5}, offsets[] = {0, 2, 3, 3, 5, 6};
    static const int32_t indices[] = {0, 1, 2, 1, 0, 0}, labels[] = {0, 1, 1, 0, 1};
    static const char *const attributes[] = {"bias", "the", "größe", ""}, *const names[] = {"D",
                                                                                            "N"};
    return (sumopt_sequences){sizeof(sumopt_sequences),
                              3,
                              starts,
                              offsets,
                              indices,
                              NULL,
                              labels,
                              4,
                              2,
                              attributes,
                              names};
}

Test(crf, only_the_chosen_pairs_have_weights)
{
    sumopt_sequences data = tiny();
    const sumopt_options options = sumopt_default_options();
    struct field f = fit(&data, options);
    cr_assert_arr_eq(f.w.offsets, ((int64_t[]){0, 2, 3, 4, 4}), 5 * sizeof(int64_t));
    cr_assert_arr_eq(f.w.labels, ((int32_t[]){0, 1, 0, 1}), 4 * sizeof(int32_t));
    cr_assert(f.w.transitions[0] == 0 && f.w.transitions[1] > 0 && f.w.transitions[2] == 0);

    data.all_possible_states = data.all_possible_transitions = 1;
    f = fit(&data, options);
    cr_assert(pairs_of(&f) == 6 && f.w.transitions[0] < 0);

    data.min_frequency = 2;
    f = fit(&data, options);
    cr_assert_arr_eq(f.w.offsets, ((int64_t[]){0, 1, 2, 2, 2}), 5 * sizeof(int64_t));
    cr_assert(f.w.transitions[1] > 0 && f.w.transitions[3] == 0);

    data.min_frequency = 9;
    f = fit(&data, options);
    cr_assert(pairs_of(&f) == 0 && f.report.status == SUMOPT_STATUS_CONVERGED);
    assert_near(f.report.objective, 5 * log(2) / 3, 1e-14);

    data = tiny();
    data.labels = (int32_t[5]){0};
    data.label_count = 1;
    f = fit(&data, options);
    cr_assert(f.report.objective == 0 && f.report.status == SUMOPT_STATUS_CONVERGED);
}

Test(crf, prediction_ignores_unseen_attributes)
{
    sumopt_sequences data = tiny();
    const struct field f = fit(&data, sumopt_default_options());
    double unseen[4], bare[4];
    data = (sumopt_sequences){sizeof data, 2, (int64_t[]){0, 0, 2}, (int64_t[]){0, 3, 4},
                              (int32_t[]){-1, 1, 3, 77}};
    cr_assert_eq(sumopt_crf_predict(f.model, &data, NULL, unseen, NULL), SUMOPT_OK);
    data.offsets = (int64_t[]){0, 1, 1};
    data.indices++;
    cr_assert_eq(sumopt_crf_predict(f.model, &data, NULL, bare, NULL), SUMOPT_OK);
    cr_assert(distance(unseen, bare, 4) == 0 && bare[0] > 0.5);
    data = sumopt_default_sequences();
    cr_assert_eq(sumopt_crf_predict(f.model, &data, NULL, bare, NULL), SUMOPT_OK);
}

#define ASSERT_REFUSED(change, expected, words)                                                    \
    do {                                                                                           \
        sumopt_sequences data = tiny();                                                            \
        sumopt_options options = sumopt_default_options();                                         \
        sumopt_crf *model;                                                                         \
        sumopt_error error;                                                                        \
        change;                                                                                    \
        cr_assert(sumopt_crf_train(&data, &options, &model, NULL, &error) == (expected) &&         \
                  !model);                                                                         \
        assert_mentions(error.message, words);                                                     \
    } while (0)

Test(crf, bad_input_is_refused)
{
    const sumopt_code bad = SUMOPT_ERROR_DATA;
    ASSERT_REFUSED(data.count = 0, bad, "no items");
    ASSERT_REFUSED(data.count = -1, bad, "sequences");
    ASSERT_REFUSED(data.starts++, bad, "begin at 0");
    ASSERT_REFUSED((data.starts = (int64_t[]){0, 3, 2, 5}), bad, "starts must not decrease");
    ASSERT_REFUSED((data.offsets = (int64_t[]){0, 2, 1, 3, 5, 6}), bad, "offsets must not");
    ASSERT_REFUSED(data.indices = NULL, bad, "indices");
    ASSERT_REFUSED(data.labels = NULL, bad, "labels");
    ASSERT_REFUSED(data.label_count = 1, bad, "sequence 0, item 1 (from 0): label 1");
    ASSERT_REFUSED(data.attribute_count = 2, bad, "attribute 2");
    ASSERT_REFUSED((data.values = (double[]){1, 1, 1, 1, NAN, 1}), bad, "sequence 2, item 0");
    ASSERT_REFUSED((data.label_names = (const char *[]){"D", NULL}), bad, "name of label 1");
    ASSERT_REFUSED(options.method = SUMOPT_METHOD_NEWTON, SUMOPT_ERROR_OPTION, "sdca");
    ASSERT_REFUSED(options.nonnegative = 1, SUMOPT_ERROR_OPTION, "bounds");
    ASSERT_REFUSED(options.l1 = -1, SUMOPT_ERROR_OPTION, "l1");
    ASSERT_REFUSED(options.memory = 100, SUMOPT_ERROR_MEMORY, "takes about");
}

/* ---- Files ---- */

Test(crf, files_keep_every_bit_and_name)
{
    const sumopt_sequences data = tiny();
    const struct field saved = fit(&data, penalized(0, 0.1, 1e-12));
    const char *paths[] = {scratch_path("tiny.crf"), FIXTURE_FOLDER "/format-1.crf"};
    cr_assert_eq(sumopt_crf_save(saved.model, paths[0], NULL), SUMOPT_OK);
    for (int k = 0; k < 2; k++) {
        sumopt_crf *model;
        cr_assert(sumopt_is_crf_file(paths[k]) && !sumopt_crf_load(paths[k], &model, NULL));
        const struct field loaded = field_of(model, saved.report);
        assert_near(difference(&loaded, &saved), 0, k * 1e-5);
        cr_assert_arr_eq(loaded.w.labels, saved.w.labels, 4 * sizeof(int32_t));
        cr_assert_str_eq(loaded.w.attribute_names[2], "größe");
        cr_assert_str_eq(loaded.w.label_names[1], "N");
    }
    cr_assert_not(sumopt_is_crf_file(FIXTURE_FOLDER "/format-2.model"));
}

/* What loads must also predict. */
static sumopt_code load_bytes(const char *bytes, size_t size)
{
    const char *path = scratch_path("damaged.crf");
    FILE *file = fopen(path, "w");
    fwrite(bytes, 1, size, file);
    fclose(file);
    const sumopt_sequences data = tiny();
    sumopt_crf *model;
    sumopt_code code = sumopt_crf_load(path, &model, NULL);
    code = code ? code : sumopt_crf_predict(model, &data, (int32_t[5]){0}, NULL, NULL);
    sumopt_crf_free(model);
    return code;
}

Test(crf, damaged_files_are_refused)
{
    char good[256], bytes[256];
    FILE *file = fopen(FIXTURE_FOLDER "/format-1.crf", "r");
    const size_t size = fread(good, 1, sizeof good, file);
    fclose(file);
    cr_assert_eq(load_bytes(good, size), SUMOPT_OK);
    for (size_t at = 0; at < size; at++) {
        cr_assert_eq(load_bytes(good, at), SUMOPT_ERROR_DATA);
        memcpy(bytes, good, size);
        bytes[at] ^= 0x41;
        cr_assert_eq(load_bytes(bytes, size), SUMOPT_ERROR_DATA);
        memcpy(bytes + size - 8, &(uint64_t){model_checksum(bytes, size - 8)}, 8);
        cr_assert_neq(load_bytes(bytes, size), SUMOPT_ERROR_MEMORY);
    }
}
