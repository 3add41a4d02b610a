#include "parallel/workers.h"
#include "sequences/chain.h"
#include "sequences/data.h"
#include "sequences/model.h"

/* Differences and sums of a few scores must stay finite. */
static const double MAX_SCORE = 1e300;

struct prediction {
    const sumopt_crf *model;
    const sumopt_sequences *data;
    int32_t *labels;
    double *marginals;
    struct workers *workers;
    atomic_bool has_overflowed;
};

/* False if a score is too large. */
static bool score(const sumopt_crf *model, const sumopt_sequences *data, int64_t first,
                  const struct chain *c)
{
    zero_doubles(c->scores, chain_cells(c));
    for (int64_t a = 0; a < c->labels; a++)
        copy_doubles(c->scores + a * c->width, model->transitions + a * c->labels, c->labels);
    for (int64_t t = 0; t < c->length; t++)
        for (int64_t k = data->offsets[first + t]; k < data->offsets[first + t + 1]; k++) {
            if (data->indices[k] < 0 || data->indices[k] >= model->attributes)
                continue;
            const struct range pairs = crf_pairs(model, data->indices[k]);
            for (int64_t pair = pairs.first; pair < pairs.end; pair++)
                c->scores[item_cell(c, t) + model->pair_labels[pair]] +=
                    value_or_one(data->values, k) * model->states[pair];
        }
    bool is_finite = true;
    for (int64_t cell = 0; cell < chain_cells(c); cell++)
        is_finite &= fabs(c->scores[cell]) <= MAX_SCORE;
    return is_finite;
}

static void predict_part(void *context, int worker)
{
    static chain_inference *const infer[ISA_COUNT] = PER_ISA(chain_infer);
    struct prediction *p = context;
    const int64_t labels = p->model->labels;
    const struct range part = range_part(p->data->count, worker, p->workers->count);
    for (int64_t i = part.first; i < part.end; i++) {
        const int64_t first = p->data->starts[i], length = sequence_length(p->data, i);
        if (!length)
            continue;
        double *room = WORKER_RESERVE(p->workers, worker, &p->workers->each[worker].scratch, double,
                                      chain_room(labels, length));
        if (!room)
            return;
        const struct chain c = chain_in(room, labels, length);
        if (!score(p->model, p->data, first, &c)) {
            atomic_store(&p->has_overflowed, true);
            return;
        }
        if (p->labels)
            chain_viterbi(&c, p->labels + first);
        if (!p->marginals)
            continue;
        infer[p->workers->isa](&c);
        for (int64_t t = 0; t < length; t++)
            copy_doubles(p->marginals + (first + t) * labels, c.marginals + item_cell(&c, t),
                         labels);
    }
}

sumopt_code sumopt_crf_predict(const sumopt_crf *model, const sumopt_sequences *given,
                               int32_t *labels, double *marginals, sumopt_error *error)
{
    if (!model)
        return FAIL(error, SUMOPT_ERROR_OPTION, "prediction needs a model");
    sumopt_sequences data;
    TRY(sequences_import(&data, given, false, error));

    const sumopt_options options = sumopt_default_options();
    const double work =
        (double)sequences_items(&data) * square(model->labels) + (double)sequences_entries(&data);
    struct stop stop;
    struct workers workers;
    struct prediction p = {model, &data, labels, marginals, &workers};
    stop_init(&stop, &options);
    const bool is_open = workers_open(&workers, &options, &stop, workers_for_work(work));
    if (is_open)
        team_run(workers.team, predict_part, &p);
    const bool had_memory = is_open && !workers_failed(&workers);
    workers_close(&workers);
    if (atomic_load(&p.has_overflowed))
        return FAIL(error, SUMOPT_ERROR_DATA, "a score overflows: the values are too large");
    return had_memory ? SUMOPT_OK : out_of_memory(error);
}
