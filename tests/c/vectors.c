/* Every instruction set, on arrays that end at a page that cannot be touched. AddressSanitizer does
 * not see masked loads, but the processor faults if their mask is too wide. */
#include <sys/mman.h>
#include <unistd.h>

#include "kernels/kernels.h"
#include "support.h"

enum { MOST_FEATURES = 19 }; /* two of the widest vectors and a rest */

static void *at_edge(const void *array, int64_t count, size_t size)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE), bytes = (size_t)count * size;
    const size_t room = bytes + -bytes % page;
    char *start =
        mmap(NULL, room + page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    cr_assert(start != MAP_FAILED && !mprotect(start + room, page, PROT_NONE));
    return memcpy(start + room - bytes, array, bytes);
}

static void *values_at_edge(const double *values, int64_t count, bool is_single)
{
    float *singles = KEEP(float, count);
    for (int64_t at = 0; at < count; at++)
        singles[at] = (float)values[at];
    return is_single ? at_edge(singles, count, sizeof *singles)
                     : at_edge(values, count, sizeof *values);
}

/* Small whole numbers, whose sums are exact in any order. */
static double *whole_numbers(int64_t count, uint64_t *random)
{
    double *numbers = KEEP(double, count);
    for (int64_t at = 0; at < count; at++)
        numbers[at] = (double)random_below(random, 9) - 4;
    return at_edge(numbers, count, sizeof *numbers);
}

static void check_passes(const struct kernels *kernels, int columns, int outputs, bool is_single)
{
    enum { ROWS = MICRO_ROWS + 1 };
    const int weights = outputs * columns;
    uint64_t random = 1;
    const double *x = whole_numbers(ROWS * columns, &random);
    const double *w = whole_numbers(weights, &random);
    const double *c = whole_numbers(ROWS * outputs, &random);
    const struct rows matrix = {is_single ? DENSE_F32 : DENSE_F64, ROWS, columns,
                                values_at_edge(x, ROWS * columns, is_single), .stride = columns};
    const struct shape shape = {.outputs = outputs, .width = columns, .intercept = -1};
    struct row rows[ROWS];
    for (int r = 0; r < ROWS; r++)
        rows[r] = rows_get(&matrix, r);
    double *z = whole_numbers(ROWS * outputs, &random);
    double *sum = at_edge(KEEP(double, weights), weights, sizeof *sum);
    kernels->scores(rows, ROWS, shape, ENTRY_VALUE, w, z);
    kernels->accumulate(rows, ROWS, shape, ENTRY_VALUE, c, sum);
    for (int r = 0; r < ROWS; r++)
        for (int k = 0; k < outputs; k++)
            for (int j = 0; j < columns; j++) {
                z[r * outputs + k] -= x[r * columns + j] * w[k * columns + j];
                sum[k * columns + j] -= x[r * columns + j] * c[r * outputs + k];
            }
    const double *zeros = KEEP(double, (ROWS + columns) * outputs);
    cr_expect(distance(z, zeros, ROWS * outputs) + distance(sum, zeros, weights) == 0,
              "%d columns and %d outputs", columns, outputs);
}

Test(vectors, passes_stay_within_rows_of_every_length)
{
    for (sumopt_isa isa = SUMOPT_ISA_PORTABLE; isa <= isa_choose(SUMOPT_ISA_AUTO); isa++)
        for (int columns = 1; columns <= MOST_FEATURES; columns++)
            for (int i = 0; i < 4; i++)
                check_passes(kernels_find(isa), columns, i / 2 ? 5 : 1, i % 2);
}

static sumopt_data data_at_edge(const struct sample *s, bool is_sparse, bool is_single)
{
    sumopt_data data = is_sparse ? s->sparse : s->dense;
    const int64_t count =
        is_sparse ? ((const int64_t *)data.offsets)[s->rows] : (int64_t)s->rows * s->features;
    data.values = values_at_edge(data.values, count, is_single);
    data.value_type = is_single ? SUMOPT_FLOAT32 : data.value_type;
    data.indices = is_sparse ? at_edge(data.indices, count, sizeof(int32_t)) : NULL;
    return data;
}

/* The cases take the row lengths, the layouts and the modes in turn. */
Test(vectors, every_method_and_loss_agrees_with_portable_c)
{
    int number = 0;
    EACH_LOSS (loss) {
        sumopt_options options = tight(loss, 0, 0.1, true, 0);
        options.max_epochs = 3;
        EACH_METHOD_OF (options) {
            options.mode = number % 3 ? SUMOPT_MODE_SERIAL : SUMOPT_MODE_MINIBATCH;
            options.threads = number % 3 ? 1 : 2;
            if (!is_allowed(&options))
                continue;
            const struct sample s =
                sample_new(37, 1 + number % MOST_FEATURES, 0.8, classes_for(loss), 1);
            const sumopt_data data = data_at_edge(&s, number & 1, number & 2);
            options.isa = SUMOPT_ISA_PORTABLE;
            const double portable = train(&data, options).report.objective;
            while (options.isa < isa_choose(SUMOPT_ISA_AUTO)) {
                options.isa++;
                const sumopt_report r = train(&data, options).report;
                cr_expect(r.isa == options.isa && fabs(r.objective - portable) <= 1e-9 * portable,
                          "loss %d, method %d, level %d: %.12g for %.12g", loss, options.method,
                          r.isa, r.objective, portable);
            }
            number++;
        }
    }
}
