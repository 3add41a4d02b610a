#include "cli/liblinear_model.h"

#include <sys/stat.h>

#include "cli/classes.h"
#include "compat/compat.h"

bool is_liblinear_model(const char *path)
{
    char head[12] = "";
    struct stat status; /* a look into a pipe would take its bytes away */
    FILE *file = !stat(path, &status) && S_ISREG(status.st_mode) ? fopen(path, "re") : NULL;
    if (!file)
        return false;
    const bool is_one = fgets(head, sizeof head, file) && !strcmp(head, "solver_type");
    fclose(file);
    return is_one;
}

/* sumopt's classes are in increasing order, and with two the later one is the positive. */
static sumopt_code convert(const struct model *theirs, struct pool *pool, sumopt_model **model,
                           sumopt_error *error)
{
    const struct solver_type *type = solver_type_find(theirs->param.solver_type);
    const int classes = type->is_regression ? 0 : theirs->nr_class,
              vectors = model_weight_vectors(theirs);
    const int64_t features = theirs->nr_feature;
    if (classes == 1 || classes > SUMOPT_MAX_CLASSES)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "a model of %d class(es) works only in sumopt liblinear-predict", classes);
    double *labels = POOL_NEW(pool, double, classes), *intercepts = POOL_NEW(pool, double, vectors);
    double *coef = POOL_NEW(pool, double, vectors *features);
    if (pool->failed)
        return out_of_memory(error);
    for (int k = 0; k < theirs->nr_class; k++) {
        int rank = theirs->label ? 0 : !k; /* without labels, the first class is the positive one */
        for (int other = 0; theirs->label && other < theirs->nr_class; other++)
            rank += theirs->label[other] < theirs->label[k];
        if (classes)
            labels[rank] = theirs->label ? theirs->label[k] : 2 * rank - 1;
        if (vectors == 1 && rank == 0)
            continue;
        const int vector = vectors == 1 ? 0 : rank;
        intercepts[vector] = get_decfun_bias(theirs, k) - rho_of(theirs);
        for (int j = 0; j < features; j++)
            coef[vector * features + j] = get_decfun_coef(theirs, j + 1, k) + 0.0;
    }
    return sumopt_model_create(type->loss, classes, labels, features, coef, intercepts, model,
                               error);
}

sumopt_code import_liblinear_model(const char *path, sumopt_model **model, struct bytes *precedence,
                                   sumopt_error *error)
{
    struct model *theirs;
    struct pool pool = {0};
    FILE *file = fopen(path, "re");
    if (!file)
        return fail_errno(error, path, "cannot open");
    sumopt_code code = model_scan(file, path, &theirs, error);
    fclose(file);
    if (!code)
        code = convert(theirs, &pool, model, error);
    if (!code && (code = sumopt_model_set_names(*model, NULL, 1, NULL, error))) {
        sumopt_model_free(*model);
        *model = NULL;
    }
    /* LIBLINEAR gives the second of two labels at a score of 0, and else the first of the best. */
    for (int k = 0; !code && precedence && theirs->label && k < theirs->nr_class; k++)
        BYTES_PUSH(precedence, int,
                   rank_label(sumopt_model_labels(*model), theirs->nr_class,
                              theirs->label[theirs->nr_class == 2 ? !k : k]));
    free_and_destroy_model(&theirs);
    pool_clear(&pool);
    return code;
}

static const char *obstacle(const sumopt_model *model)
{
    const sumopt_schema *schema = sumopt_model_schema(model);
    if (sumopt_model_loss(model) == SUMOPT_LOSS_MULTINOMIAL)
        return "LIBLINEAR has no multinomial loss; train with --loss logistic";
    if (has_log_link(sumopt_model_loss(model)))
        return "it predicts through a log link, which LIBLINEAR lacks";
    if (sumopt_model_is_multilabel(model))
        return "it is multi-label, and LIBLINEAR gives each row one class";
    if (sumopt_model_needs_offsets(model))
        return "it needs offsets, which LIBLINEAR cannot add";
    if (sumopt_schema_label(schema, 0))
        return "its labels are words, and LIBLINEAR's are whole numbers";
    for (int k = 0; k < sumopt_model_classes(model); k++) {
        const double label = sumopt_model_labels(model)[k];
        if (label != floor(label) || fabs(label) > INT32_MAX)
            return "its labels are not whole numbers that fit an int";
    }
    if (sumopt_schema_index_base(schema) == 0)
        return "its indices start at 0, and LIBLINEAR's at 1";
    return NULL;
}

/* The first of LIBLINEAR's solvers with the same loss. Other regressions predict as SVR does. */
static int solver_for(sumopt_loss loss)
{
    if (loss == SUMOPT_LOSS_SQUARED || loss == SUMOPT_LOSS_HUBER || loss == SUMOPT_LOSS_QUANTILE)
        loss = SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE;
    int number = 0;
    while (!solver_type_find(number) || solver_type_find(number)->loss != loss)
        number++;
    return number;
}

sumopt_code export_liblinear_model(const sumopt_model *model, FILE *to, sumopt_error *error)
{
    if (obstacle(model))
        return FAIL(error, SUMOPT_ERROR_DATA, "this model has no LIBLINEAR form: %s",
                    obstacle(model));
    const int classes = sumopt_model_classes(model), vectors = sumopt_model_vectors(model);
    const int64_t features = sumopt_model_features(model);
    struct pool pool = {0};
    struct model theirs = {
        .param.solver_type = solver_for(sumopt_model_loss(model)),
        .nr_class = classes ? classes : 2,
        .nr_feature = (int)features,
        .w = POOL_NEW(&pool, double, (features + 1) * vectors),
        .label = classes ? POOL_NEW(&pool, int, classes) : NULL,
        .bias = -1,
    };
    const bool has_memory = !pool.failed;
    for (int k = 0; has_memory && k < classes; k++)
        theirs.label[k] = (int)sumopt_model_labels(model)[classes == 2 ? 1 - k : k];
    for (int64_t j = 0; has_memory && j <= features; j++) {
        double *row = theirs.w + j * vectors;
        for (int k = 0; k < vectors; k++) {
            sumopt_model_coef(model, k, j, 1, &row[k]);
            if (j == features && (row[k] = sumopt_model_intercepts(model)[k]) != 0)
                theirs.bias = 1;
        }
        /* With two classes LIBLINEAR looks at the sign of the first score alone. */
        if (classes == 2 && vectors == 2)
            row[1] = -(row[0] = (row[1] - row[0]) / 2);
    }
    if (has_memory)
        model_print(&theirs, to);
    pool_clear(&pool);
    return has_memory ? SUMOPT_OK : out_of_memory(error);
}
