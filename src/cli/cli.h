/* The sumopt program. */
#pragma once

#include "base/error.h"
#include "base/memory.h"
#include "base/replace.h"
#include "sumopt_regress.h"

enum exit_status { EXIT_DONE, EXIT_ERROR, EXIT_USAGE, EXIT_UNFINISHED };

enum command_bit {
    TRAIN = 1 << 0,
    PREDICT = 1 << 1,
    EXPORT = 1 << 2,
    CV = 1 << 3,
    PATH = 1 << 4,
    COMPARE = 1 << 5,
    SCALING = 1 << 6,
    TOPOLOGY = 1 << 7,
    GENERATE = 1 << 8,
    CONVERT = 1 << 9,
    RANKS = 1 << 10, /* sumopt-mpi */
    REGRESS = 1 << 11
};

enum { MAX_FLAGS = 160 };

struct settings {
    const char *model;       /* the operand */
    const char *const *data; /* the files of one data set */
    int data_count;
    sumopt_options options;
    sumopt_source source;
    sumopt_search search; /* its points and ratio are those of a path too */
    const char *output, *trace, *weights, *labels, *class_weight, *penalty_factors, *warm_start;
    const char *folder, *offset, *exposure, *lower, *upper, *groups;
    const char *export_format;
    const char *id, *fold_by, *time, *absorb, *cluster; /* columns, which become source.keys */
    sumopt_design design;
    const char *method_list, *mode_list, *thread_list, *step_list;
    double target_error, bandwidth;
    const char *given[MAX_FLAGS]; /* each flag's last value, in the order of their table; or NULL */
    bool has_loss, has_scale;     /* on the command line */
    bool doubts_offsets;          /* they look like exposures */
    bool converts;
    bool is_crf; /* --loss crf, which is no sumopt_loss */
    int all_states, all_transitions;
    double min_frequency;
    int json, quiet, proba, scores, multilabel, no_offset;
    int repeats, classes, top;
    int64_t rows, features, nonzeros;
    int64_t total_rows; /* of the data, on all ranks */
    double noise;
};

struct command {
    const char *name, *operands, *summary, *details;
    enum command_bit bit; /* 0: it parses its own arguments */
    enum { TAKES_MODEL = 1, TAKES_DATA = 2 } takes;
    /* Sets *status only if it is not EXIT_DONE. */
    sumopt_code (*run)(struct settings *settings, enum exit_status *status, sumopt_error *error);
    int (*run_alone)(int argc, char **argv);
};

static inline bool takes_counts(sumopt_loss loss)
{
    return loss == SUMOPT_LOSS_POISSON || loss == SUMOPT_LOSS_TWEEDIE ||
           loss == SUMOPT_LOSS_NEGATIVE_BINOMIAL;
}

static inline bool has_log_link(sumopt_loss loss)
{
    return takes_counts(loss) || loss == SUMOPT_LOSS_GAMMA;
}

/* The option that sets sumopt_model_loss_parameter, or NULL. */
static inline const char *parameter_name(sumopt_loss loss)
{
    return loss == SUMOPT_LOSS_TWEEDIE             ? "power"
           : loss == SUMOPT_LOSS_HUBER             ? "delta"
           : loss == SUMOPT_LOSS_QUANTILE          ? "quantile"
           : loss == SUMOPT_LOSS_NEGATIVE_BINOMIAL ? "theta"
                                                   : NULL;
}

#define USAGE_ERROR(...) FAIL(error, SUMOPT_ERROR_OPTION, __VA_ARGS__)

/* flags.c and flag_table.c */
sumopt_code parse_arguments(const struct command *command, int argc, char **argv,
                            struct settings *settings, bool *wants_help, sumopt_error *error);
void print_flags(const struct command *command);
/* The name of a flag that was given and is not among these, which end in NULL; or NULL. */
const char *find_other_flag(const struct settings *settings, const char *const *names);
/* The command that fits the settings' objective under that penalty, quoted for a shell. */
void print_train_command(FILE *to, const struct settings *settings, sumopt_penalty penalty);
/* All but the output, each after a space. */
void print_given_flags(FILE *to, const struct settings *settings);
sumopt_code parse_whole_number(const char *flag, const char *text, int64_t least, int64_t most,
                               int64_t *value, sumopt_error *error);

struct list {
    char items[64][128];
    int count;
};

sumopt_code split_list(const char *flag, const char *text, struct list *list, sumopt_error *error);

typedef sumopt_code command_function(struct settings *, enum exit_status *, sumopt_error *);
command_function run_train, run_predict, run_export, run_cv, run_path, run_compare, run_scaling,
    run_topology, run_generate, run_convert, run_regress;
/* What train and predict do with a conditional random field. */
command_function train_sequences;
sumopt_code predict_sequences(const struct settings *settings, sumopt_error *error);
int run_liblinear_train(int argc, char **argv);
int run_liblinear_predict(int argc, char **argv);
