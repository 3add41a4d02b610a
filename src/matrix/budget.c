/* The memory budget. What every solve needs comes first, and then the rows, or a window on them.
 * Copies of the rows and the solvers' matrices get what is left. A copy that saves epochs, and not
 * only time, goes to a temporary file if it does not fit.
 *
 * A run depends on the system's free memory only through `limit`, and on that only if the budget is
 * tight. So a run that is given the same limit repeats it. */
#include "matrix/budget.h"

#include <inttypes.h>

#include "base/spill.h"
#include "parallel/cholesky.h"

/* What a solve keeps for each row, for each of its scores, and for each weight: labels, norms, the
 * order of visits, the gradient table, and a few vectors like the model. */
static const double ROW_BYTES = 48, SCORE_BYTES = 32, WEIGHT_BYTES = 72;
/* No solver does without a number for each row and score, and three for each weight. */
static const double LEAST_WEIGHT_BYTES = 24;
/* No solve holds more than AMPLE_COPIES times the rows, its state and its largest matrix, which
 * has MAX_ORDER rows at most. */
static const double AMPLE_COPIES = 4;
/* The rest is for code, stacks and whatever the estimates miss. */
static const double AVAILABLE_FRACTION = 0.8;
/* Two windows are in memory at a time. One under MIN_WINDOW_BYTES would be all seeks.
 */
static const double WINDOW_FRACTION = 1.0 / 6, MIN_WINDOW_BYTES = 1 << 16;

/* Columns that never occur will be dropped. */
static double count_weights(const struct rows *rows, int64_t outputs)
{
    return (double)outputs * (double)min64(rows->columns, 2 * rows_values(rows));
}

static double state_bytes(const struct rows *rows, int64_t outputs)
{
    return (double)rows->count * (ROW_BYTES + SCORE_BYTES * (double)outputs) +
           WEIGHT_BYTES * count_weights(rows, outputs);
}

/* Keeps the three leading bits, so that the small changes of a running system change no plan. */
static double coarsen(double bytes)
{
    const double unit = ldexp(1, ilogb(bytes) - 2);
    return unit * floor(bytes / unit);
}

static double find_limit(const struct workers *workers, double given)
{
    const double available = dmax(1, (double)team_available_memory(workers->team));
    return given > 0 && given <= available ? given : ceil(coarsen(AVAILABLE_FRACTION * available));
}

void budget_open(struct matrix *matrix, const struct workers *workers, struct rewrites allowed)
{
    struct budget *b = &matrix->budget;
    struct rows *rows = &matrix->rows;
    const double size = (double)rows_bytes(rows), state = state_bytes(rows, allowed.outputs);
    *b = (struct budget){.limit = (double)allowed.memory, .solves = 1, .is_tight = allowed.memory};
    if (size + state > SMALL_BYTES)
        b->limit = find_limit(workers, b->limit);
    const double window = b->window = dmax(MIN_WINDOW_BYTES, WINDOW_FRACTION * b->limit);
    if (b->limit > 0)
        b->disk = spill_room() / AMPLE_COPIES / team_neighbours(workers->team).on_server;
    /* Rows in the caller's own memory are there already. Mapped ones need room in the cache. */
    if (b->limit == 0 || size <= 2 * window ||
        !paging_init(&matrix->paging, rows, window, workers->count))
        return;
    if (size + state > b->limit)
        rows->paging = &matrix->paging;
    b->spent = rows->paging ? 2 * window : size;
    b->is_tight |= rows->paging != NULL;
}

bool matrix_share_budget(struct matrix *matrix, int solves)
{
    struct budget *b = &matrix->budget;
    const double spent = b->spent + (solves - b->solves) * b->state, left = b->limit - spent;
    const double largest = 8 * square(dmin(MAX_ORDER, b->weights));
    const double copy = copy_bytes(&matrix->rows, (double)rows_values(&matrix->rows));
    b->is_tight |= b->limit > 0 && left < solves * AMPLE_COPIES * (copy + b->state + largest);
    if (b->is_tight && solves > 1 && (matrix->rows.paging || left < solves * (b->state + largest)))
        return false;
    b->spent = spent;
    b->solves = solves;
    return true;
}

sumopt_code budget_reserve_state(struct matrix *matrix, struct rewrites allowed,
                                 sumopt_error *error)
{
    const struct rows *rows = &matrix->rows;
    const double least = 8 * (double)rows->count * (double)(1 + allowed.outputs) +
                         LEAST_WEIGHT_BYTES * count_weights(rows, allowed.outputs);
    matrix->budget.state = state_bytes(rows, allowed.outputs);
    matrix->budget.spent += matrix->budget.state;
    matrix->budget.weights = count_weights(rows, allowed.outputs);
    matrix_share_budget(matrix, 1);
    if (allowed.memory && least > (double)allowed.memory)
        return FAIL(error, SUMOPT_ERROR_MEMORY,
                    "the memory budget is too small: besides the data, %" PRId64
                    " rows and %" PRId64 " features take about %.0fM",
                    rows->count, rows->columns, ceil(matrix->budget.state / (1 << 20)));
    return SUMOPT_OK;
}

/* ---- Copies ---- */

bool goes_to_file(const struct matrix *matrix, double bytes)
{
    return bytes > matrix_room(matrix) && bytes <= matrix->budget.disk;
}

void *copy_array(struct pool *pool, int64_t bytes, bool in_file)
{
    return in_file ? pool_file_array(pool, bytes) : pool_array(pool, bytes, 1);
}

void copy_release(const struct rows *copy, struct range rows)
{
    struct area areas[ROW_AREAS];
    rows_areas(copy, rows, areas);
    for (int i = 0; i < ROW_AREAS; i++)
        if (areas[i].size)
            area_release(areas[i]);
}

/* ---- Loops ---- */

struct loop {
    const struct rows *rows;
    loop_body *body;
    const void *context;
};

static void run_in_pieces(const void *context, struct range range, double *totals)
{
    const struct loop *loop = context;
    const int64_t step = loop->rows->paging->lead;
    struct pager pager = pager_begin(loop->rows, range, NULL, NULL);
    for (int64_t first = range.first; first < range.end; first += step) {
        pager_reach(&pager, first);
        loop->body(loop->context, (struct range){first, min64(first + step, range.end)}, totals);
    }
    pager_end(&pager);
}

struct totals over_stored_rows(struct workers *workers, const struct rows *rows, loop_body *body,
                               const void *context)
{
    const double effort = 1 + rows_mean_length(rows);
    return rows->paging ? parallel_for(workers, rows->count, effort, run_in_pieces,
                                       &(struct loop){rows, body, context})
                        : parallel_for(workers, rows->count, effort, body, context);
}
