#include "api/folds.h"
#include "support.h"

enum { ROWS = 300, FOLDS = 4 };

struct uses {
    int32_t trains[FOLDS][ROWS], tests[FOLDS][ROWS];
};

static struct uses uses_of(const struct sample *s, sumopt_search search)
{
    struct task task = {0};
    struct folds folds;
    struct uses uses;
    search.folds = FOLDS;
    cr_assert(!task_open(&task, &s->dense, NULL, NULL) &&
              !folds_open(&folds, &task, &search, NULL));
    for (int fold = 0; fold < FOLDS; fold++) {
        folds_count(&folds, fold, SUMOPT_USE_TRAIN, uses.trains[fold]);
        folds_count(&folds, fold, SUMOPT_USE_TEST, uses.tests[fold]);
    }
    task_close(&task);
    return uses;
}

Test(folds, a_group_stays_in_one_fold_and_classes_stay_even)
{
    struct sample s = sample_new(ROWS, 3, 1, 2, 1);
    int32_t levels[ROWS];
    for (int i = 0; i < ROWS; i++) {
        levels[i] = i % 60 / (i % 60 < 20 ? 1 : 2) * 2;
        s.y[i] = levels[i] < 8; /* four groups have all of one class */
    }
    sumopt_search search = sumopt_default_search();
    search.groups = &(sumopt_key){"group", levels, 60};
    const struct uses uses = uses_of(&s, search);
    for (int fold = 0; fold < FOLDS; fold++) {
        int rows = 0, positives = 0;
        for (int i = 0; i < ROWS; i++) {
            rows += uses.tests[fold][i];
            positives += uses.tests[fold][i] && s.y[i] == 1;
            cr_assert_eq(uses.trains[fold][i], !uses.tests[fold][i]);
            for (int k = 0; k < i; k++)
                cr_assert(levels[i] != levels[k] || uses.tests[fold][i] == uses.tests[fold][k]);
        }
        cr_assert(abs(rows - ROWS / FOLDS) <= 15 && positives == 5, "%d rows, %d of class 1", rows,
                  positives);
    }
}

Test(folds, time_only_runs_forward)
{
    const struct sample s = sample_new(ROWS, 3, 1, 2, 1);
    for (int is_lopsided = 0; is_lopsided < 2; is_lopsided++) {
        double times[ROWS];
        for (int i = 0; i < ROWS; i++)
            times[i] = is_lopsided ? (double)min64(i % 20, FOLDS) : i * 7 % 100;
        sumopt_search search = sumopt_default_search();
        search.times = times;
        const struct uses uses = uses_of(&s, search);
        for (int fold = 0; fold < FOLDS; fold++) {
            double first = HUGE_VAL;
            int tested = 0;
            for (int i = 0; i < ROWS; i++) {
                first = uses.tests[fold][i] ? dmin(first, times[i]) : first;
                tested += uses.tests[fold][i];
            }
            for (int i = 0; i < ROWS; i++)
                cr_assert_eq(uses.trains[fold][i], times[i] < first);
            cr_assert(is_lopsided ? first == fold + 1 : tested == ROWS / (FOLDS + 1));
        }
    }
}
