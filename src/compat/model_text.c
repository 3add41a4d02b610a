/* LIBLINEAR's model files. */
#include <locale.h>
#include <stdlib.h>

#include "base/number.h"
#include "base/replace.h"
#include "compat/compat.h"

void model_print(const struct model *model, FILE *file)
{
    /* For this thread alone, so the host program never sees it. */
    const locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0), host = uselocale(plain);
    const struct solver_type *type = solver_type_find(model->param.solver_type);
    fprintf(file, "solver_type %s\nnr_class %d\n", type->name, model->nr_class);
    for (int k = 0; model->label && k < model->nr_class; k++)
        fprintf(file, "%s %d%s", k ? "" : "label", model->label[k],
                k + 1 < model->nr_class ? "" : "\n");
    fprintf(file, "nr_feature %d\nbias %.17g\n", model->nr_feature, model->bias);
    if (type->is_one_class)
        fprintf(file, "rho %.17g\n", rho_of(model));
    fputs("w\n", file);
    const double *w = model->w;
    for (int64_t row = 0; row < model_weight_rows(model); row++) {
        for (int k = 0; k < model_weight_vectors(model); k++, w++)
            fprintf(file, *w == 0 ? "0 " : "%.17g ", *w);
        fputc('\n', file);
    }
    uselocale(host);
    if (plain)
        freelocale(plain);
}

int save_model(const char *path, const struct model *model)
{
    struct replacement out;
    if (!model || !solver_type_find(model->param.solver_type) ||
        replace_begin(&out, path, BY_COPYING, NULL))
        return -1;
    model_print(model, out.file);
    return replace_commit(&out, NULL) ? -1 : 0;
}

struct scanner {
    FILE *file;
    char word[128];
    struct bytes labels, weights;
};

/* False at the end of the file, and for a last word that nothing follows: it may be cut off. */
static bool next_word(struct scanner *s)
{
    int c, length = 0;
    do
        c = getc_unlocked(s->file);
    while (c != EOF && c <= ' ');
    for (; c > ' ' && length + 1 < COUNT_OF(s->word); c = getc_unlocked(s->file))
        s->word[length++] = (char)c;
    s->word[length] = 0;
    return c != EOF && c <= ' ';
}

static bool next_number(struct scanner *s, double *value)
{
    if (!next_word(s))
        return false;
    const char *end = parse_hexadecimal(s->word, value);
    return (end ? !*end : is_number(s->word, '.', value)) && isfinite(*value);
}

static bool next_integer(struct scanner *s, int least, int *value)
{
    double number;
    if (!next_number(s, &number) || number < least || number > INT_MAX || number != floor(number))
        return false;
    *value = (int)number;
    return true;
}

static bool scan_field(struct scanner *s, struct model *model)
{
    if (!strcmp(s->word, "nr_class"))
        return next_integer(s, 1, &model->nr_class);
    if (!strcmp(s->word, "nr_feature"))
        return next_integer(s, 0, &model->nr_feature);
    if (!strcmp(s->word, "bias"))
        return next_number(s, &model->bias);
    double rho;
    if (!strcmp(s->word, "rho") && next_number(s, &rho)) {
        set_rho(model, rho);
        return true;
    }
    if (!strcmp(s->word, "label")) {
        for (int k = 0, label; k < model->nr_class; k++) {
            if (!next_integer(s, INT_MIN, &label))
                return false;
            BYTES_PUSH(&s->labels, int, label);
        }
        return true;
    }
    if (strcmp(s->word, "solver_type") != 0 || !next_word(s))
        return false;
    for (int number = 0; number < SOLVER_TYPES; number++)
        if (solver_type_find(number) && !strcmp(s->word, solver_type_find(number)->name))
            model->param.solver_type = number;
    return model->param.solver_type >= 0;
}

/* The arrays grow as numbers arrive, so a header cannot ask for more memory than its file backs. */
static const char *scan(struct scanner *s, struct model *model)
{
    while (next_word(s) && strcmp(s->word, "w") != 0)
        if (!scan_field(s, model))
            return "its header is malformed";
    const struct solver_type *type = solver_type_find(model->param.solver_type);
    if (strcmp(s->word, "w") != 0 || !type || !model->nr_class || model->nr_feature < 0)
        return "its header is incomplete";
    const bool has_labels = !type->is_regression && !type->is_one_class;
    if (BYTES_COUNT(int, s->labels) != (has_labels ? model->nr_class : 0) ||
        (!has_labels && model->nr_class != 2))
        return "its labels do not fit its classes";
    bytes_reserve(&s->weights, sizeof(double));
    for (int64_t left = model_weight_rows(model) * model_weight_vectors(model); left > 0; left--) {
        double weight;
        if (!next_number(s, &weight))
            return "its weights are cut off or are not finite numbers";
        BYTES_PUSH(&s->weights, double, weight);
    }
    return NULL;
}

sumopt_code model_scan(FILE *file, const char *name, struct model **result, sumopt_error *error)
{
    struct model *model = *result = malloc(sizeof *model);
    if (!model)
        return out_of_memory(error);
    *model = (struct model){.param.solver_type = -1, .nr_feature = -1, .bias = -1};
    struct scanner s = {.file = file};
    const char *fault = scan(&s, model);
    model->label = BYTES_AS(int, s.labels);
    model->w = BYTES_AS(double, s.weights);
    const bool is_short = s.labels.failed || s.weights.failed;
    if (fault || is_short)
        free_and_destroy_model(result);
    if (is_short)
        return out_of_memory(error);
    return fault
               ? FAIL(error, SUMOPT_ERROR_DATA, "%s: not a usable LIBLINEAR model: %s", name, fault)
               : SUMOPT_OK;
}

struct model *load_model(const char *path)
{
    struct model *model = NULL;
    sumopt_error error;
    FILE *file = fopen(path, "re");
    if (!file)
        return NULL;
    if (model_scan(file, path, &model, &error))
        fprintf(stderr, "ERROR: %s\n", error.message);
    fclose(file);
    return model;
}
