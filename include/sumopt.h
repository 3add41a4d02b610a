/* sumopt: incremental solvers for finite sums, in parallel, to a certified optimum.
 *
 *   P(w, b) = (1/S) sum_i s_i loss(y_i, a_i.w + b) + l1 |w|_1 + (l2/2) |w|^2,   S = sum_i s_i
 *
 * The library never prints or exits, and its only global state is one lock that makes fork() safe.
 * Any number of threads may call it at once. It borrows the caller's arrays for the length of a
 * call and does not write to them.
 *
 * A struct that starts with `size` may gain fields at its end in later releases. Start it from its
 * sumopt_default_*() function and a compiled program keeps working. */
#ifndef SUMOPT_H
#define SUMOPT_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SUMOPT_API __attribute__((visibility("default")))

#define SUMOPT_MAX_ROWS INT32_MAX
#define SUMOPT_MAX_FEATURES (INT64_C(1) << 31)
#define SUMOPT_MAX_CLASSES 4096     /* of the multiclass losses */
#define SUMOPT_MAX_LABELS (1 << 24) /* or classes, each against the rest */
#define SUMOPT_MAX_THREADS 1024
#define SUMOPT_MAX_HASH_BITS 30

SUMOPT_API const char *sumopt_version(void);

/* ---- Errors: why a call failed. How a solve ended is sumopt_report.status. ---- */

typedef enum sumopt_code {
    SUMOPT_OK,
    SUMOPT_ERROR_OPTION, /* an impossible option or combination */
    SUMOPT_ERROR_DATA,   /* bad numbers, or a malformed file */
    SUMOPT_ERROR_IO,
    SUMOPT_ERROR_MEMORY
} sumopt_code;

/* Every `error` argument may be NULL. */
typedef struct sumopt_error {
    sumopt_code code;
    char message[508];
} sumopt_error;

/* ---- Choices ---- */

typedef enum sumopt_loss {
    SUMOPT_LOSS_LOGISTIC,
    SUMOPT_LOSS_HINGE,
    SUMOPT_LOSS_SQUARED_HINGE,
    SUMOPT_LOSS_SQUARED,
    SUMOPT_LOSS_EPSILON_INSENSITIVE,
    SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE,
    SUMOPT_LOSS_MULTINOMIAL,
    SUMOPT_LOSS_CRAMMER_SINGER,
    SUMOPT_LOSS_POISSON, /* these three model the logarithm of the mean */
    SUMOPT_LOSS_GAMMA,
    SUMOPT_LOSS_TWEEDIE,
    SUMOPT_LOSS_HUBER,
    SUMOPT_LOSS_QUANTILE,
    SUMOPT_LOSS_NEGATIVE_BINOMIAL /* also models the logarithm of the mean */
} sumopt_loss;

typedef enum sumopt_method {
    SUMOPT_METHOD_AUTO,
    SUMOPT_METHOD_SAG,
    SUMOPT_METHOD_SAGA,
    SUMOPT_METHOD_SVRG,
    SUMOPT_METHOD_SDCA,
    SUMOPT_METHOD_POINT_SAGA,
    SUMOPT_METHOD_PROX2_SAGA,
    SUMOPT_METHOD_SGD,
    SUMOPT_METHOD_GD,
    SUMOPT_METHOD_AGD,
    SUMOPT_METHOD_NEWTON,
    SUMOPT_METHOD_INTERIOR_POINT,
    SUMOPT_METHOD_GRAM,
    SUMOPT_METHOD_KERNEL,
    SUMOPT_METHOD_MISO,
    SUMOPT_METHOD_KATYUSHA,
    SUMOPT_METHOD_MIG,
    SUMOPT_METHOD_APCG,
    SUMOPT_METHOD_RPDG,
    SUMOPT_METHOD_KACZMARZ
} sumopt_method;

typedef enum sumopt_outer {
    SUMOPT_OUTER_DEFAULT, /* auto under method auto, none under a named method */
    SUMOPT_OUTER_AUTO,
    SUMOPT_OUTER_NONE,
    SUMOPT_OUTER_APPA,
    SUMOPT_OUTER_ACCELERATED_APPA,
    SUMOPT_OUTER_DUAL_APPA,
    SUMOPT_OUTER_CATALYST,
    SUMOPT_OUTER_EXTRAPOLATION
} sumopt_outer;

typedef enum sumopt_mode {
    SUMOPT_MODE_AUTO,
    SUMOPT_MODE_SERIAL,
    SUMOPT_MODE_LOCKFREE,
    SUMOPT_MODE_MINIBATCH,
    SUMOPT_MODE_REFERENCE
} sumopt_mode;

typedef enum sumopt_sampling {
    SUMOPT_SAMPLING_AUTO,
    SUMOPT_SAMPLING_SHUFFLE,
    SUMOPT_SAMPLING_UNIFORM, /* with replacement */
    SUMOPT_SAMPLING_CYCLIC,
    SUMOPT_SAMPLING_IMPORTANCE,
    SUMOPT_SAMPLING_ADAPTIVE
} sumopt_sampling;

typedef enum sumopt_schedule {
    SUMOPT_SCHEDULE_AUTO,
    SUMOPT_SCHEDULE_PEGASOS,
    SUMOPT_SCHEDULE_SQRT,
    SUMOPT_SCHEDULE_CONSTANT
} sumopt_schedule;

typedef enum sumopt_pin {
    SUMOPT_PIN_AUTO,
    SUMOPT_PIN_CORES,
    SUMOPT_PIN_NODES,
    SUMOPT_PIN_NONE
} sumopt_pin;

typedef enum sumopt_isa {
    SUMOPT_ISA_AUTO,
    SUMOPT_ISA_PORTABLE,
    SUMOPT_ISA_AVX2,
    SUMOPT_ISA_AVX512
} sumopt_isa;

typedef enum sumopt_status {
    SUMOPT_STATUS_CONVERGED, /* a duality gap proves the tolerance */
    SUMOPT_STATUS_MAX_EPOCHS,
    SUMOPT_STATUS_MAX_SECONDS,
    SUMOPT_STATUS_STALLED,
    SUMOPT_STATUS_INTERRUPTED,
    SUMOPT_STATUS_DIVERGED,
    SUMOPT_STATUS_UNPROVED /* an estimate meets the tolerance; the problem has no certificate */
} sumopt_status;

/* The columns that are penalized as if they had variance 1. */
typedef enum sumopt_scale {
    SUMOPT_SCALE_NONE,
    SUMOPT_SCALE_NUMBERS, /* all but the levels of a table's text columns */
    SUMOPT_SCALE_ALL
} sumopt_scale;

typedef enum sumopt_format {
    SUMOPT_FORMAT_AUTO,
    SUMOPT_FORMAT_LIBSVM,
    SUMOPT_FORMAT_CSV /* and TSV */
} sumopt_format;

typedef enum sumopt_missing {
    SUMOPT_MISSING_REFUSE,
    SUMOPT_MISSING_MEAN,
    SUMOPT_MISSING_ZERO
} sumopt_missing;

/* The fields of sumopt_metrics that can choose a penalty. */
typedef enum sumopt_metric {
    SUMOPT_METRIC_AUTO, /* the first of the others that applies */
    SUMOPT_METRIC_LOG_LOSS,
    SUMOPT_METRIC_ACCURACY,
    SUMOPT_METRIC_AUC,
    SUMOPT_METRIC_PRECISION_AT_1,
    SUMOPT_METRIC_PRECISION_AT_3,
    SUMOPT_METRIC_PRECISION_AT_5,
    SUMOPT_METRIC_DEVIANCE,
    SUMOPT_METRIC_LOSS,
    SUMOPT_METRIC_RMSE,
    SUMOPT_METRIC_R2
} sumopt_metric;

/* What a worker's change is multiplied by before it reaches the model. */
typedef enum sumopt_damping {
    SUMOPT_DAMPING_NONE,
    SUMOPT_DAMPING_SCALAR,
    SUMOPT_DAMPING_DIAGONAL,
    SUMOPT_DAMPING_LOW_RANK
} sumopt_damping;

/* Why a run left one solver for another. */
typedef enum sumopt_reason {
    SUMOPT_REASON_CHEAPER, /* on a new working set, or on the whole problem after one */
    SUMOPT_REASON_SLOW,
    SUMOPT_REASON_STUCK,
    SUMOPT_REASON_DIVERGING
} sumopt_reason;

/* Which penalty a cross-validation chooses. */
typedef enum sumopt_rule {
    SUMOPT_RULE_BEST,
    SUMOPT_RULE_1SE /* the strongest within a standard error of the best */
} sumopt_rule;

/* The standard errors of sumopt_regress. */
typedef enum sumopt_errors {
    SUMOPT_ERRORS_AUTO, /* clustered if there are clusters, and else classical */
    SUMOPT_ERRORS_CLASSICAL,
    SUMOPT_ERRORS_ROBUST,
    SUMOPT_ERRORS_CLUSTERED
} sumopt_errors;

/* Whether sumopt_regress has used a column, a level or a row, and if not, why. */
typedef enum sumopt_fate {
    SUMOPT_FATE_USED,
    SUMOPT_FATE_EMPTY,     /* a row of weight 0; a level without rows */
    SUMOPT_FATE_BASE,      /* the level that the others of its column are compared with */
    SUMOPT_FATE_DEPENDENT, /* on earlier columns and the fixed effects */
    SUMOPT_FATE_SEPARATED, /* fitted exactly, by an infinite estimate */
    SUMOPT_FATE_SINGLETON  /* a level of fixed effects with a single row; that row */
} sumopt_fate;

/* The enumerations above, for looking up their names. */
typedef enum sumopt_choice {
    SUMOPT_CHOICE_LOSS,
    SUMOPT_CHOICE_METHOD,
    SUMOPT_CHOICE_OUTER,
    SUMOPT_CHOICE_MODE,
    SUMOPT_CHOICE_SAMPLING,
    SUMOPT_CHOICE_SCHEDULE,
    SUMOPT_CHOICE_PIN,
    SUMOPT_CHOICE_ISA,
    SUMOPT_CHOICE_STATUS,
    SUMOPT_CHOICE_FORMAT,
    SUMOPT_CHOICE_MISSING,
    SUMOPT_CHOICE_SCALE,
    SUMOPT_CHOICE_METRIC,
    SUMOPT_CHOICE_DAMPING,
    SUMOPT_CHOICE_REASON,
    SUMOPT_CHOICE_RULE,
    SUMOPT_CHOICE_ERRORS,
    SUMOPT_CHOICE_FATE
} sumopt_choice;

/* The name of a value, as on the command line; NULL past the last value. */
SUMOPT_API const char *sumopt_name(sumopt_choice choice, int value);
/* The value with that name. The error for an unknown name lists the known ones. */
SUMOPT_API sumopt_code sumopt_lookup(sumopt_choice choice, const char *name, int *value,
                                     sumopt_error *error);

/* ---- Data ---- */

typedef enum sumopt_value_type { SUMOPT_FLOAT64, SUMOPT_FLOAT32 } sumopt_value_type;
typedef enum sumopt_offset_type { SUMOPT_INT64, SUMOPT_INT32 } sumopt_offset_type;

/* How a file's text became numbers: index base, column names, levels, label words. */
typedef struct sumopt_schema sumopt_schema;
/* A mapped .sumdata file: its checksums, and the statistics of its columns. */
typedef struct sumopt_mapping sumopt_mapping;

/* A column that names each row, or its group. */
typedef struct sumopt_key {
    const char *name;         /* for messages */
    const int32_t *levels;    /* one per row, from 0 */
    int64_t count;            /* above every level */
    const char *const *texts; /* optional: one per level */
} sumopt_key;

/* Dense and row-major if `offsets` is NULL; otherwise CSR. */
typedef struct sumopt_data {
    size_t size;
    int64_t rows, features;
    const void *values;
    const int32_t *indices; /* from 0, strictly increasing within a row */
    const void *offsets;    /* rows + 1 of them */
    sumopt_value_type value_type;
    sumopt_offset_type offset_type;
    const double *labels;        /* not needed for prediction */
    const double *weights;       /* NULL: all 1 */
    const sumopt_schema *schema; /* optional; the model keeps a copy */
    const double *score_offsets; /* added to each row's score, in prediction too; NULL: 0 */
    /* Multi-label data: rows + 1 positions in `labels`, so that a row has any number of them. */
    const int64_t *label_offsets;
    const sumopt_mapping *mapping; /* set by sumopt_read; keep it in a slice of the rows */
    const sumopt_key *keys;        /* set by the readers: one for each of sumopt_source.keys */
} sumopt_data;

static inline sumopt_data sumopt_default_data(void)
{
    sumopt_data data;
    memset(&data, 0, sizeof data);
    data.size = sizeof data;
    return data;
}

/* ---- Many processes, each with some of the rows ---- */

/* A call that is given a cluster is collective: every rank makes it, with the same options and its
 * own rows, if any. All get the same result, or the same error. */
typedef struct sumopt_cluster {
    size_t size;
    int rank, ranks;
    /* Replaces the values by their sums over the ranks, with the same bits on each, and returns 0.
     * It runs on the calling thread, and `count` fits an int. */
    int (*all_reduce)(void *context, double *values, int64_t count);
    void *context;

    /* The library sets these. After a failure, calls return it at once until its code is cleared.
     */
    int64_t messages, bytes; /* all-reduces, and the size of their values */
    sumopt_error failure;
} sumopt_cluster;

static inline sumopt_cluster sumopt_default_cluster(void)
{
    sumopt_cluster cluster;
    memset(&cluster, 0, sizeof cluster);
    cluster.size = sizeof cluster;
    return cluster;
}

/* Returns the code of the first rank whose `code` is not SUMOPT_OK, and puts its message in *error.
 * A rank that has failed on its own calls this in place of the others' next collective call. */
SUMOPT_API sumopt_code sumopt_cluster_agree(sumopt_cluster *cluster, sumopt_code code,
                                            sumopt_error *error);

/* ---- Training ---- */

typedef struct sumopt_model sumopt_model;

typedef struct sumopt_progress {
    double epochs, seconds;
    double check_seconds; /* the part of `seconds` that went to certificates */
    double objective, gap;
    int certified; /* 0: objective and gap are estimates */
    int problem;   /* counts the classes, path points and folds solved before this one */
} sumopt_progress;

typedef struct sumopt_penalty {
    double l1, l2;
} sumopt_penalty;

/* A convex, differentiable loss of a row's score. A model of it predicts that score, and is kept as
 * one of SUMOPT_LOSS_SQUARED, which does the same. */
typedef struct sumopt_own_loss {
    size_t size;
    /* Writes each row's loss and its first two derivatives in the score. A value of HUGE_VAL marks
     * a score that is too large, and NaN ends the call with an error. The labels are the caller's,
     * and the scores include the offsets. It runs on the calling thread, on thousands of rows at
     * once. */
    void (*evaluate)(void *context, int64_t count, const double *labels, const double *scores,
                     double *values, double *first, double *second);
    void *context;
} sumopt_own_loss;

static inline sumopt_own_loss sumopt_default_own_loss(void)
{
    sumopt_own_loss loss;
    memset(&loss, 0, sizeof loss);
    loss.size = sizeof loss;
    return loss;
}

/* Stands for 1/(C S) if C is set, else 0 if l1 is set, else 1/S. That last is divided by the spread
 * of the targets under quantile and epsilon-insensitive, and by max(1, spread/delta) under huber.
 */
#define SUMOPT_DEFAULT_L2 (-1.0)

/* Zero means automatic, or off, unless a comment says otherwise. */
typedef struct sumopt_options {
    size_t size;

    sumopt_loss loss;
    int intercept;  /* default 1 */
    double epsilon; /* default 0.1 */
    double l1;
    double l2; /* default SUMOPT_DEFAULT_L2 */
    double C;
    int nonnegative;               /* w >= 0, as with lower = 0 */
    int standardize;               /* penalize as if every column had unit variance */
    const double *penalty_factors; /* one per feature; multiplies l1 and l2 */
    int balance_classes;           /* give every class the same total weight */
    int class_weight_count;
    const double *class_weight_labels, *class_weights;

    sumopt_method method;
    sumopt_outer outer;
    sumopt_sampling sampling;
    sumopt_schedule schedule; /* sgd */
    double step;
    double kappa;            /* outer loops */
    int64_t inner_length;    /* svrg, katyusha, mig: steps between snapshots */
    int random_inner_length; /* svrg: draw each length, as S2GD does */
    int average;             /* sgd: also try the averaged iterate; default 1 */

    sumopt_mode mode;
    int threads; /* 0: SUMOPT_NUM_THREADS, or the cores that this process may use */
    sumopt_pin pin;
    sumopt_isa isa;      /* the highest level to use */
    int64_t flush_every; /* lockfree: rows between a worker's flushes */
    int64_t batch;       /* minibatch: rows per round */
    double batch_growth; /* synchronous mini-batch: factor on the batch after each epoch */
    int local_steps;     /* minibatch: default 1; 0 is the synchronous mini-batch */

    int check_every; /* certify at least every so many epochs, not only near the end */
    double tol;      /* stop when gap <= tol * objective; default 1e-4; 0 never stops early */
    int64_t max_epochs;
    double max_seconds; /* for the whole call */
    uint64_t seed;
    const sumopt_model *warm_start;

    /* Both run on the calling thread; a nonzero result ends the solve as `interrupted`. */
    int (*progress)(void *context, const sumopt_progress *progress); /* after each epoch */
    int (*interrupt)(void *context);                                 /* many times a second */
    void *context;

    int measure_cpu; /* fill the report's CPU times, at a small cost for each parallel step */

    double power, delta, quantile; /* of tweedie, huber and quantile; default 1.5, 1 and 0.5 */
    double lower, upper;           /* bound every weight; default -HUGE_VAL and HUGE_VAL */
    const double *lower_bounds, *upper_bounds; /* one per feature; the tighter bound holds */
    /* One number per feature; equal ones form a group. The L1 term becomes the group lasso,
     * l1 sum_g sqrt(size of g) |w_g|_2. */
    const int32_t *groups;

    /* Bytes; 0: what the system, the cgroup and the process's limits leave. A copy of the rows that
     * does not fit is left out, or goes to a nameless file in TMPDIR or /var/tmp. Rows in a shared
     * mapping of a file that do not fit are read in chunks. */
    int64_t memory;
    sumopt_cluster *cluster; /* for sumopt_train and sumopt_path, with method auto or newton */
    /* With a cluster: is shown the best model so far, every checkpoint_seconds, on this rank alone.
     */
    void (*checkpoint)(void *context, const sumopt_model *model);
    double checkpoint_seconds;

    sumopt_scale scale; /* `standardize` is SUMOPT_SCALE_ALL */
    /* lockfree: one thread takes all workers' rounds, in the order that `seed` gives them. Each
     * worker is as stale as on a core of its own, so epochs can be counted on a small machine. */
    int simulate;

    /* In place of `loss`, for sumopt_train, sumopt_path and sumopt_penalty_grid. */
    const sumopt_own_loss *own_loss;

    /* The published rule and step, with no adaptation: a row at a time under lockfree, and the
     * synchronous batch under minibatch. */
    int textbook;
    int check_start; /* certify the start too, as epoch 0 */

    double theta;    /* of negative-binomial, whose variance is mean + mean^2 / theta; default 1 */
    double l1_ratio; /* a grid of penalties keeps l1 / (l1 + l2) at this value */
} sumopt_options;

SUMOPT_API void sumopt_options_init(sumopt_options *options, size_t size);

static inline sumopt_options sumopt_default_options(void)
{
    sumopt_options options;
    sumopt_options_init(&options, sizeof options);
    return options;
}

typedef struct sumopt_change {
    double epochs; /* so far */
    sumopt_method from, to;
    sumopt_reason reason;
} sumopt_change;

enum { SUMOPT_MAX_CHANGES = 8 };

/* What really ran. With several classes, the settings and changes are those of the first. */
typedef struct sumopt_plan {
    /* At the end of the last solver. What it does not have is 0. */
    double step, kappa;
    sumopt_sampling sampling;
    int skips_rows; /* that have stopped moving */
    int shards;     /* the workers that took steps */
    sumopt_damping damping;
    double sigma;          /* the mean divisor of a worker's change */
    double rows_per_round; /* of one worker; in a synchronous mini-batch, of all */
    int precision;         /* the bits of a value in the rows that it read */

    int restarts;          /* of a method, with safer steps */
    int momentum_restarts; /* of a method or its outer loop */
    int change_count;      /* the first SUMOPT_MAX_CHANGES are listed */
    sumopt_change changes[SUMOPT_MAX_CHANGES];

    /* Counted, not timed; without the certificates that check_every asks for. */
    int64_t barriers;
    int64_t bytes; /* of the rows that were read, and of the model that was exchanged */
    /* By the cost model: of all workers; on the critical path; and what barriers add to that. */
    double cycles, critical_cycles, barrier_cycles;
} sumopt_plan;

typedef struct sumopt_report {
    size_t size;
    sumopt_status status;
    sumopt_method method; /* the one that ran last; with several classes, the latest in the
                             enumeration of those */
    sumopt_method first_method;
    sumopt_outer outer;
    sumopt_mode mode;
    sumopt_isa isa;
    sumopt_pin pin; /* the binding that was obtained */
    int threads;
    double objective;
    double gap; /* objective - optimum <= gap; NaN where no certificate exists */
    double l1, l2;
    int64_t epochs;
    double solve_seconds;
    double epoch_seconds; /* the part of solve_seconds that the method's own steps took */

    /* With measure_cpu, in a call's first report; waiting is left out. The critical path is the
     * sum, over the phases between barriers, of the slowest worker's time. */
    double cpu_seconds, critical_seconds, serial_seconds;
    int separable;         /* free weights have no limit: they separate classes, or counts of 0 */
    int64_t stall_feature; /* 1 + a feature whose size put a proof beyond double precision, or 0 */
    int inconsistent;      /* kaczmarz: no model fits every row; only a guess if `gap` is NaN */
    int is_paged;          /* the rows did not fit in options->memory, and were read in chunks */
    int64_t memory; /* about the bytes that the solve allocated, which can exceed a small budget */
    int64_t ranks;  /* 0 without a cluster */
    int64_t exchanges; /* all-reduces of a vector like the model; a matrix counts by its size */
    /* The bytes that the run was planned for; as options->memory, they repeat it. 0 if none were
     * given and the system has so much free that the amount changed nothing. */
    int64_t budget;
    sumopt_plan plan;
} sumopt_report;

static inline sumopt_report sumopt_default_report(void)
{
    sumopt_report report;
    memset(&report, 0, sizeof report);
    report.size = sizeof report;
    return report;
}

/* Refuses what is impossible whatever the data; training calls it too. */
SUMOPT_API sumopt_code sumopt_check_options(const sumopt_options *options, sumopt_error *error);

/* `options` and `report` may be NULL. On SUMOPT_OK, *model is the best model found, whatever the
 * status. */
SUMOPT_API sumopt_code sumopt_train(const sumopt_data *data, const sumopt_options *options,
                                    sumopt_model **model, sumopt_report *report,
                                    sumopt_error *error);

/* Trains a regression model for each of `count` targets, and shares the work on the matrix.
 * data->labels has the targets one after the other. `penalties` has one for each, or is NULL. */
SUMOPT_API sumopt_code sumopt_train_targets(const sumopt_data *data, const sumopt_options *options,
                                            int count, const sumopt_penalty *penalties,
                                            sumopt_model **models, sumopt_report *reports,
                                            sumopt_error *error);

/* ---- Models ---- */

typedef enum sumopt_output {
    SUMOPT_OUTPUT_LABELS,       /* one per row; under a log link, the mean exp(score) */
    SUMOPT_OUTPUT_SCORES,       /* sumopt_model_vectors() per row */
    SUMOPT_OUTPUT_PROBABILITIES /* sumopt_model_classes() per row; logistic and multinomial */
} sumopt_output;

/* Features beyond the model's are ignored. A model that was trained with score_offsets needs them
 * here too. A multi-label model gives its best label, and each label's own probability. */
SUMOPT_API sumopt_code sumopt_predict(const sumopt_model *model, const sumopt_data *data,
                                      sumopt_output output, double *result, sumopt_error *error);

/* The k best labels or classes of each row, best first, and their scores unless `scores` is NULL.
 * k is at most sumopt_model_classes(). */
SUMOPT_API sumopt_code sumopt_predict_top(const sumopt_model *model, const sumopt_data *data, int k,
                                          double *labels, double *scores, sumopt_error *error);

/* A model from known numbers. `labels` holds `classes` increasing values (none for regression),
 * `coef` one row of `features` per weight vector, and `intercepts` (or NULL) one per vector. */
SUMOPT_API sumopt_code sumopt_model_create(sumopt_loss loss, int classes, const double *labels,
                                           int64_t features, const double *coef,
                                           const double *intercepts, sumopt_model **model,
                                           sumopt_error *error);
/* Tells a model how files are to be read for it, if its data did not come from sumopt_read.
 * `features` names the columns of a table; if it is NULL, they are LIBSVM indices that start at
 * `index_base`. `labels` has a word for each class, or is NULL. */
SUMOPT_API sumopt_code sumopt_model_set_names(sumopt_model *model, const char *const *features,
                                              int index_base, const char *const *labels,
                                              sumopt_error *error);
/* The same for a model of the table that `schema` came from, with labels from elsewhere. */
SUMOPT_API sumopt_code sumopt_model_set_schema(sumopt_model *model, const sumopt_schema *schema,
                                               const char *const *labels, sumopt_error *error);
SUMOPT_API void sumopt_model_free(sumopt_model *model);

SUMOPT_API sumopt_loss sumopt_model_loss(const sumopt_model *model);
/* The power, delta, quantile or theta of a loss that has one; else 0. */
SUMOPT_API double sumopt_model_loss_parameter(const sumopt_model *model);
SUMOPT_API int64_t sumopt_model_features(const sumopt_model *model);
SUMOPT_API int sumopt_model_classes(const sumopt_model *model); /* 0 for regression */
SUMOPT_API int sumopt_model_vectors(const sumopt_model *model);
SUMOPT_API const double *sumopt_model_labels(const sumopt_model *model);
SUMOPT_API const double *sumopt_model_intercepts(const sumopt_model *model);
SUMOPT_API const sumopt_schema *sumopt_model_schema(const sumopt_model *model); /* or NULL */
/* Copies the weights of features [first, first + count) of one vector. */
SUMOPT_API void sumopt_model_coef(const sumopt_model *model, int vector, int64_t first,
                                  int64_t count, double *coef);
/* The first feature at or after `from` with a nonzero weight, or -1. */
SUMOPT_API int64_t sumopt_model_next_nonzero(const sumopt_model *model, int64_t from);
/* Counts the nonzero weights and, unless the arrays are NULL, lists them feature by feature. */
SUMOPT_API int64_t sumopt_model_nonzeros(const sumopt_model *model, int32_t *vectors,
                                         int32_t *features, double *weights);
/* Whether it keeps only those, as multi-label models and the largest one-against-the-rest do. */
SUMOPT_API int sumopt_model_is_sparse(const sumopt_model *model);
SUMOPT_API int sumopt_model_is_multilabel(const sumopt_model *model);
SUMOPT_API int sumopt_model_needs_offsets(const sumopt_model *model);

/* Replaces `path` atomically: after any failure the old file is whole. */
SUMOPT_API sumopt_code sumopt_model_save(const sumopt_model *model, const char *path,
                                         sumopt_error *error);
SUMOPT_API sumopt_code sumopt_model_load(const char *path, sumopt_model **model,
                                         sumopt_error *error);

/* ---- Metrics ---- */

/* NaN where a metric does not apply. */
typedef struct sumopt_metrics {
    size_t size;
    int64_t rows;
    double accuracy, log_loss, auc, rmse, r2;
    double deviance; /* the mean, under a log link */
    double loss;     /* the mean, under huber and quantile */
    /* Of a multi-label model, whose log_loss is the sum over its labels. */
    double precision_at_1, precision_at_3, precision_at_5;
} sumopt_metrics;

static inline sumopt_metrics sumopt_default_metrics(void)
{
    sumopt_metrics metrics;
    memset(&metrics, 0, sizeof metrics);
    metrics.size = sizeof metrics;
    return metrics;
}

/* Accumulates the metrics of one model over any amount of labelled data, in bounded memory. Rows
 * whose label is NaN are left out. */
typedef struct sumopt_meter sumopt_meter;

SUMOPT_API sumopt_code sumopt_meter_create(const sumopt_model *model, sumopt_meter **meter,
                                           sumopt_error *error);
SUMOPT_API sumopt_code sumopt_meter_add(sumopt_meter *meter, const sumopt_data *data,
                                        sumopt_error *error);
SUMOPT_API void sumopt_meter_read(sumopt_meter *meter, sumopt_metrics *metrics);
SUMOPT_API void sumopt_meter_free(sumopt_meter *meter);

/* ---- Paths and cross-validation ---- */

/* Fills `count` penalties, strongest first, spaced geometrically down to `ratio` times the first
 * (0: automatic). It varies both under options->l1_ratio; else l1 if options->l1 is positive,
 * and l2 otherwise. */
SUMOPT_API sumopt_code sumopt_penalty_grid(const sumopt_data *data, const sumopt_options *options,
                                           int count, double ratio, sumopt_penalty *penalties,
                                           sumopt_error *error);

/* Trains one model per penalty, each started from those before, so it pays to sort the penalties.
 * Work that serves several points counts in the first one's report. `reports` may be NULL. */
SUMOPT_API sumopt_code sumopt_path(const sumopt_data *data, const sumopt_options *options,
                                   int count, const sumopt_penalty *penalties,
                                   sumopt_model **models, sumopt_report *reports,
                                   sumopt_error *error);

/* Runs the path on each of `folds` folds, stratified by class and drawn from options->seed.
 * metrics[p * folds + f] is penalty p on held-out fold f; *status is the worst of all solves.
 * After an interrupt or max_seconds, the folds that were not finished have NaN scores. */
SUMOPT_API sumopt_code sumopt_cross_validate(const sumopt_data *data, const sumopt_options *options,
                                             int count, const sumopt_penalty *penalties, int folds,
                                             sumopt_metrics *metrics, sumopt_status *status,
                                             sumopt_error *error);

/* What a fold does with a row. */
typedef enum sumopt_use { SUMOPT_USE_TRAIN, SUMOPT_USE_TEST, SUMOPT_USE_NONE } sumopt_use;

/* A fold as two lists of rows, from 0. A row counts as often as it is listed, and may be in both.
 */
typedef struct sumopt_split {
    const int64_t *train, *test;
    int64_t train_count, test_count;
} sumopt_split;

typedef struct sumopt_search {
    size_t size;
    sumopt_metric metric;
    /* As for sumopt_penalty_grid, but one point is the options' own penalty. If both are 0, the
     * grid grows at either end until the score turns or the fit stops changing. */
    int points;
    double ratio;
    const sumopt_penalty *penalties; /* optional: `points` of them, in place of the grid */
    int folds;                       /* default 5 */
    /* Optional: uses[f * rows + i] is the sumopt_use of row i in fold f. NULL: stratified folds,
     * drawn from options->seed. */
    const uint8_t *uses;
    const sumopt_split *splits; /* optional: one for each fold, in place of `uses` */

    /* These need `penalties`. */
    int paths;           /* they are this many paths of equal length, end to end; 0: one */
    int target_per_path; /* data->labels has a regression's target for each path, end to end */
    int summed; /* they go with the sum of the losses, so each fold divides them by its S */
    /* Each is optional, and receives [point * folds + fold]. The caller sets the size of the first
     * report and of the first metrics, and frees the models. A fold that a stop kept from starting
     * has NULL for those. A multiclass model leaves out the classes that its fold lacks. */
    sumopt_model **models;
    sumopt_report *reports;
    sumopt_metrics *metrics; /* with an auc only if that is the search's metric */

    sumopt_rule rule;
    /* Each is optional, and takes the place of the stratified folds. */
    const sumopt_key *groups; /* rows of one level stay in one fold */
    /* One per row. They are cut into folds + 1 periods, and each fold tests a period after training
     * on the earlier ones. */
    const double *times;
} sumopt_search;

static inline sumopt_search sumopt_default_search(void)
{
    sumopt_search search;
    memset(&search, 0, sizeof search);
    search.size = sizeof search;
    search.folds = 5;
    return search;
}

/* The library allocates it, and later releases may add fields at its end. */
typedef struct sumopt_selection {
    sumopt_status status; /* the worst; after an interrupt or max_seconds, scores may be NaN */
    sumopt_metric metric;
    int points, folds;
    int best; /* the point that the search's rule chooses; of equal scores, the first */
    const sumopt_penalty *penalties;
    /* Over the folds. If the rows have weights, a fold counts by that of the rows that it tests. */
    const double *scores, *deviations;
    const double *fold_scores; /* [point * folds + fold] */
} sumopt_selection;

/* Chooses a penalty by cross-validation. `options` and `search` may be NULL. */
SUMOPT_API sumopt_code sumopt_select(const sumopt_data *data, const sumopt_options *options,
                                     const sumopt_search *search, sumopt_selection **selection,
                                     sumopt_error *error);
SUMOPT_API void sumopt_selection_free(sumopt_selection *selection);

/* Ridge regression's exact residual on each row when fitted without it, at the same l2 S. It takes
 * the squared loss and plain l2, and a dense matrix of order min(rows, features). data->labels has
 * the targets one after the other. residuals[(i * targets + t) * count + p] is the label less the
 * prediction, for row i, target t and l2[p]. Unless `models` is NULL, models[t * count + p] is the
 * fit on all rows, without a proof. After a stop the residuals are NaN, and the models NULL. */
SUMOPT_API sumopt_code sumopt_leave_one_out(const sumopt_data *data, const sumopt_options *options,
                                            int targets, int count, const double *l2,
                                            double *residuals, sumopt_model **models,
                                            sumopt_error *error);

/* Takes from each model's weights the part that no row sees, where columns are collinear, and moves
 * the intercept to keep the rows' scores. A model whose scores would change stays as it is. The
 * models are for the squared loss and these features. The rest is as for sumopt_leave_one_out. */
SUMOPT_API sumopt_code sumopt_least_norm(const sumopt_data *data, const sumopt_options *options,
                                         int count, sumopt_model *const *models,
                                         sumopt_error *error);

/* ---- Your own sum:  (1/n) sum_i f_i(w) + l1 |w|_1 + (l2/2) |w|^2 + h(w) ---- */

/* All are convex, unless it says otherwise. The callbacks are called from several threads at once.
 */
typedef struct sumopt_sum {
    size_t size;
    int64_t terms, dimension;
    void *context;
    double (*value)(void *context, int64_t term, const double *w);
    void (*gradient)(void *context, int64_t term, const double *w, double *gradient);
    /* Optional, for Point-SAGA and Prox2-SAGA: w = argmin_x f_i(x) + |x - w|^2 / (2 step). */
    void (*prox)(void *context, int64_t term, double step, double *w);
    /* Optional, together: h and its prox, in place of l1 and bounds. */
    double (*penalty)(void *context, const double *w);
    void (*penalty_prox)(void *context, double step, double *w);
    double smoothness;   /* a Lipschitz constant of every gradient; 0: found by line search */
    int64_t fixed_batch; /* consecutive terms that are visited together and share a table entry */

    /* Optional: term i depends only on the coordinates in `support` from support_offsets[i] up to
     * support_offsets[i + 1], which are distinct. `term` and `prox` get only those, in that order.
     */
    const int64_t *support_offsets;
    const int32_t *support;
    /* In place of `value` and `gradient`: returns f_i(x), and sets all of `gradient`. */
    double (*term)(void *context, int64_t term, const double *x, double *gradient);
    int nonconvex; /* there is no proof: stop at a stationary point, as `unproved` */
} sumopt_sum;

static inline sumopt_sum sumopt_default_sum(void)
{
    sumopt_sum sum;
    memset(&sum, 0, sizeof sum);
    sum.size = sizeof sum;
    return sum;
}

/* `w` holds the starting point and receives the result. l2 defaults to 0; there is no intercept. */
SUMOPT_API sumopt_code sumopt_minimize(const sumopt_sum *sum, const sumopt_options *options,
                                       double *w, sumopt_report *report, sumopt_error *error);

/* ---- Reading LIBSVM, CSV and TSV text, .sumdata files and Arrow streams ---- */

struct ArrowArrayStream;

/* A number for each row of a data set, from outside its files. Rows that reading drops have one
 * too, and so have those of the other ranks. */
typedef struct sumopt_row_numbers {
    const char *name; /* for messages */
    const double *values;
    int64_t count;
} sumopt_row_numbers;

typedef struct sumopt_source {
    size_t size;
    const char *name; /* a path to open if `read` is NULL; otherwise only for messages */
    /* Returns the bytes delivered, 0 at the end, or -1 with a cause in *why. */
    int64_t (*read)(void *context, char *buffer, int64_t capacity, const char **why);
    void *context;

    sumopt_format format;
    sumopt_value_type value_type;
    int threads;
    int header;                  /* CSV: 1 present, -1 absent, 0 inferred */
    int zero_based;              /* LIBSVM: 1 yes, -1 no, 0 if index 0 occurs */
    sumopt_missing missing;      /* unless gaps are refused, sumopt_read drops unlabelled rows */
    char delimiter, decimal;     /* CSV; 0: inferred */
    const char *encoding;        /* an iconv name; NULL: inferred */
    const char *label;           /* CSV: a column name or a number from 1; "": none */
    const char *ignore;          /* CSV: names or numbers, separated by commas */
    const char *categorical;     /* CSV: likewise; one-hot encoded even if they hold numbers */
    const sumopt_schema *schema; /* read the way a model's training file was read */
    char *summary; /* optional: receives what sumopt_dataset_summary would say, for blocks too */
    size_t summary_size;

    /* Optional: makes `read` start again, and returns 0, or -1 with a cause in *why. Training reads
     * a table more than once, and without this holds its text in memory. */
    int (*rewind)(void *context, const char **why);
    /* The next file of the same data set. Only its name, read, rewind, context and next count. */
    const struct sumopt_source *next;
    int64_t hash_bits; /* CSV: hash the text columns into 2^hash_bits features; 0: one-hot */
    /* CSV: the columns of the rows' weights and of their score offsets, named as `label` is. A
     * schema remembers the second. */
    const char *weights, *offset;
    int64_t multilabel; /* LIBSVM: a row's labels are a list with commas, which may be empty */

    /* Text: rows that would take more than about `memory` bytes go to nameless files, which are
     * mapped. 0: no limit. The folder defaults to TMPDIR, or /var/tmp. */
    int64_t memory;
    const char *spill_folder;
    /* A .sumdata file is known by its first bytes and mapped; `read` must be NULL. If `parts` is
     * not 0, the data set is only part number `part`, from 0, of so many equal ranges of its rows.
     */
    int part, parts;
    /* sumopt_read verifies the checksums of what it returns. This leaves those of the values and
     * indices to the first call that uses them, which reads them anyway. */
    int64_t defer_checks;
    /* Each rank reads its own part of the files, and all get the same schema and features. Text
     * is dealt in stripes, unless the ranks' rows in turn have to be in the files' order. */
    sumopt_cluster *cluster;
    int64_t keep_order;
    const char *exposure; /* CSV: in place of `offset`, a column whose logarithm is the offset */
    /* sumopt_read: in place of the files' own weights and offsets. These weights too count in the
     * means that fill gaps. */
    const sumopt_row_numbers *row_weights, *row_offsets;
    /* Optional: receives the lines that sumopt_dataset_warning would give, for blocks too. */
    void (*warn)(void *warn_context, const char *line);
    void *warn_context;

    /* In place of a file: a table in Arrow's C stream interface, which is read by the rules for
     * CSV. The library releases the schema and the batches, and the caller the stream. */
    struct ArrowArrayStream *arrow;
    /* CSV: columns for sumopt_data.keys, named as `label` is. They are no features, except of a
     * model. sumopt_read refuses gaps in them, and numbers their levels in byte order. A block has
     * their text as it stands. */
    const char *const *keys;
    int64_t key_count;
    int64_t complete_rows; /* CSV: sumopt_read drops each row that has a gap */
} sumopt_source;

static inline sumopt_source sumopt_default_source(const char *name)
{
    sumopt_source source;
    memset(&source, 0, sizeof source);
    source.size = sizeof source;
    source.name = name;
    return source;
}

typedef struct sumopt_dataset sumopt_dataset;

SUMOPT_API sumopt_code sumopt_read(const sumopt_source *source, sumopt_dataset **dataset,
                                   sumopt_error *error);
/* Valid until the dataset is freed. */
SUMOPT_API const sumopt_data *sumopt_dataset_data(const sumopt_dataset *dataset);
/* One line that says what the reader inferred; empty if there is nothing to say. */
SUMOPT_API const char *sumopt_dataset_summary(const sumopt_dataset *dataset);
/* Lines about what was read but looks like a mistake, from 0; NULL past the last. */
SUMOPT_API const char *sumopt_dataset_warning(const sumopt_dataset *dataset, int number);
/* The rows that were dropped for a gap, from 0: each one's place among all rows that this
 * process read, from 0; -1 past the last. */
SUMOPT_API int64_t sumopt_dataset_dropped(const sumopt_dataset *dataset, int64_t number);
SUMOPT_API void sumopt_dataset_free(sumopt_dataset *dataset);

/* Writes a .sumdata file. It replaces `path` atomically: after any failure the old file is whole.
 */
SUMOPT_API sumopt_code sumopt_data_save(const sumopt_data *data, const char *path,
                                        sumopt_error *error);
/* Makes the checks that defer_checks left out, for a caller that reads the arrays itself. */
SUMOPT_API sumopt_code sumopt_data_verify(const sumopt_data *data, sumopt_error *error);

/* Reads in constant memory, handing `consume` a block of rows at a time, as source->schema says
 * (NULL: LIBSVM indices from 1, or CSV columns in order). Labels are NULL if the file has none,
 * NaN where one is missing, and -1 for a word that the schema lacks.
 * A result other than SUMOPT_OK ends the reading and is returned. */
typedef sumopt_code sumopt_consumer(void *context, const sumopt_data *block, sumopt_error *error);
SUMOPT_API sumopt_code sumopt_read_blocks(const sumopt_source *source, sumopt_consumer *consume,
                                          void *context, sumopt_error *error);

/* The word that a label stands for, or NULL if labels are numbers. `schema` may be NULL in all. */
SUMOPT_API const char *sumopt_schema_label(const sumopt_schema *schema, double label);
/* A feature's name ("age", "sex=male"), or NULL if it is hashed or only numbered. */
SUMOPT_API const char *sumopt_schema_feature(const sumopt_schema *schema, int64_t feature);
/* The table's column that a named feature comes from, counted from 0; -1 for any other feature. */
SUMOPT_API int64_t sumopt_schema_column(const sumopt_schema *schema, int64_t feature);
/* The level that a feature stands for ("male"), or NULL. */
SUMOPT_API const char *sumopt_schema_level(const sumopt_schema *schema, int64_t feature);

typedef enum sumopt_role {
    SUMOPT_ROLE_IGNORED, /* or weights, or offsets */
    SUMOPT_ROLE_LABEL,
    SUMOPT_ROLE_NUMBER,
    SUMOPT_ROLE_TEXT
} sumopt_role;

/* How a column of a table is read. */
typedef struct sumopt_column {
    size_t size;
    const char *name; /* empty if the table had no header */
    sumopt_role role;
    int hash_bits;                   /* of text, which then has no features of its own */
    int64_t first_feature, features; /* a number has one, and text one for each level */
    double mean, fill;               /* of numbers; what a gap becomes, or NaN if it is refused */
    const char *unit;                /* a currency sign, "%" or "" */
    char decimal;
    int is_offset; /* or the exposure */
} sumopt_column;

/* Describes a column, counted from 0. Set column->size first. Returns 0 past the last. */
SUMOPT_API int sumopt_schema_describe(const sumopt_schema *schema, int64_t number,
                                      sumopt_column *column);
/* The name of the table's column of offsets, or of exposures: empty if it had no header, and NULL
 * if it had no such column. */
SUMOPT_API const char *sumopt_schema_offset(const sumopt_schema *schema);
SUMOPT_API const char *sumopt_schema_exposure(const sumopt_schema *schema);
/* The LIBSVM index of feature 0: 0 or 1. */
SUMOPT_API int sumopt_schema_index_base(const sumopt_schema *schema);

/* ---- The machine ---- */

typedef struct sumopt_seat {
    int node, cpu;  /* the plan, in the system's numbers; -1: any */
    char bound[64]; /* the CPUs that the worker's thread was then allowed, such as "0-3,8" */
} sumopt_seat;

typedef struct sumopt_topology {
    size_t size;
    int packages, nodes, cores, cpus; /* those that this process may use */
    int quota;                        /* CPUs allowed by cgroups; 0: no limit */
    int default_threads, threads;
    int simulated; /* hwloc describes some other machine, so nothing is really bound */
    int memory_bound;
    sumopt_pin planned, obtained;
    sumopt_isa isa;
} sumopt_topology;

/* Starts the team that `threads` and `pin` would get and describes it. Set topology->size first.
 * Fills at most `capacity` seats. */
SUMOPT_API sumopt_code sumopt_describe_topology(int threads, sumopt_pin pin,
                                                sumopt_topology *topology, sumopt_seat *seats,
                                                int capacity, sumopt_error *error);

#ifdef __cplusplus
}
#endif

#endif
