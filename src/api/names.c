#include <stdio.h>

#include "api/options.h"
#include "model/metrics.h"
#include "solvers/solver.h"

enum { MAX_NAMES = 8 };

/* Losses, methods and metrics have their names in their own tables. */
static const struct {
    const char *title, *names[MAX_NAMES];
} choices[] = {
    [SUMOPT_CHOICE_LOSS] = {"loss", {NULL}},
    [SUMOPT_CHOICE_METHOD] = {"method", {NULL}},
    [SUMOPT_CHOICE_OUTER] = {"outer loop",
                             {"default", "auto", "none", "appa", "accelerated-appa", "dual-appa",
                              "catalyst", "extrapolation"}},
    [SUMOPT_CHOICE_MODE] = {"mode", {"auto", "serial", "lockfree", "minibatch", "reference"}},
    [SUMOPT_CHOICE_SAMPLING] = {"sampling",
                                {"auto", "shuffle", "uniform", "cyclic", "importance", "adaptive"}},
    [SUMOPT_CHOICE_SCHEDULE] = {"schedule", {"auto", "pegasos", "sqrt", "constant"}},
    [SUMOPT_CHOICE_PIN] = {"pinning", {"auto", "cores", "nodes", "none"}},
    [SUMOPT_CHOICE_ISA] = {"instruction set", {"auto", "portable", "avx2", "avx512"}},
    [SUMOPT_CHOICE_STATUS] = {"status",
                              {"converged", "max_epochs", "max_seconds", "stalled", "interrupted",
                               "diverged", "unproved"}},
    [SUMOPT_CHOICE_FORMAT] = {"format", {"auto", "libsvm", "csv"}},
    [SUMOPT_CHOICE_MISSING] = {"filling", {"refuse", "mean", "zero"}},
    [SUMOPT_CHOICE_SCALE] = {"scaling", {"none", "numbers", "all"}},
    [SUMOPT_CHOICE_METRIC] = {"metric", {NULL}},
    [SUMOPT_CHOICE_DAMPING] = {"damping", {"none", "scalar", "diagonal", "low-rank"}},
    [SUMOPT_CHOICE_REASON] = {"reason", {"cheaper", "slow", "stuck", "diverging"}},
    [SUMOPT_CHOICE_RULE] = {"rule", {"best", "1se"}},
    [SUMOPT_CHOICE_ERRORS] = {"kind of errors", {"auto", "classical", "robust", "clustered"}},
    [SUMOPT_CHOICE_FATE] = {"fate",
                            {"used", "empty", "base", "dependent", "separated", "singleton"}},
};

const char *sumopt_version(void)
{
    return SUMOPT_VERSION;
}

const char *choice_title(sumopt_choice choice)
{
    return (unsigned)choice < COUNT_OF(choices) ? choices[choice].title : "choice";
}

const char *sumopt_name(sumopt_choice choice, int value)
{
    if (choice == SUMOPT_CHOICE_LOSS)
        return loss_find(value) ? loss_find(value)->name : NULL;
    if (choice == SUMOPT_CHOICE_METHOD)
        return method_name(value);
    if (choice == SUMOPT_CHOICE_METRIC)
        return metric_name(value);
    const bool exists = (unsigned)choice < COUNT_OF(choices) && (unsigned)value < MAX_NAMES;
    return exists ? choices[choice].names[value] : NULL;
}

sumopt_code sumopt_lookup(sumopt_choice choice, const char *name, int *value, sumopt_error *error)
{
    char known[256] = "";
    const char *candidate;
    for (int i = 0; (candidate = sumopt_name(choice, i)); i++) {
        if (!strcmp(candidate, name)) {
            *value = i;
            return SUMOPT_OK;
        }
        const size_t used = strlen(known);
        snprintf(known + used, sizeof known - used, "%s%s", i ? ", " : "", candidate);
    }
    return FAIL(error, SUMOPT_ERROR_OPTION, "unknown %s '%.100s': choose from %s",
                choice_title(choice), name, known);
}
