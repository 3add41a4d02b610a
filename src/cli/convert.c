/* sumopt convert */
#include <libgen.h>
#include <sys/stat.h>

#include "cli/inputs.h"
#include "cli/text.h"

enum { DEFAULT_MEMORY = 1 << 25 };

static sumopt_code save(struct settings *settings, const sumopt_data *data, double load_seconds,
                        enum exit_status *status, sumopt_error *error)
{
    TRY(sumopt_data_save(data, settings->output, error));
    if (!settings->quiet)
        note("data written to %s", settings->output);
    return SUMOPT_OK;
}

sumopt_code run_convert(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    if (!settings->output || !strcmp(settings->output, "-"))
        return USAGE_ERROR("name the new file with -o NAME.sumdata");
    TRY(check_output(settings->output, settings, error));
    /* The disk that is to hold the file is the one that is known to have room. */
    char path[PATH_MAX];
    struct stat old;
    snprintf(path, sizeof path, "%s", settings->output);
    if (stat(path, &old) || S_ISREG(old.st_mode))
        settings->source.spill_folder = dirname(path);
    if (!settings->source.memory)
        settings->source.memory = DEFAULT_MEMORY;

    settings->converts = true;
    sumopt_model *model = NULL;
    if (settings->model)
        TRY(load_any_model(settings->model, &model, NULL, error));
    settings->source.schema = model ? sumopt_model_schema(model) : NULL;
    const sumopt_code code = with_inputs(settings, save, status, error);
    settings->source.spill_folder = NULL;
    sumopt_model_free(model);
    return code;
}
