/* One table of flags serves parsing and --help. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <strings.h>

#include "base/number.h"
#include "cli/text.h"

enum kind {
    HEADING,
    SET,   /* an int becomes 1 */
    CLEAR, /* an int becomes 0 */
    YES_NO,
    YES_NO_AUTO, /* 1, -1 or 0 */
    TEXT,
    CHARACTER,
    CHOICE,
    REAL,
    POSITIVE,
    COUNT, /* an int from 1 */
    SMALL, /* an int from 0 */
    LARGE, /* an int64_t from 1 */
    SIZE,  /* an int64_t of bytes */
    SEED
};

struct flag {
    unsigned commands;
    const char *name, *value;
    enum kind kind;
    size_t offset;
    const char *help;
    sumopt_choice choice;
    char letter;
};

enum {
    FITS = TRAIN | CV | PATH,
    SOLVES = FITS | COMPARE | SCALING,
    LOADS = SOLVES | CONVERT,
    READS = LOADS | PREDICT,
};

#define AT(field) .offset = offsetof(struct settings, field)
#define SECTION(for_commands, title)                                                               \
    {                                                                                              \
        for_commands, .kind = HEADING, .help = title                                               \
    }

/* clang-format off */
static const struct flag flags[] = {
    SECTION(~0u, "Output"),
    {TRAIN | CV, "output", "MODEL", TEXT, AT(output), "save the model there", .letter = 'o'},
    {PREDICT | EXPORT | GENERATE, "output", "FILE", TEXT, AT(output), "write there, not to standard output", .letter = 'o'},
    {PATH | COMPARE | SCALING, "output", "DIR", TEXT, AT(folder), "the folder for the results", .letter = 'o'},
    {CONVERT, "output", "FILE", TEXT, AT(output), "the new file", .letter = 'o'},
    {CV, "plot", "DIR", TEXT, AT(folder), "write the scores there, as cv.csv and cv.svg"},
    {FITS | TOPOLOGY, "json", NULL, SET, AT(json), "print the report as JSON on standard output"},
    {RANKS, "checkpoint-seconds", "T", POSITIVE, AT(options.checkpoint_seconds), "how often to save MODEL.checkpoint; default 10"},
    {TRAIN, "trace", "FILE", TEXT, AT(trace), "certify each epoch; CSV of epoch, seconds, objective, gap"},
    {READS, "quiet", NULL, SET, AT(quiet), "only warnings and errors on standard error", .letter = 'q'},
    {PREDICT, "proba", NULL, SET, AT(proba), "write each class's probability"},
    {PREDICT, "scores", NULL, SET, AT(scores), "write the raw scores"},
    {PREDICT, "top", "K", COUNT, AT(top), "write the K best labels; default 5 for a multi-label model"},
    {EXPORT, "format", "NAME", TEXT, AT(export_format), "json (default), csv or liblinear"},

    SECTION(CV | PATH | COMPARE | SCALING, "What to run"),
    {CV, "folds", "K", COUNT, AT(search.folds), "default 5"},
    {CV, "metric", "NAME", CHOICE, AT(search.metric), "auto is the first that applies", SUMOPT_CHOICE_METRIC},
    {CV, "points", "N", COUNT, AT(search.points), "penalties to score; default 20, and more while the score improves"},
    {PATH, "points", "N", COUNT, AT(search.points), "penalties on the path; default 20"},
    {CV | PATH, "ratio", "X", POSITIVE, AT(search.ratio), "the weakest penalty over the strongest"},
    {COMPARE | SCALING, "method", "LIST", TEXT, AT(method_list), "methods, separated by commas"},
    {SCALING, "mode", "LIST", TEXT, AT(mode_list), "default lockfree,minibatch"},
    {SCALING, "threads", "LIST", TEXT, AT(thread_list), "default 1, 2, 4, ... up to the cores"},
    {SCALING, "repeats", "N", COUNT, AT(repeats), "runs per point; default 3"},

    SECTION(SOLVES, "Objective"),
    {SOLVES, "loss", "NAME", CHOICE, AT(options.loss), "default logistic, or multinomial for 3 to 100 classes; train also has crf", SUMOPT_CHOICE_LOSS},
    {SOLVES, "l2", "X", REAL, AT(options.l2), "default 1/S for total weight S, in the target's unit; 0 with --l1"},
    {SOLVES, "l1", "X", REAL, AT(options.l1), "default 0"},
    {SOLVES, "cost", "X", POSITIVE, AT(options.C), "l2 = 1/(X S), as in LIBLINEAR and scikit-learn", .letter = 'C'},
    {SOLVES, "epsilon", "X", REAL, AT(options.epsilon), "of the epsilon-insensitive losses; default 0.1"},
    {SOLVES, "power", "P", REAL, AT(options.power), "of loss tweedie, between 1 and 2; default 1.5"},
    {SOLVES, "delta", "D", POSITIVE, AT(options.delta), "of loss huber; default 1"},
    {SOLVES, "quantile", "Q", REAL, AT(options.quantile), "of loss quantile, between 0 and 1; default 0.5"},
    {SOLVES, "no-intercept", NULL, CLEAR, AT(options.intercept), "fit no intercept"},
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

    SECTION(SOLVES, "Stopping"),
    {SOLVES, "tol", "X", REAL, AT(options.tol), "stop when gap <= X * objective; default 1e-4; 0: never"},
    {SOLVES, "max-epochs", "N", LARGE, AT(options.max_epochs), "default 5000, more on small data; 1000 with --tol 0"},
    {SOLVES, "max-seconds", "T", POSITIVE, AT(options.max_seconds), "default: no limit"},

    SECTION(SOLVES, "Method (nothing here is required)"),
    {FITS, "method", "NAME", CHOICE, AT(options.method), "", SUMOPT_CHOICE_METHOD},
    {SOLVES, "outer", "NAME", CHOICE, AT(options.outer), "default: auto, or none under a named method", SUMOPT_CHOICE_OUTER},
    {SOLVES, "sampling", "NAME", CHOICE, AT(options.sampling), "", SUMOPT_CHOICE_SAMPLING},
    {SOLVES, "step", "X", POSITIVE, AT(options.step), "the step size"},
    {SOLVES, "kappa", "X", POSITIVE, AT(options.kappa), "the outer loop's proximal weight"},
    {SOLVES, "inner-length", "M", LARGE, AT(options.inner_length), "svrg, katyusha, mig: steps between snapshots; default twice the rows"},
    {SOLVES, "random-inner-length", NULL, SET, AT(options.random_inner_length), "svrg: draw each length, up to M (S2GD)"},
    {SOLVES, "schedule", "NAME", CHOICE, AT(options.schedule), "sgd", SUMOPT_CHOICE_SCHEDULE},
    {SOLVES, "average", "yes|no", YES_NO, AT(options.average), "sgd: also try the averaged iterate; default yes"},
    {TRAIN, "warm-start", "MODEL", TEXT, AT(warm_start), "start from that model"},
    {SOLVES | GENERATE, "seed", "N", SEED, AT(options.seed), "default 1"},

    SECTION(LOADS | TOPOLOGY, "Threads and memory"),
    {FITS | COMPARE, "mode", "NAME", CHOICE, AT(options.mode), "", SUMOPT_CHOICE_MODE},
    {FITS | COMPARE | PREDICT | CONVERT | TOPOLOGY, "threads", "N", COUNT, AT(options.threads), "exactly N in a named parallel mode, else at most N"},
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

sumopt_code parse_whole_number(const char *flag, const char *text, int64_t least, int64_t most,
                               int64_t *value, sumopt_error *error)
{
    double number;
    if (!is_number(text, '.', &number) || number != floor(number) || number < (double)least ||
        number > (double)most)
        return USAGE_ERROR("--%s takes a whole number from %" PRId64 " to %" PRId64 ", not '%.60s'",
                           flag, least, most, text);
    *value = (int64_t)number;
    return SUMOPT_OK;
}

sumopt_code split_list(const char *flag, const char *text, struct list *list, sumopt_error *error)
{
    for (list->count = 0;; text++) {
        text += strspn(text, " ");
        const size_t length = strcspn(text, ",");
        if (!length || length >= sizeof *list->items || list->count == COUNT_OF(list->items))
            return USAGE_ERROR("--%s takes up to %d items, separated by commas", flag,
                               COUNT_OF(list->items));
        snprintf(list->items[list->count++], sizeof *list->items, "%.*s", (int)length, text);
        if (!*(text += length))
            return SUMOPT_OK;
    }
}

/* 48M, 1.5G, 200GB or 200GiB, in powers of 1024. */
static sumopt_code parse_size(const char *flag, const char *text, int64_t *bytes,
                              sumopt_error *error)
{
    static const char units[] = "KMGTkmgt";
    double number = 0;
    const char *rest = is_digit(*text) ? parse_number(text, '.', &number) : NULL;
    const char *unit = rest && *rest ? strchr(units, *rest) : NULL;
    if (unit) {
        number = ldexp(number, 10 * (int)(1 + (unit - units) % 4));
        rest += 1 + (rest[1] == 'i');
    }
    if (!rest || (*rest && strcasecmp(rest, "B") != 0) || !(number >= 1 && number < 0x1p62))
        return USAGE_ERROR("--%s takes a size such as 48M or 200G, not '%.60s'", flag, text);
    *bytes = (int64_t)number;
    return SUMOPT_OK;
}

static sumopt_code set_flag(const struct flag *flag, const char *text, void *field,
                            sumopt_error *error)
{
    int64_t whole;
    char *end;
    switch (flag->kind) {
    case HEADING:
    case SET:
    case CLEAR:
        *(int *)field = flag->kind == SET;
        break;
    case YES_NO:
    case YES_NO_AUTO:
        if (strcmp(text, "yes") != 0 && strcmp(text, "no") != 0)
            return USAGE_ERROR("--%s takes yes or no, not '%.60s'", flag->name, text);
        *(int *)field = *text == 'y' ? 1 : -(flag->kind == YES_NO_AUTO);
        break;
    case TEXT:
        *(const char **)field = text;
        break;
    case CHARACTER:
        if (!strcmp(text, "tab") || !strcmp(text, "\\t"))
            text = "\t";
        if (strlen(text) != 1)
            return USAGE_ERROR("--%s takes one character, not '%.60s'", flag->name, text);
        *(char *)field = *text;
        break;
    case CHOICE:
        return sumopt_lookup(flag->choice, text, field, error);
    case REAL:
    case POSITIVE:
        if (!is_number(text, '.', field) || !isfinite(*(double *)field) || *(double *)field < 0 ||
            (flag->kind == POSITIVE && *(double *)field == 0))
            return USAGE_ERROR("%s%s takes a number %s 0, not '%.60s'", flag->letter ? "-" : "--",
                               flag->letter ? (char[]){flag->letter, 0} : flag->name,
                               flag->kind == POSITIVE ? "above" : "of at least", text);
        break;
    case COUNT:
    case SMALL:
        TRY(parse_whole_number(flag->name, text, flag->kind == COUNT, 1 << 20, &whole, error));
        *(int *)field = (int)whole;
        break;
    case LARGE:
        return parse_whole_number(flag->name, text, 1, INT64_C(1) << 53, field, error);
    case SIZE:
        return parse_size(flag->name, text, field, error);
    case SEED:
        errno = 0;
        *(uint64_t *)field = strtoull(text, &end, 10);
        if (!is_digit(*text) || *end || errno)
            return USAGE_ERROR("--%s takes a whole number from 0, not '%.60s'", flag->name, text);
        break;
    }
    return SUMOPT_OK;
}

static void set_defaults(const struct command *command, struct settings *settings)
{
    *settings = (struct settings){
        .options = sumopt_default_options(),
        .source = sumopt_default_source(NULL),
        .search = sumopt_default_search(),
        .repeats = 3,
        .classes = 2,
        .rows = 10000,
        .features = 100,
        .noise = 0.3,
    };
    if (command->bit == PATH)
        settings->search.points = 20;
    if (command->bit == COMPARE) {
        settings->options.tol = 1e-10;
        settings->options.max_epochs = 50;
    }
}

static bool is_given(const struct settings *settings, const char *name)
{
    for (int i = 0; i < COUNT_OF(flags); i++)
        if (settings->given[i] && !strcmp(flags[i].name, name))
            return true;
    return false;
}

const char *find_other_flag(const struct settings *settings, const char *const *names)
{
    for (int i = 0; i < COUNT_OF(flags); i++) {
        const char *const *name = names;
        while (settings->given[i] && *name && strcmp(*name, flags[i].name) != 0)
            name++;
        if (settings->given[i] && !*name)
            return flags[i].name;
    }
    return NULL;
}

static sumopt_code settle_scale(struct settings *settings, sumopt_error *error)
{
    sumopt_options *options = &settings->options;
    settings->has_scale = is_given(settings, "scale");
    if (!options->standardize)
        return SUMOPT_OK;
    if (settings->has_scale && options->scale != SUMOPT_SCALE_ALL)
        return USAGE_ERROR("--standardize means --scale all: give only one");
    options->scale = SUMOPT_SCALE_ALL;
    settings->has_scale = true;
    return SUMOPT_OK;
}

/* A parameter of another loss would be ignored, and the user would not get the model they meant. */
static sumopt_code check_loss_parameters(const struct settings *settings, sumopt_error *error)
{
    static const struct {
        const char *flag;
        sumopt_loss loss;
    } owners[] = {{"power", SUMOPT_LOSS_TWEEDIE},
                  {"delta", SUMOPT_LOSS_HUBER},
                  {"quantile", SUMOPT_LOSS_QUANTILE}};
    for (int k = 0; k < COUNT_OF(owners); k++)
        if (is_given(settings, owners[k].flag) && settings->options.loss != owners[k].loss)
            return USAGE_ERROR("--%s belongs to --loss %s", owners[k].flag,
                               sumopt_name(SUMOPT_CHOICE_LOSS, (int)owners[k].loss));
    return SUMOPT_OK;
}

sumopt_code parse_arguments(const struct command *command, int argc, char **argv,
                            struct settings *settings, bool *wants_help, sumopt_error *error)
{
    enum { FIRST_FLAG = 256 };
    struct option names[COUNT_OF(flags) + 2] = {{"help", no_argument, NULL, 'h'}};
    const struct flag *by_letter[FIRST_FLAG] = {0};
    char letters[32] = "-:h"; /* operands in order, and a report of missing values */
    for (int i = 0, count = 1; i < COUNT_OF(flags); i++) {
        const struct flag *flag = &flags[i];
        if (flag->kind == HEADING || !(flag->commands & command->bit))
            continue;
        names[count++] = (struct option){flag->name, flag->value != NULL, NULL, FIRST_FLAG + i};
        if (flag->letter) {
            by_letter[(int)flag->letter] = flag;
            strncat(letters, (char[]){flag->letter, flag->value ? ':' : 0, 0}, 3);
        }
    }

    set_defaults(command, settings);
    /* The operands move to the front of argv, over words that have been read. */
    char **operands = argv + 1;
    const int has_model = command->takes & TAKES_MODEL, has_data = !!(command->takes & TAKES_DATA);
    int count = 0;
    opterr = 0;
    for (int found;
         (found = getopt_long(argc, argv, letters, names, NULL)) != -1 || optind < argc;) {
        const char *word = argv[optind - 1];
        if (found == 1 || found == -1) { /* -1: after "--" */
            do {
                char *operand = found == 1 ? optarg : argv[optind++];
                if (!has_data && count == has_model)
                    return USAGE_ERROR("unexpected argument '%.100s'; usage: sumopt %s %s", operand,
                                       command->name, command->operands);
                operands[count++] = operand;
            } while (found == -1 && optind < argc);
            if (found == -1)
                break;
        } else if (found == 'h') {
            *wants_help = true;
            return SUMOPT_OK;
        } else if (found == ':') {
            return USAGE_ERROR("%.60s needs a value", word);
        } else if (found == '?') {
            return USAGE_ERROR("%s has no option '%.60s'", command->name,
                               optopt > ' ' && optopt < 127 ? (char[]){'-', (char)optopt, 0}
                                                            : word);
        } else {
            const struct flag *flag =
                found >= FIRST_FLAG ? &flags[found - FIRST_FLAG] : by_letter[found];
            const bool is_loss = !strcmp(flag->name, "loss");
            if (is_loss && (settings->is_crf = !strcmp(optarg, "crf")) && command->bit != TRAIN)
                return USAGE_ERROR("--loss crf works only with sumopt train");
            if (!is_loss || !settings->is_crf)
                TRY(set_flag(flag, optarg, (char *)settings + flag->offset, error));
            settings->given[flag - flags] = flag->value ? optarg : "";
        }
    }
    if (count < has_model + has_data)
        return USAGE_ERROR("too few arguments; usage: sumopt %s %s", command->name,
                           command->operands);
    settings->model = has_model ? operands[0] : settings->model;
    settings->data = (const char *const *)operands + has_model;
    settings->data_count = count - has_model;
    settings->source.threads = settings->options.threads;
    settings->source.multilabel = settings->multilabel;
    settings->source.memory = settings->options.memory;
    settings->source.defer_checks = 1;
    settings->has_loss = is_given(settings, "loss");
    TRY(settle_scale(settings, error));
    return check_loss_parameters(settings, error);
}

/* ---- Writing a command ---- */

/* Appends to a word of a shell's. */
static void print_quoted(FILE *to, const char *text)
{
    static const char plain[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+,-./:@_";
    const char *quote = *text && !text[strspn(text, plain)] ? "" : "'";
    fputs(quote, to);
    for (; *text; text++)
        if (*text == '\'')
            fputs("'\\''", to);
        else
            fputc(*text, to);
    fputs(quote, to);
}

/* Whether train takes the flag as it was given: cv settles some, and others are about its output.
 */
static bool is_passed_on(const struct flag *flag)
{
    static const char *const others[] = {"loss", "scale", "standardize", "l1",
                                         "l2",   "cost",  "json",        "quiet"};
    for (int k = 0; k < COUNT_OF(others); k++)
        if (!strcmp(flag->name, others[k]))
            return false;
    return flag->commands & TRAIN;
}

void print_train_command(FILE *to, const struct settings *settings, sumopt_penalty penalty)
{
    fputs("sumopt train", to);
    for (int i = 0; i < settings->data_count; i++) {
        const char *path = settings->data[i];
        fputs(path[0] == '-' && path[1] ? " ./" : " ", to);
        print_quoted(to, path);
    }
    fprintf(to, " --loss %s --scale %s",
            sumopt_name(SUMOPT_CHOICE_LOSS, (int)settings->options.loss),
            sumopt_name(SUMOPT_CHOICE_SCALE, (int)settings->options.scale));
    if (penalty.l1 > 0) {
        fputs(" --l1 ", to);
        print_number(to, penalty.l1);
    }
    fputs(" --l2 ", to);
    print_number(to, penalty.l2);
    for (int i = 0; i < COUNT_OF(flags); i++) {
        if (!settings->given[i] || !is_passed_on(&flags[i]))
            continue;
        fprintf(to, " --%s%s", flags[i].name, flags[i].value ? " " : "");
        if (flags[i].value)
            print_quoted(to, settings->given[i]);
    }
    fputc('\n', to);
}
