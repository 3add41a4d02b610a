/* A table of runs that is too large to take whole. Of the trials that a test lists, it gets enough
 * to have every pair of factors that the list has: each method with each loss, and so on. */
#pragma once

#include "support.h"

struct trial {
    sumopt_options options;
    bool is_sparse;
    int variant;         /* a factor of the test's own */
    const void *problem; /* the test's, too */
};

enum { FACTORS = 7, MAX_LEVELS = 65, MAX_TRIALS = 1 << 14 };

struct trials {
    struct trial *each;
    int count;
    int64_t looks;
    bool (*has_pair)[FACTORS][MAX_LEVELS][MAX_LEVELS];
};

static inline void trials_add(struct trials *t, struct trial trial)
{
    if (!t->each) {
        t->each = KEEP(struct trial, MAX_TRIALS);
        t->has_pair = keep(FACTORS, sizeof *t->has_pair);
    }
    cr_assert_lt(t->count, MAX_TRIALS);
    /* Shuffled, so that the first levels of the other factors do not get most of the pairs. */
    const int64_t place = random_below(&(uint64_t){(uint64_t)t->count}, t->count + 1);
    t->each[t->count++] = t->each[place];
    t->each[place] = trial;
}

enum { MODES = 5 }; /* the synchronous mini-batch counts as one, with the number 0 */

static inline void set_mode(sumopt_options *options, int mode)
{
    options->mode = mode ? (sumopt_mode)mode : SUMOPT_MODE_MINIBATCH;
    options->local_steps = mode > 0;
}

/* Adds both layouts in each mode that allows the options, and returns the number of those modes. A
 * refusal must name an alternative. */
static inline int trials_add_modes(struct trials *t, struct trial trial)
{
    int allowed = 0;
    trial.options.threads = 2;
    for (int mode = 0; mode < MODES; mode++) {
        sumopt_error error;
        set_mode(&trial.options, mode);
        if (sumopt_check_options(&trial.options, &error)) {
            cr_assert(strstr(error.message, ": use ") || strstr(error.message, ": add "), "%s",
                      error.message);
            continue;
        }
        for (int layout = 0; layout < 2; layout++) {
            trial.is_sparse = layout;
            trials_add(t, trial);
        }
        allowed++;
    }
    return allowed;
}

/* Mode and layout are one factor, since each of their pairs has code of its own. */
static inline int count_new_pairs(struct trials *t, const struct trial *trial, bool marks)
{
    const sumopt_options *o = &trial->options;
    const int setting = 2 * (o->local_steps ? (int)o->mode : MODES) + trial->is_sparse;
    const int levels[FACTORS] = {(int)o->method,   (int)o->loss, setting,       (int)o->outer,
                                 (int)o->sampling, o->threads,   trial->variant};
    int count = 0;
    for (int a = 0; a < FACTORS; a++)
        for (int b = 0; b < a; b++) {
            bool *has = &t->has_pair[a][b][levels[a]][levels[b]];
            count += !*has;
            *has |= marks;
        }
    return count;
}

/* Goes round the list, first for the trials with the most new pairs. NULL at the end. */
static inline const struct trial *trials_next(struct trials *t)
{
    enum { PAIRS = FACTORS * (FACTORS - 1) / 2 };
    cr_assert_gt(t->count, 0);
    for (; t->looks < (int64_t)PAIRS * t->count; t->looks++) {
        const struct trial *trial = &t->each[t->looks % t->count];
        if (count_new_pairs(t, trial, false) < PAIRS - t->looks / t->count)
            continue;
        count_new_pairs(t, trial, true);
        if (is_sampled())
            return trial;
    }
    return NULL;
}

#define EACH_TRIAL(name, trials) for (const struct trial *name; (name = trials_next(trials));)
