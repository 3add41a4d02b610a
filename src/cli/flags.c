/* Reading a command line, and writing one. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <strings.h>

#include "base/number.h"
#include "cli/flag_table.h"
#include "cli/text.h"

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
        .design = sumopt_default_design(),
        .repeats = command->bit == COMPARE ? 1 : 3,
        .classes = 2,
        .rows = 10000,
        .features = 100,
        .noise = 0.3,
    };
    if (command->bit == REGRESS)
        settings->options.loss = SUMOPT_LOSS_SQUARED;
    if (command->bit == PATH)
        settings->search.points = 20;
    if (command->bit == COMPARE) {
        settings->options.tol = 1e-10;
        settings->options.max_epochs = 50;
    }
}

static bool is_given(const struct settings *settings, const char *name)
{
    for (int i = 0; i < flag_count; i++)
        if (settings->given[i] && !strcmp(flags[i].name, name))
            return true;
    return false;
}

const char *find_other_flag(const struct settings *settings, const char *const *names)
{
    for (int i = 0; i < flag_count; i++) {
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
    const char *loss;
    for (int k = 0; (loss = sumopt_name(SUMOPT_CHOICE_LOSS, k)); k++) {
        const char *flag = parameter_name((sumopt_loss)k);
        if (flag && is_given(settings, flag) && (int)settings->options.loss != k)
            return USAGE_ERROR("--%s belongs to --loss %s", flag, loss);
    }
    return SUMOPT_OK;
}

sumopt_code parse_arguments(const struct command *command, int argc, char **argv,
                            struct settings *settings, bool *wants_help, sumopt_error *error)
{
    enum { FIRST_FLAG = 256 };
    struct option names[MAX_FLAGS + 2] = {{"help", no_argument, NULL, 'h'}};
    const struct flag *by_letter[FIRST_FLAG] = {0};
    char letters[32] = "-:h"; /* operands in order, and a report of missing values */
    for (int i = 0, count = 1; i < flag_count; i++) {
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
    settings->source.complete_rows = command->bit == REGRESS && !is_given(settings, "missing");
    if (is_given(settings, "l1-ratio") && settings->options.l1_ratio == 0)
        settings->options.l1 = 0;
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

static void print_flag(FILE *to, const struct settings *settings, int i)
{
    if (!settings->given[i])
        return;
    fprintf(to, " --%s%s", flags[i].name, flags[i].value ? " " : "");
    if (flags[i].value)
        print_quoted(to, settings->given[i]);
}

/* Whether train takes the flag as it was given: cv settles some, and others are about its output.
 */
static bool is_passed_on(const struct flag *flag)
{
    static const char *const others[] = {"loss", "scale", "standardize", "l1",    "l2",
                                         "cost", "json",  "quiet",       "ignore"};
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
    const char *ignored[] = {settings->source.ignore, settings->fold_by, settings->time};
    for (int k = 0, count = 0; k < COUNT_OF(ignored); k++)
        if (ignored[k]) {
            fputs(count++ ? "," : " --ignore ", to);
            print_quoted(to, ignored[k]);
        }
    for (int i = 0; i < flag_count; i++)
        if (settings->given[i] && is_passed_on(&flags[i]))
            print_flag(to, settings, i);
    fputc('\n', to);
}

void print_given_flags(FILE *to, const struct settings *settings)
{
    for (int i = 0; i < flag_count; i++)
        if (flags[i].letter != 'o')
            print_flag(to, settings, i);
}
