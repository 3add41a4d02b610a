#include "sequences/solve.h"

#include "penalties/penalty.h"
#include "sequences/epoch.h"
#include "sequences/knob.h"
#include <stdio.h>

struct pass {
    const struct dual *d;
};
static void pass_part(void *context, int worker)
{
    const struct dual *d = ((struct pass *)context)->d;
    const struct lane *lane = d->lanes + worker;
    const struct range part = range_part(d->corpus->data->count, worker, d->workers->count);
    double loss = 0;
    zero_doubles(lane->u, d->corpus->size);
    for (int64_t i = part.first; i < part.end; i++)
        if (sequence_length(d->corpus->data, i)) {
            loss += d->kernels->loss(d, d->u, lane->room, i);
            d->kernels->add_gradient(d, i, lane->u);
        }
    d->workers->each[worker].totals[0] = loss;
}

sumopt_code crf_solve(struct corpus *corpus, struct workers *workers, const sumopt_options *options,
                      struct pool *pool, sumopt_report *report, sumopt_error *error)
{
    static const struct dual_kernels *const levels[ISA_COUNT] = PER_ISA(dual_kernels);
    const int64_t n = corpus->data->count, size = corpus->size;
    const sumopt_crf *model = corpus->features.model;
    struct dual d = {corpus, workers,
                     options->mode == SUMOPT_MODE_REFERENCE ? &dual_kernels_reference
                                                            : levels[workers->isa],
                     report->l1 * (double)n, report->l2 * (double)n};
    if (!corpus_link(corpus, workers, pool))
        return out_of_memory(error);
    d.table = shared_zeros(workers, pool, corpus_cells(corpus, n));
    d.bounds = POOL_NEW(pool, struct bound, n);
    d.u = shared_zeros(workers, pool, size);
    d.inverse = shared_zeros(workers, pool, size);
    d.sigma = POOL_NEW(pool, float, size);
    d.lanes = POOL_NEW(pool, struct lane, workers->count);
    double *kappa = shared_zeros(workers, pool, size), *centre = shared_zeros(workers, pool, size),
           *w = shared_zeros(workers, pool, size);
    double *items = shared_zeros(workers, pool, size), *squares = shared_zeros(workers, pool, size),
           *has = shared_zeros(workers, pool, size);
    struct itinerary itinerary;
    if (!itinerary_open(&itinerary, &d, options->seed, pool))
        return out_of_memory(error);
    for (int t = 0; t < workers->count; t++)
        d.lanes[t] =
            (struct lane){POOL_NEW(pool, double, size), POOL_NEW(pool, double, size),
                          POOL_NEW(pool, double, chain_room(corpus->labels, corpus->longest)),
                          POOL_NEW(pool, double, size + 2 * corpus->width)};
    if (pool->failed)
        return out_of_memory(error);
    for (int64_t j = 0; j < model->attributes; j++)
        for (int64_t p = model->offsets[j]; p < model->offsets[j + 1]; p++) {
            const int64_t at = corpus_place(corpus, j, p);
            has[at] = 1;
            items[at] = corpus->features.usage[j].items;
            squares[at] = corpus->features.usage[j].squares;
        }
    for (int64_t a = 0; a < corpus->labels; a++)
        for (int64_t b = 0; b < corpus->labels; b++) {
            const int64_t at = a * corpus->width + b;
            has[at] = corpus->features.has_transition[a * corpus->labels + b];
            items[at] = squares[at] = corpus->features.usage[model->attributes + a].items;
        }
    const double K0 = KNOB("K0", d.l2 > 0 ? 0 : 1), K1 = KNOB("K1", 0), KP = KNOB("KP", 1),
                 B = KNOB("B", 0), SG = KNOB("SG", 1), DEC = KNOB("DEC", 1), FROM = KNOB("FROM", 0);
    const int64_t rounds = (int64_t)KNOB("R", 4), every = (int64_t)KNOB("EVERY", 5);
    const bool verbose = KNOB("V", 0) > 0;
    for (int64_t j = 0; j < size; j++) {
        kappa[j] = K0 + K1 * pow(squares[j], KP);
        d.inverse[j] = has[j] / (d.l2 + kappa[j]);
        d.sigma[j] = (float)(1 + (workers->count - 1) * -expm1(-SG * dmax(0, items[j] - 1) /
                                                               (double)(rounds * workers->count)));
    }
    if (verbose)
        printf("setup %.3f size %ld packed %ld links %ld\n", seconds_now() - workers->stop->start,
               size, corpus->packed, corpus_link_count(corpus));
    report->status = SUMOPT_STATUS_MAX_EPOCHS;
    const int64_t most = options->max_epochs ? options->max_epochs : 1000;
    for (int64_t epoch = 1; epoch <= most; epoch++) {
        const double start = seconds_now();
        itinerary_draw(&itinerary, &d, epoch > KNOB("PLAIN", 2));
        epoch_run(&d, &itinerary, report->mode, rounds);
        report->epoch_seconds += seconds_now() - start;
        report->epochs = epoch;
        if (epoch % every == 0 || epoch == most || stop_is_raised(workers->stop)) {
            team_run(workers->team, pass_part, &(struct pass){&d});
            double primal = workers_totals(workers, workers->count).sum[0], dual = 0, est = 0,
                   pgap = 0, top = 0;
            for (int64_t i = 0; i < n; i++)
                dual += d.bounds[i].entropy, est += d.bounds[i].gap;
            for (int64_t j = 0; j < size; j++) {
                double v = 0;
                const double x = dual_weight(&d, d.u, j);
                for (int t = 0; t < workers->count; t++)
                    v += has[j] * d.lanes[t].u[j];
                const double h = d.l1 * fabs(x) + d.l2 / 2 * x * x,
                             c = d.l2 > 0 ? square(soft_threshold(v, d.l1)) / (2 * d.l2) : 0;
                primal += h;
                dual -= c;
                pgap += h + c + v * x;
                top = dmax(top, fabs(v));
            }
            if (d.l2 == 0)
                dual *= dmin(1, d.l1 / top);
            report->objective = primal / (double)n;
            report->gap = (primal - dual) / (double)n;
            const double best = KNOB("OPT", primal);
            if (verbose)
                printf("%3ld %.2fs P %.4f (%.1e) D (%.1e) gap %.1e est %.1e pgap %.1e\n", epoch,
                       report->epoch_seconds, primal, primal / best - 1, 1 - dual / best,
                       1 - dual / primal, est / primal, pgap / primal);
            if (primal - dual <= options->tol * primal) {
                report->status = 0;
                break;
            }
            if (stop_is_raised(workers->stop)) {
                report->status = stop_status(workers->stop);
                break;
            }
            if (epoch == most)
                break;
        }
        for (int64_t j = 0; j < size; j++) {
            const double x = dual_weight(&d, d.u, j),
                         q = B < 0 ? sqrt(dmin(1, -B * d.l2 * d.inverse[j])) : 0;
            const double c = x + (B < 0 ? (1 - q) / (1 + q) : B) * (x - w[j]);
            const double k = kappa[j] * ((double)epoch >= FROM ? DEC : 1);
            d.u[j] += k * c - kappa[j] * centre[j];
            kappa[j] = k;
            d.inverse[j] = has[j] / (d.l2 + k);
            centre[j] = c;
            w[j] = x;
        }
    }
    for (int64_t j = 0; j < size; j++)
        w[j] = dual_weight(&d, d.u, j);
    corpus_export(corpus, w);
    return SUMOPT_OK;
}
int crf_useful_workers(const sumopt_sequences *data)
{
    return workers_for_work((double)sequences_entries(data) * 4);
}
