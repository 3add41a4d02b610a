/* The loop: an epoch, a forecast of the gap, perhaps a proof, and a move of the centre. */
#include "sequences/solve.h"

#include "sequences/certify.h"
#include "sequences/epoch.h"
#include "sequences/proximal.h"

enum {
    EVEN_EPOCHS = 2,      /* until then, a gap mostly tells how early its visit was */
    LOCKFREE_ROUNDS = 4,  /* in an epoch, unless flush_every says otherwise */
    PATIENCE = 200,       /* epochs, and as many again as it took to get the lowest error */
    SMALL_BYTES = 1 << 22 /* are solved before the system could be asked what it has left */
};

/* Without max_epochs, as for linear models. */
static const double DEFAULT_WORK = 3e10, MIN_DEFAULT_EPOCHS = 5000, MAX_DEFAULT_EPOCHS = 1e6;

/* A forecast that a proof has belied is distrusted by up to MAX_OPTIMISM, and less each epoch. */
static const double MAX_OPTIMISM = 1000, FORGIVENESS = 0.8;

struct run {
    const sumopt_options *options;
    sumopt_report *report;
    struct dual dual;
    struct proximal proximal;
    struct itinerary itinerary;

    double *w, *sum, *best_w;
    struct verdict best;
    double lower_bound;
    double optimism; /* the last proof's gap over its forecast */
    double check_seconds;
    double lowest_error;
    int64_t lowest_epoch;
};

/* About the cycles of an epoch. */
static double epoch_work(const sumopt_sequences *data)
{
    const double width = (double)chain_width(data->label_count);
    return width * ((double)sequences_entries(data) +
                    (double)(sequences_items(data) * data->label_count) / 2);
}

/* Beyond MAX_WORKERS, the growth in epochs takes most of what more workers would save. */
int crf_useful_workers(const sumopt_sequences *data)
{
    enum { MAX_WORKERS = 16, SEQUENCES_PER_WORKER = 100, CYCLES_PER_VALUE = 10 };
    const int64_t most = min64(MAX_WORKERS, max64(1, data->count / SEQUENCES_PER_WORKER));
    return (int)min64(most, workers_for_work(epoch_work(data) / CYCLES_PER_VALUE));
}

static sumopt_code check_memory(const struct corpus *corpus, const struct workers *workers,
                                double budget, sumopt_error *error)
{
    const double needed = dual_bytes(corpus, workers->count);
    const bool is_over_budget = budget > 0 && needed > budget;
    if (!is_over_budget &&
        (needed < SMALL_BYTES || needed <= (double)team_available_memory(workers->team)))
        return SUMOPT_OK;
    return FAIL(error, SUMOPT_ERROR_MEMORY,
                "%s: this takes about %.0fM, with a marginal for each label of each item, and for "
                "each pair of labels of each sequence",
                is_over_budget ? "the memory budget is too small" : "there is too little memory",
                ceil(needed / (1 << 20)));
}

static int64_t count_rounds(const struct run *r)
{
    const int64_t count = r->dual.corpus->data->count;
    if (r->options->flush_every)
        return max64(1, count / r->dual.workers->count / r->options->flush_every);
    if (r->options->batch)
        return max64(1, count / r->options->batch);
    return r->report->mode == SUMOPT_MODE_LOCKFREE ? LOCKFREE_ROUNDS : 1;
}

static void take_epoch(struct run *r)
{
    const double start = seconds_now();
    itinerary_draw(&r->itinerary, &r->dual,
                   r->report->epochs >= EVEN_EPOCHS &&
                       r->options->sampling != SUMOPT_SAMPLING_SHUFFLE);
    epoch_run(&r->dual, &r->itinerary, r->report->mode, count_rounds(r));
    r->report->epochs++;
    r->report->epoch_seconds += seconds_now() - start;
}

/* After a stop, the forecast may be from only a part of the sequences. */
static bool is_check_due(const struct run *r, struct verdict expected)
{
    const sumopt_options *o = r->options;
    if (stop_is_raised(r->dual.workers->stop))
        return false;
    return (o->tol > 0 && r->optimism * expected.gap <= o->tol * expected.objective) ||
           (o->check_every && r->report->epochs % o->check_every == 0);
}

/* Keeps the best model and the best bound. */
static void check(struct run *r, struct verdict expected)
{
    const double start = seconds_now();
    struct verdict found = crf_certify(&r->dual, r->w, r->sum);
    if (found.is_proved) {
        r->optimism = clamp(found.gap / (expected.gap + TINY), 1, MAX_OPTIMISM);
        r->lower_bound = dmax(found.objective - found.gap, r->lower_bound);
    } else {
        found.gap = expected.gap;
    }
    if (found.objective <= r->best.objective ||
        (!found.is_proved && isfinite(found.objective + found.gap))) {
        double *spare = r->best_w;
        r->best_w = r->w;
        r->w = spare;
        r->best = found;
    }
    if (found.is_proved) {
        r->best.gap = dmax(r->best.objective - r->lower_bound, found.rounding);
        r->best.is_proved = true;
    }
    r->check_seconds += seconds_now() - start;
}

static void tell_progress(const struct run *r, struct verdict verdict)
{
    const struct workers *workers = r->dual.workers;
    const double count = (double)r->dual.corpus->data->count;
    const sumopt_progress progress = {.epochs = (double)r->report->epochs,
                                      .seconds = seconds_now() - workers->stop->start,
                                      .check_seconds = r->check_seconds,
                                      .objective = verdict.objective / count,
                                      .gap = verdict.gap / count,
                                      .certified = verdict.is_proved};
    workers_release_caller(workers, true);
    if (r->options->progress(r->options->context, &progress))
        stop_raise(workers->stop, SUMOPT_STATUS_INTERRUPTED);
    workers_release_caller(workers, false);
}

/* Whether the run must end short of the tolerance, and why. */
static bool must_end(struct run *r, double error, sumopt_status *status)
{
    const int64_t epochs = r->report->epochs;
    const double most = r->options->max_epochs
                            ? (double)r->options->max_epochs
                            : clamp(DEFAULT_WORK / epoch_work(r->dual.corpus->data),
                                    MIN_DEFAULT_EPOCHS, MAX_DEFAULT_EPOCHS);
    if (error < r->lowest_error) {
        r->lowest_error = error;
        r->lowest_epoch = epochs;
    }
    if (stop_is_raised(r->dual.workers->stop))
        *status = stop_status(r->dual.workers->stop);
    else if (!isfinite(error))
        *status = SUMOPT_STATUS_DIVERGED;
    else if ((double)epochs >= most)
        *status = SUMOPT_STATUS_MAX_EPOCHS;
    else if (r->options->tol > 0 && epochs > PATIENCE + 2 * r->lowest_epoch)
        *status = SUMOPT_STATUS_STALLED;
    else
        return false;
    return true;
}

static sumopt_status iterate(struct run *r)
{
    const sumopt_options *o = r->options;
    for (sumopt_status status = SUMOPT_STATUS_STALLED;;) {
        take_epoch(r);
        const struct forecast forecast = proximal_forecast(&r->proximal);
        const struct verdict expected = {forecast.objective,
                                         forecast.loss_gap + forecast.penalty_gap};
        const bool is_due = is_check_due(r, expected);
        if (is_due)
            check(r, expected);
        if (o->progress)
            tell_progress(r, is_due ? r->best : expected);
        if (is_solved(crf_status(r->best, o->tol, status)))
            return crf_status(r->best, o->tol, status);
        if (must_end(r, forecast_error(forecast), &status)) {
            if (!is_due)
                check(r, (struct verdict){.gap = HUGE_VAL});
            return crf_status(r->best, o->tol, status);
        }
        proximal_move(&r->proximal, forecast);
        r->optimism = dmax(1, FORGIVENESS * r->optimism);
    }
}

sumopt_code crf_solve(struct corpus *corpus, struct workers *workers, const sumopt_options *options,
                      struct pool *pool, sumopt_report *report, sumopt_error *error)
{
    TRY(check_memory(corpus, workers, (double)options->memory, error));
    const double count = (double)corpus->data->count;
    const double at_zero = (double)sequences_items(corpus->data) * log((double)corpus->labels);
    struct run r = {options, report, .best = {at_zero, HUGE_VAL}, .optimism = 1,
                    .lowest_error = HUGE_VAL};
    r.w = shared_doubles(workers, pool, corpus->size);
    r.sum = shared_doubles(workers, pool, corpus->size);
    r.best_w = shared_doubles(workers, pool, corpus->size);
    if (!corpus_link(corpus, workers, pool) || !dual_open(&r.dual, corpus, workers, report, pool) ||
        !proximal_open(&r.proximal, &r.dual, pool) ||
        !itinerary_open(&r.itinerary, &r.dual, options->seed, pool))
        return out_of_memory(error);

    report->status = iterate(&r);
    report->objective = r.best.objective / count;
    report->gap = r.best.is_proved ? r.best.gap / count : (double)NAN;
    report->memory = pool_bytes(pool);
    corpus_export(corpus, r.best_w);
    return SUMOPT_OK;
}
