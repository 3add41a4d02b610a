#include "cli/flag_table.h"

enum {
    FITS = TRAIN | CV | PATH,
    SOLVES = FITS | COMPARE | SCALING,
    LOADS = SOLVES | CONVERT | REGRESS,
    READS = LOADS | PREDICT,
};

#define AT(field) .offset = offsetof(struct settings, field)
#define SECTION(for_commands, title)                                                               \
    {                                                                                              \
        for_commands, .kind = HEADING, .help = title                                               \
    }

/* clang-format off */
const struct flag flags[] = {
    SECTION(~0u, "Output"),
    {TRAIN | CV, "output", "MODEL", TEXT, AT(output), "save the model there", .letter = 'o'},
    {PREDICT | EXPORT | GENERATE, "output", "FILE", TEXT, AT(output), "write there, not to standard output", .letter = 'o'},
    {PATH | COMPARE | SCALING, "output", "DIR", TEXT, AT(folder), "the folder for the results", .letter = 'o'},
    {CONVERT, "output", "FILE", TEXT, AT(output), "the new file", .letter = 'o'},
    {CV, "plot", "DIR", TEXT, AT(folder), "write the scores there, as cv.csv and cv.svg"},
    {FITS | REGRESS | TOPOLOGY, "json", NULL, SET, AT(json), "print the report as JSON on standard output"},
    {RANKS, "checkpoint-seconds", "T", POSITIVE, AT(options.checkpoint_seconds), "how often to save MODEL.checkpoint; default 10"},
    {TRAIN, "trace", "FILE", TEXT, AT(trace), "certify each epoch; CSV of epoch, seconds, objective, gap"},
    {READS, "quiet", NULL, SET, AT(quiet), "only warnings and errors on standard error", .letter = 'q'},
    {PREDICT, "proba", NULL, SET, AT(proba), "write each class's probability"},
    {PREDICT, "scores", NULL, SET, AT(scores), "write the raw scores"},
    {PREDICT, "top", "K", COUNT, AT(top), "write the K best labels; default 5 for a multi-label model"},
    {PREDICT, "id", "COLUMN", TEXT, AT(id), "start each line with that column's text"},
    {EXPORT, "format", "NAME", TEXT, AT(export_format), "json (default), csv, sql or liblinear"},

    SECTION(CV | PATH | COMPARE | SCALING, "What to run"),
    {CV, "folds", "K", COUNT, AT(search.folds), "default 5"},
    {CV, "fold-by", "COLUMN", TEXT, AT(fold_by), "rows with one value there stay in one fold; it is no feature"},
    {CV, "time", "COLUMN", TEXT, AT(time), "each fold trains on earlier rows than it tests; it is no feature"},
    {CV, "select", "NAME", CHOICE, AT(search.rule), "1se is the strongest penalty within a standard error of the best", SUMOPT_CHOICE_RULE},
    {CV, "metric", "NAME", CHOICE, AT(search.metric), "auto is the first that applies", SUMOPT_CHOICE_METRIC},
    {CV, "points", "N", COUNT, AT(search.points), "penalties to score; default 20, and more while the score improves"},
    {PATH, "points", "N", COUNT, AT(search.points), "penalties on the path; default 20"},
    {CV | PATH, "ratio", "X", POSITIVE, AT(search.ratio), "the weakest penalty over the strongest"},
    {CV | PATH, "l1-ratio", "R", REAL, AT(options.l1_ratio), "an elastic net with l1 / (l1 + l2) = R at every point"},
    {COMPARE | SCALING, "method", "LIST", TEXT, AT(method_list), "methods, separated by commas"},
    {COMPARE, "mode", "LIST", TEXT, AT(mode_list), "serial, lockfree, minibatch; default auto"},
    {COMPARE, "threads", "LIST", TEXT, AT(thread_list), "for the parallel modes"},
    {COMPARE, "step", "LIST", TEXT, AT(step_list), "for the methods that have one"},
    {COMPARE, "repeats", "N", COUNT, AT(repeats), "runs per curve, each with the next seed; default 1"},
    {SCALING, "mode", "LIST", TEXT, AT(mode_list), "default lockfree,minibatch"},
    {SCALING, "threads", "LIST", TEXT, AT(thread_list), "default 1, 2, 4, ... up to the cores"},
    {SCALING, "repeats", "N", COUNT, AT(repeats), "runs per point; default 3"},
    {SCALING, "error", "X", POSITIVE, AT(target_error), "time to this relative error of the objective, not to a gap"},
    {SCALING, "bandwidth", "GB/s", POSITIVE, AT(bandwidth), "of the memory to project for; default: measured here"},

    SECTION(REGRESS, "Fixed effects and errors"),
    {REGRESS, "absorb", "LIST", TEXT, AT(absorb), "columns with a fixed effect for each value, which are not reported"},
    {REGRESS, "cluster", "LIST", TEXT, AT(cluster), "one or two columns whose values cluster the errors; no regressors"},
    {REGRESS, "errors", "NAME", CHOICE, AT(design.errors), "auto is clustered with --cluster, and else classical", SUMOPT_CHOICE_ERRORS},
    {REGRESS, "confidence", "X", POSITIVE, AT(design.confidence), "of the intervals; default 0.95"},

    SECTION(SOLVES | REGRESS, "Objective"),
    {REGRESS, "loss", "NAME", CHOICE, AT(options.loss), "default squared; only it, logistic, and those with a log link", SUMOPT_CHOICE_LOSS},
    {SOLVES, "loss", "NAME", CHOICE, AT(options.loss), "default logistic, or multinomial for 3 to 100 classes; train also has crf", SUMOPT_CHOICE_LOSS},
    {SOLVES, "l2", "X", REAL, AT(options.l2), "default 1/S for total weight S, in the target's unit; 0 with --l1"},
    {SOLVES, "l1", "X", REAL, AT(options.l1), "default 0"},
    {SOLVES, "cost", "X", POSITIVE, AT(options.C), "l2 = 1/(X S), as in LIBLINEAR and scikit-learn", .letter = 'C'},
    {SOLVES, "epsilon", "X", REAL, AT(options.epsilon), "of the epsilon-insensitive losses; default 0.1"},
    {SOLVES | REGRESS, "power", "P", REAL, AT(options.power), "of loss tweedie, between 1 and 2; default 1.5"},
    {SOLVES | REGRESS, "theta", "T", POSITIVE, AT(options.theta), "of loss negative-binomial, whose variance is m + m^2/T; default 1"},
    {SOLVES, "delta", "D", POSITIVE, AT(options.delta), "of loss huber; default 1"},
    {SOLVES, "quantile", "Q", REAL, AT(options.quantile), "of loss quantile, between 0 and 1; default 0.5"},
    {SOLVES | REGRESS, "no-intercept", NULL, CLEAR, AT(options.intercept), "fit no intercept"},
    {SOLVES, "nonnegative", NULL, SET, AT(options.nonnegative), "keep all weights at least 0"},
    {SOLVES, "lower", "X|FILE", TEXT, AT(lower), "a lower bound on all weights, or one per feature"},
    {SOLVES, "upper", "X|FILE", TEXT, AT(upper), "an upper bound, likewise"},
    {SOLVES, "groups", "FILE|columns", TEXT, AT(groups), "a group per feature or table column; l1 becomes the group lasso"},
    {SOLVES, "scale", "NAME", CHOICE, AT(options.scale), "penalize these as at variance 1; cv and path on a table: numbers", SUMOPT_CHOICE_SCALE},
    {SOLVES, "standardize", NULL, SET, AT(options.standardize), "the same as --scale all"},
    {SOLVES, "class-weight", "SPEC", TEXT, AT(class_weight), "balanced, or label=weight,..."},
    {SOLVES, "penalty-factors", "FILE", TEXT, AT(penalty_factors), "one factor on l1 and l2 per feature; 0 frees it"},

    SECTION(TRAIN, "Sequences (--loss crf: a conditional random field, on CRFsuite's text format)"),
    {TRAIN, "all-transitions", NULL, SET, AT(all_transitions), "also weigh the pairs of labels that never occur"},
    {TRAIN, "all-states", NULL, SET, AT(all_states), "likewise for the pairs of an attribute and a label"},
    {TRAIN, "min-frequency", "X", REAL, AT(min_frequency), "no weight for a pair whose values sum to less; default 0"},

    SECTION(READS, "Rows"),
    {READS, "weights", "FILE|COLUMN", TEXT, AT(weights), "one weight per row"},
    {READS, "offset", "FILE|COLUMN", TEXT, AT(offset), "added to each row's score, in training and in prediction"},
    {READS, "exposure", "FILE|COLUMN", TEXT, AT(exposure), "such as years at risk; its logarithm is the offset"},
    {PREDICT, "no-offset", NULL, SET, AT(no_offset), "predict at an offset of 0, though the model was trained with one"},
    {READS, "multilabel", NULL, SET, AT(multilabel), "LIBSVM: each row has a list of labels, such as 2,7"},

    SECTION(SOLVES | REGRESS, "Stopping"),
    {SOLVES, "tol", "X", REAL, AT(options.tol), "stop when gap <= X * objective; default 1e-4; 0: never"},
    {SOLVES, "max-epochs", "N", LARGE, AT(options.max_epochs), "default 5000, more on small data; 1000 with --tol 0"},
    {SOLVES | REGRESS, "max-seconds", "T", POSITIVE, AT(options.max_seconds), "default: no limit"},

    SECTION(SOLVES, "Method (nothing here is required)"),
    {FITS, "method", "NAME", CHOICE, AT(options.method), "", SUMOPT_CHOICE_METHOD},
    {SOLVES, "textbook", NULL, SET, AT(options.textbook), "the published rule and step, with no adaptation"},
    {SOLVES, "outer", "NAME", CHOICE, AT(options.outer), "default: auto, or none under a named method", SUMOPT_CHOICE_OUTER},
    {SOLVES, "sampling", "NAME", CHOICE, AT(options.sampling), "", SUMOPT_CHOICE_SAMPLING},
    {FITS | SCALING, "step", "X", POSITIVE, AT(options.step), "the step size"},
    {SOLVES, "kappa", "X", POSITIVE, AT(options.kappa), "the outer loop's proximal weight"},
    {SOLVES, "inner-length", "M", LARGE, AT(options.inner_length), "svrg, katyusha, mig: steps between snapshots; default twice the rows"},
    {SOLVES, "random-inner-length", NULL, SET, AT(options.random_inner_length), "svrg: draw each length, up to M (S2GD)"},
    {SOLVES, "schedule", "NAME", CHOICE, AT(options.schedule), "sgd", SUMOPT_CHOICE_SCHEDULE},
    {SOLVES, "average", "yes|no", YES_NO, AT(options.average), "sgd: also try the averaged iterate; default yes"},
    {TRAIN, "warm-start", "MODEL", TEXT, AT(warm_start), "start from that model"},
    {SOLVES | GENERATE, "seed", "N", SEED, AT(options.seed), "default 1"},

    SECTION(LOADS | TOPOLOGY, "Threads and memory"),
    {FITS, "mode", "NAME", CHOICE, AT(options.mode), "", SUMOPT_CHOICE_MODE},
    {FITS | PREDICT | CONVERT | REGRESS | TOPOLOGY, "threads", "N", COUNT, AT(options.threads), "exactly N in a named parallel mode, else at most N"},
    {SOLVES, "flush-every", "K", LARGE, AT(options.flush_every), "lockfree: rows between flushes; 1 is plain Hogwild"},
    {SOLVES, "simulate", "yes|no", YES_NO, AT(options.simulate), "lockfree: workers take turns by the seed, to count their epochs"},
    {SOLVES, "batch", "B", LARGE, AT(options.batch), "minibatch: rows per round"},
    {SOLVES, "local-steps", "yes|no", YES_NO, AT(options.local_steps), "minibatch: no is the synchronous mini-batch; default yes"},
    {SOLVES, "batch-growth", "X", POSITIVE, AT(options.batch_growth), "grow a synchronous mini-batch X times each epoch"},
    {SOLVES | TOPOLOGY, "pin", "NAME", CHOICE, AT(options.pin), "", SUMOPT_CHOICE_PIN},
    {SOLVES, "isa", "NAME", CHOICE, AT(options.isa), "the highest instruction set to use", SUMOPT_CHOICE_ISA},
    {SOLVES, "memory", "SIZE", SIZE, AT(options.memory), "the most to take, such as 48M or 200G; default: what is available"},
    {CONVERT, "memory", "SIZE", SIZE, AT(options.memory), "for rows; the rest go to temporary files; default 32M"},

    SECTION(READS, "Input (inferred unless given)"),
    {READS, "label", "COLUMN", TEXT, AT(source.label), "CSV: the label's name, or its number from 1"},
    {READS, "ignore", "LIST", TEXT, AT(source.ignore), "CSV: columns to leave out"},
    {LOADS, "categorical", "LIST", TEXT, AT(source.categorical), "CSV: columns to one-hot encode, even if they hold numbers"},
    {LOADS, "hash-bits", "B", LARGE, AT(source.hash_bits), "CSV: hash the text columns into 2^B features, not one-hot"},
    {READS, "missing", "NAME", CHOICE, AT(source.missing), "CSV: what to do with empty cells and NA among numbers; mean and zero drop rows without a label", SUMOPT_CHOICE_MISSING},
    {READS, "header", "yes|no", YES_NO_AUTO, AT(source.header), "CSV: whether the first row holds names"},
    {READS, "delimiter", "C", CHARACTER, AT(source.delimiter), "CSV: one character, or tab"},
    {READS, "decimal", "C", CHARACTER, AT(source.decimal), "CSV: the decimal mark, . or ,"},
    {READS, "encoding", "NAME", TEXT, AT(source.encoding), "any that iconv knows"},
    {READS, "input-format", "NAME", CHOICE, AT(source.format), "", SUMOPT_CHOICE_FORMAT},
    {READS, "zero-based", "yes|no", YES_NO_AUTO, AT(source.zero_based), "LIBSVM: whether indices start at 0"},
    {READS, "labels", "FILE", TEXT, AT(labels), "the labels of a .npy matrix, as text or .npy"},
    {READS, "float32", NULL, SET, AT(source.value_type), "store the values in single precision"},
    {CONVERT, "weights", "FILE", TEXT, AT(weights), "one weight per row"},
    {CONVERT, "like", "MODEL", TEXT, AT(model), "read the data as that model's training data was read"},

    SECTION(GENERATE, "Shape"),
    {GENERATE, "rows", "N", LARGE, AT(rows), "default 10000"},
    {GENERATE, "features", "D", LARGE, AT(features), "default 100"},
    {GENERATE, "nonzeros", "K", LARGE, AT(nonzeros), "per row, with the skewed frequencies of words; default all"},
    {GENERATE, "classes", "K", SMALL, AT(classes), "default 2; 0 for regression"},
    {GENERATE, "noise", "X", REAL, AT(noise), "relative to the signal; default 0.3"},
};
/* clang-format on */

const int flag_count = COUNT_OF(flags);

_Static_assert(COUNT_OF(flags) <= MAX_FLAGS, "settings.given has room for every flag");
_Static_assert(SUMOPT_FLOAT32 == 1, "--float32 sets the value type to 1");

static void print_choices(sumopt_choice choice)
{
    enum { INDENT = 28, WIDTH = 100 };
    const char *name;
    for (int i = choice == SUMOPT_CHOICE_OUTER, column = INDENT; (name = sumopt_name(choice, i));
         i++) {
        if (column + (int)strlen(name) >= WIDTH)
            column = printf("\n%*s", INDENT, "") - 1;
        column += printf("%s%s", name, sumopt_name(choice, i + 1) ? ", " : "\n");
    }
}

void print_flags(const struct command *command)
{
    for (const struct flag *flag = flags; flag < flags + COUNT_OF(flags); flag++) {
        if (!(flag->commands & command->bit))
            continue;
        if (flag->kind == HEADING) {
            printf("\n%s:\n", flag->help);
            continue;
        }
        char usage[64], letter[] = {'-', flag->letter, ',', ' ', 0};
        snprintf(usage, sizeof usage, "%s--%s %s", flag->letter ? letter : "", flag->name,
                 flag->value ? flag->value : "");
        printf("  %-26s", usage);
        if (flag->kind == CHOICE)
            print_choices(flag->choice);
        if (*flag->help)
            printf("%*s%s\n", flag->kind == CHOICE ? 28 : 0, "", flag->help);
    }
}
