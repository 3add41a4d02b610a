/* The caller's matrix, checked and made ready once for all classes, folds and path points. */
#pragma once

#include "base/paging.h"
#include "matrix/check.h"
#include "parallel/workers.h"

/* In bytes. A matrix that is selected from another starts with a copy of its budget. */
struct budget {
    double limit;   /* 0: none */
    double spent;   /* by `state`, by mapped rows and by copies */
    double state;   /* about what any solve takes */
    double weights; /* of the model, counted */
    double window;  /* on rows that are paged */
    double disk;    /* the largest copy that may go to a temporary file */
    int solves;     /* that run side by side, and share what is left */
    bool is_tight;  /* the limit was given, or a solve could reach it; otherwise nothing depends on
                       it */
};

struct matrix {
    struct pool pool;
    struct rows rows;
    double *norms;          /* squared, of each row */
    int32_t *features;      /* the caller's feature behind each column; NULL: the same number */
    double *centre;         /* subtracted from each column, which the intercept absorbs; or NULL */
    struct rows float32;    /* see matrix_fast_rows; empty until then */
    struct rows quantized;  /* likewise */
    bool is_distributed[3]; /* over the nodes: `rows`, `float32` and `quantized` */
    struct budget budget;
    struct paging paging;
    const double *column_means; /* of `rows`, if a file had them: see mapping.h */
};

/* With more, a model's padding and its intercept would overflow a 32-bit index. */
enum { MAX_COLUMNS = INT32_MAX - CACHE_LINE };

/* The copies that leave the problem as it is, and the room for them. */
struct rewrites {
    bool centre, renumber;
    int64_t memory;  /* the budget; 0: what is available */
    int64_t outputs; /* of the loss */
};

/* The bytes that are left for a copy of the rows, or for a solver's own matrices. A small matrix
 * can save most of the epochs, so half a window is always left: the system takes that from the
 * cache of the rows. */
static inline double matrix_room(const struct matrix *matrix)
{
    const struct budget *b = &matrix->budget;
    return b->is_tight ? dmax(b->window / 2, b->limit - b->spent) / b->solves : HUGE_VAL;
}

/* A copy that only saves time leaves as much room again for the solvers' matrices. */
static inline bool matrix_affords_copy(const struct matrix *matrix, double bytes)
{
    return 2 * bytes <= matrix_room(matrix);
}

static inline bool breaks_budget(const struct matrix *matrix, double bytes)
{
    return bytes > matrix_room(matrix);
}

/* Of a copy in double precision that stores `values` values. */
static inline double copy_bytes(const struct rows *from, double values)
{
    return is_dense(from->layout) ? 8 * values : 12 * values + 8 * (double)from->count;
}

/* budget.c: from now on, that many solves run side by side. False if they have no room. */
bool matrix_share_budget(struct matrix *matrix, int solves);

sumopt_code matrix_init(struct matrix *matrix, struct workers *workers, const sumopt_data *data,
                        struct rewrites allowed, sumopt_error *error);
/* Fills `width` entries with the columns' means and then zeros, if the file had them. */
bool matrix_stored_means(const struct matrix *matrix, enum entry_form form, double *means,
                         int64_t width);

/* columns.c: a copy of the listed columns, which increase. map[column] is the new column, or -1. */
bool matrix_select(struct matrix *matrix, struct workers *workers, const struct rows *from,
                   const int32_t *map, const int32_t *list, int64_t columns);

/* Dense rows of our own making, which need no check. */
bool matrix_from_dense(struct matrix *matrix, struct workers *workers, const double *values,
                       int64_t count, int64_t columns);

/* Whether the copy of matrix_select has room, in memory or in a file. */
bool matrix_can_select(const struct matrix *matrix, struct workers *workers, const int32_t *map,
                       int64_t columns);

/* transpose.c: makes each column a row, of doubles, or of floats if it is dense and
 * `may_round`. False if memory is short. */
bool matrix_transpose(struct workers *workers, const struct matrix *matrix, bool may_round,
                      struct rows *columns, struct pool *pool);
/* Over the rows: more than 1 if the copy goes to a file, and infinite if it has no room at all. */
double matrix_transpose_passes(const struct matrix *matrix);

/* Room for a transpose. The offsets are zeros, and two more than the columns. */
struct transposed {
    enum layout layout;
    void *values;
    int32_t *indices;
    int64_t *offsets;
};

/* Of some sparse rows, which keep their numbers. It takes the places that their values have in the
 * matrix, so workers with offsets of their own can share the other arrays. */
struct rows transpose_rows(const struct rows *from, struct range rows, struct transposed into);

/* The rows that are fastest to read. If `may_round`, these can be a single-precision copy,
 * which no certificate reads. Solves that run side by side get only the copies that
 * were made before. NULL if memory is short. */
const struct rows *matrix_fast_rows(struct matrix *matrix, struct workers *workers, bool may_round);
/* A copy in layout DENSE_I16, on the same terms. NULL if it would not be faster, or has no room.
 * The values must be within a float's range. */
const struct rows *matrix_quantized_rows(struct matrix *matrix, struct workers *workers);
/* The mean squared error of such a copy over the mean squared norm, from a sample of the rows. */
double matrix_quantization_error(const struct matrix *matrix);
