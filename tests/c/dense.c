/* Dense vectors that are longer than a row's 32-bit count. The kernels here only take notes. */
#include <sys/mman.h>

#include "kernels/dense.h"
#include "support.h"

static const double *next; /* the first entry that no kernel has seen */

static void count_entries(const struct row *rows, int count, struct shape shape,
                          enum entry_form form, const double *w, double *out)
{
    cr_assert(count == 1 && rows->values == next && w == next && shape.width == rows->count);
    next += rows->count;
    *out = rows->count;
}

static void add_entries(const struct row *rows, int count, struct shape shape, enum entry_form form,
                        const double *factors, double *sum)
{
    count_entries(rows, count, shape, form, sum, &(double){0});
}

Test(dense, every_entry_of_a_long_vector_is_visited_once)
{
    const int64_t count = (1LL << 32) + 5;
    const struct kernels kernels = {.scores = count_entries, .accumulate = add_entries};
    const size_t bytes = (size_t)count * sizeof(double);
    double *x = mmap(NULL, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    cr_assert_neq(x, MAP_FAILED);
    next = x;
    cr_assert_eq(dense_dot(&kernels, x, x, count), (double)count);
    next = x;
    dense_axpy(&kernels, 1, x, x, count);
    cr_assert_eq(next, x + count);
    munmap(x, bytes);
}
