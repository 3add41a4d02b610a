/* Sums of outer products. Packed vectors are twice as fast in single precision, and then only the
 * sum over one packing is rounded to that. */
#include "kernels/kernels.h"
#include "kernels/row.h"

ALWAYS_INLINE struct packing with_precision(struct packing packing, bool is_single)
{
    packing.is_single = is_single;
    return packing;
}

/* ---- Packing ---- */

ALWAYS_INLINE void put_vector(struct packing packing, void *out, int64_t entry, vector v)
{
    if (packing.is_single)
        store_floats((float *)out + packed_at(packing, entry), v);
    else
        store((double *)out + packed_at(packing, entry), v);
}

ALWAYS_INLINE void pack_row(struct row row, double c, int64_t size, struct packing packing,
                            double *out)
{
    const struct prefetch plan = plan_sequential(row);
    const int64_t padded_size = (size + panel_entries(packing) - 1) & -panel_entries(packing);
    int64_t k = 0;
    for (; is_dense(row.layout) && k + LANES <= min64(row.count, size); k += LANES) {
        prefetch_value(plan.next, k);
        put_vector(packing, out, k, c * load_values(row, k));
    }
    if (is_dense(row.layout) && k < size) {
        prefetch_value(plan.next, k);
        put_vector(packing, out, k, c * load_rest(row, k));
        k += LANES;
    }
    for (int64_t j = k; j < padded_size; j += LANES)
        put_vector(packing, out, j, (vector){0});
    for (; !is_dense(row.layout) && k < row.count && row_column(row, k) < size; k++)
        packed_put(packing, out, row_column(row, k), c * row_value(row, k));
}

ALWAYS_INLINE void pack_in(enum layout layout, const struct row *rows, int count, int64_t intercept,
                           const double *c, int64_t size, struct packing packing, double *out)
{
    for (int r = 0; r < count; r++, out += packing.vector_step) {
        pack_row(with_layout(rows[r], layout), c[r], size, packing, out);
        if (intercept >= 0 && intercept < size)
            packed_put(packing, out, intercept, c[r]);
    }
}

void ISA_NAME(pack_rows)(const struct row *rows, int count, int64_t intercept, const double *c,
                         int64_t size, struct packing packing, double *out)
{
    if (packing.is_single)
        WITH_LAYOUT(rows->layout, pack_in, rows, count, intercept, c, size,
                    with_precision(packing, true), out);
    else
        WITH_LAYOUT(rows->layout, pack_in, rows, count, intercept, c, size,
                    with_precision(packing, false), out);
}

/* ---- Multiplying ---- */

/* Tiles of some rows by one or three vectors, whose sums stay in registers. A stripe of the right
 * factor stays in L2 while the left one's panels pass through L1. */
enum { TILE_ROWS = LANES == 8 ? 8 : 4, TILE_VECTORS = 3, STRIPE_DOUBLES = 40000 };

/* Of an even entry. */
ALWAYS_INLINE const double *packed_address(const double *packed, struct packing packing,
                                           int64_t entry)
{
    return packed + (packed_at(packing, entry) >> packing.is_single);
}

/* Only one of the two is in use. Compilers spill a vector that is cast from one to the other. */
struct sum {
    vector doubles;
    singles floats;
};

/* sum += left[row] right */
ALWAYS_INLINE void multiply_add(struct packing packing, struct sum *sum, const void *left, int row,
                                const void *right)
{
    if (packing.is_single)
        sum->floats += ((const float *)left)[row] * load_singles(right);
    else
        sum->doubles += ((const double *)left)[row] * load(right);
}

/* A vector of floats may reach beyond the columns that are `left`. */
ALWAYS_INLINE void add_sum(struct packing packing, const struct sum *sum, int64_t left, double *to)
{
    store(to, load(to) + (packing.is_single ? widen(sum->floats, 0) : sum->doubles));
    if (packing.is_single && left > LANES)
        store(to + LANES, load(to + LANES) + widen(sum->floats, 1));
}

ALWAYS_INLINE void add_tile(const double *left, const double *right, int count,
                            struct packing packing, struct range columns, int vectors, double *gram,
                            int64_t stride)
{
    const int64_t width = LANES << packing.is_single;
    struct sum tile[TILE_ROWS][TILE_VECTORS] = {0};
    const double *from[TILE_VECTORS];
#pragma GCC unroll 3
    for (int64_t v = 0; v < vectors; v++) {
        from[v] = packed_address(right, packing, columns.first + v * width);
#pragma GCC unroll 8
        for (int row = 0; row < TILE_ROWS; row++)
            prefetch_to_l2(gram + row * stride + v * width);
    }
    for (int64_t at = 0; at < count * packing.vector_step; at += packing.vector_step) {
#pragma GCC unroll 3
        for (int64_t v = 0; v < vectors; v++)
            __builtin_prefetch(from[v] + at + 8 * packing.vector_step);
#pragma GCC unroll 8
        for (int row = 0; row < TILE_ROWS; row++)
#pragma GCC unroll 3
            for (int64_t v = 0; v < vectors; v++)
                multiply_add(packing, &tile[row][v], left + at, row, from[v] + at);
    }
#pragma GCC unroll 8
    for (int row = 0; row < TILE_ROWS; row++)
#pragma GCC unroll 3
        for (int64_t v = 0; v < vectors; v++)
            add_sum(packing, &tile[row][v], columns.end - columns.first - v * width,
                    gram + row * stride + v * width);
}

ALWAYS_INLINE void add_products_in(const double *left, const double *right, int count,
                                   struct packing packing, struct range rows, int64_t first_column,
                                   double *gram, int64_t stride)
{
    enum { UNIT = TILE_VECTORS * GRAM_PADDING };
    const int64_t width = LANES << packing.is_single, wide = TILE_VECTORS * width;
    const int64_t stripe = UNIT * divide_up(STRIPE_DOUBLES, (int64_t)UNIT * count)
                           << packing.is_single;
    for (int64_t first = first_column; first < rows.end; first += stripe)
        for (int64_t i = max64(rows.first, first); i < rows.end; i += TILE_ROWS) {
            const double *panel = packed_address(left, packing, i);
            struct range columns = {first, min64(first + stripe, i + TILE_ROWS)};
            for (; columns.first + wide - width < columns.end; columns.first += wide)
                add_tile(panel, right, count, packing, columns, TILE_VECTORS,
                         gram + i * stride + columns.first, stride);
            for (; columns.first < columns.end; columns.first += width)
                add_tile(panel, right, count, packing, columns, 1,
                         gram + i * stride + columns.first, stride);
        }
}

void ISA_NAME(add_products)(const double *left, const double *right, int count,
                            struct packing packing, struct range rows, int64_t first_column,
                            double *gram, int64_t stride)
{
    if (packing.is_single)
        add_products_in(left, right, count, with_precision(packing, true), rows, first_column, gram,
                        stride);
    else
        add_products_in(left, right, count, with_precision(packing, false), rows, first_column,
                        gram, stride);
}

/* ---- Short sparse rows ---- */

/* Two rows of the matrix at a time share each index and value. */
ALWAYS_INLINE void add_outer_product(struct row row, int64_t intercept, double c, double *gram,
                                     int64_t stride)
{
    const double constant = constant_of(row);
    const int64_t count = row.count + (intercept >= 0);
    for (int64_t k = count - 1; k >= 0; k -= 2) {
        const double a = k < row.count ? sparse_value(row, k, constant) : 1, first = c * a;
        const int64_t column = k < row.count ? row.indices[k] : intercept;
        double *lower = gram + column * stride;
        lower[column] += first * a;
        if (k == 0)
            break;
        const double second = c * sparse_value(row, k - 1, constant);
        double *upper = gram + row.indices[k - 1] * stride;
        for (int64_t l = 0; l < k; l++) {
            const double b = sparse_value(row, l, constant);
            const int64_t j = row.indices[l];
            lower[j] += first * b;
            upper[j] += second * b;
        }
    }
}

ALWAYS_INLINE void add_owned_rows(struct row row, int64_t intercept, double c,
                                  const uint8_t *owners, int self, double *gram, int64_t stride)
{
    const double constant = constant_of(row);
    for (int64_t k = 0; k < row.count + (intercept >= 0); k++) {
        const int64_t column = k < row.count ? row.indices[k] : intercept;
        if (owners[column] != self)
            continue;
        const double a = k < row.count ? sparse_value(row, k, constant) : 1;
        gram[column * stride + column] += c * a * a;
        for (int64_t l = 0; l < k; l++)
            gram[column * stride + row.indices[l]] += c * a * sparse_value(row, l, constant);
    }
}

ALWAYS_INLINE void add_outer_products_in(enum layout layout, const struct row *rows, int count,
                                         int64_t intercept, const double *c, const uint8_t *owners,
                                         int self, double *gram, int64_t stride)
{
    for (int r = 0; r < count; r++)
        if (owners)
            add_owned_rows(with_layout(rows[r], layout), intercept, c[r], owners, self, gram,
                           stride);
        else
            add_outer_product(with_layout(rows[r], layout), intercept, c[r], gram, stride);
}

void ISA_NAME(add_outer_products)(const struct row *rows, int count, int64_t intercept,
                                  const double *c, const uint8_t *owners, int self, double *gram,
                                  int64_t stride)
{
    WITH_SPARSE_LAYOUT(rows->layout, add_outer_products_in, rows, count, intercept, c, owners, self,
                       gram, stride);
}
