/* Warns of columns that were read without a fault, but cannot serve a model. */
#include <inttypes.h>

#include "io/part.h"
#include "io/table.h"

bool are_nearly_all_different(double values, int64_t cells)
{
    /* In fewer rows, an ordinary column can have no repeats by chance. */
    enum { ENOUGH_CELLS = 10 };
    const double NEARLY_ALL = 0.9;
    return cells >= ENOUGH_CELLS && values >= NEARLY_ALL * (double)cells;
}

/* ---- Hashed columns, in training ---- */

/* The estimator of Flajolet, Fusy, Gandouet and Meunier, with their rule for small counts. */
static double sketch_count(const struct sketch *sketch)
{
    const double slots = SKETCH_SLOTS;
    double sum = 0, empty = 0;
    for (int slot = 0; slot < SKETCH_SLOTS; slot++) {
        sum += ldexp(1, -sketch->ranks[slot]);
        empty += !sketch->ranks[slot];
    }
    const double count = 0.7213 / (1 + 1.079 / slots) * slots * slots / sum;
    return count <= 2.5 * slots && empty > 0 ? slots * log(slots / empty) : count;
}

static bool add_sketch(void *context, const char *ranks, size_t size)
{
    struct sketch *sketch = context;
    for (size_t slot = 0; slot < size; slot++)
        sketch->ranks[slot] = (uint8_t)max64(sketch->ranks[slot], ranks[slot]);
    return true;
}

static sumopt_code review_hashed(const struct table *t, const struct findings *found,
                                 const char *title, sumopt_error *error)
{
    char ranks[SKETCH_SLOTS];
    for (int slot = 0; slot < SKETCH_SLOTS; slot++)
        ranks[slot] = (char)found->sketch->ranks[slot];
    if (t->reader->source.cluster)
        TRY(cluster_gather(t->reader->source.cluster, &(struct bytes){ranks, sizeof ranks},
                           add_sketch, found->sketch, error));
    const int64_t cells = total_of_ranks(t->reader, found->filled);
    const double values = dmin(sketch_count(found->sketch), (double)cells);
    if (are_nearly_all_different(values, cells))
        reader_warn(t->reader,
                    "%s has about %.0f different values in %" PRId64
                    " rows, and each cell is hashed whole; if it holds sentences or only names the "
                    "rows, leave it out with --ignore",
                    title, values, cells);
    return SUMOPT_OK;
}

/* ---- A model's columns, in a later file ---- */

bool note_unseen_levels(struct findings *columns, const struct bytes *list)
{
    enum { KEPT = 1000 }; /* for each column, so that prediction needs constant memory */
    for (struct cursor in = {list->data, list->size ? list->data + list->size : list->data};
         in.at != in.end;) {
        struct findings *found = &columns[get_u32(&in)];
        const char *level = get_string(&in);
        found->unseen++;
        if (found->unseen_levels.count < KEPT && words_add(&found->unseen_levels, level) < 0)
            return false;
    }
    return true;
}

sumopt_code table_review(const struct table *t, struct findings *columns, int64_t rows,
                         sumopt_error *error)
{
    int64_t unseen = 0;
    for (int64_t c = 0; c < t->schema->column_count; c++) {
        const struct column *column = &t->schema->columns[c];
        const struct findings *found = &columns[c];
        const bool is_empty = !t->inferred && rows && !found->filled;
        if (column->role < ROLE_NUMBER || !(found->sketch || found->unseen || is_empty))
            continue;
        const struct title title = table_title(t->layout, t->layout->cells[c]);
        unseen += found->unseen;
        if (found->sketch)
            TRY(review_hashed(t, found, title.text, error));
        else if (is_empty)
            reader_warn(t->reader, "%s is empty in every row, though the model uses it",
                        title.text);
        else if (!reader_review_unseen(t->reader, &found->unseen_levels, &column->levels,
                                       (double)found->unseen / (double)found->filled, title.text))
            return out_of_memory(error);
    }
    if (unseen)
        reader_remark(t->reader, "%" PRId64 " cell(s) with a level that training never saw",
                      unseen);
    return SUMOPT_OK;
}
