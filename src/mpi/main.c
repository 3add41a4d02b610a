/* sumopt-mpi: `sumopt train` on every rank of an MPI job. Rank 0 alone prints and writes. */
#include <mpi.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/cluster.h"
#include "base/replace.h"
#include "cli/text.h"
#include "team.h"

/* A killed job loses little, and even a model of gigabytes is saved in less. */
static const double CHECKPOINT_SECONDS = 10;

static const struct command train = {
    "train",
    "DATA... [-o MODEL]",
    .details = "Run it under mpirun or srun. Each rank reads its own part of DATA, which all must "
               "see.\nThe best model so far is saved as MODEL.checkpoint, for --warm-start.\n"
               "Exit status: 0 done, 1 error, 2 wrong usage, 3 stopped early (model written).",
    .bit = TRAIN | RANKS,
    .takes = TAKES_DATA,
};

static int all_reduce(void *context, double *values, int64_t count)
{
    return MPI_Allreduce(MPI_IN_PLACE, values, (int)count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}

/* A launcher that cannot talk to this MPI library starts each task as rank 0 of 1, and all would
 * write the same model. The variables go from the innermost launcher outwards. */
static sumopt_code check_launcher(int ranks, sumopt_error *error)
{
    static const char *const sizes[] = {"OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE",
                                        "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"};
    for (int i = 0; ranks == 1 && i < COUNT_OF(sizes); i++) {
        const char *tasks = getenv(sizes[i]);
        if (!tasks)
            continue;
        if (strtol(tasks, NULL, 10) <= 1)
            break;
        return FAIL(error, SUMOPT_ERROR_IO,
                    "%s is %s, but MPI sees only 1 rank; start the job with the mpirun of this MPI "
                    "library, or with srun --mpi=pmix or --mpi=pmi2",
                    sizes[i], tasks);
    }
    return SUMOPT_OK;
}

/* ---- Checkpoints ---- */

/* Beside the model and not in its place, so that a job that fails leaves the old model whole. */
static struct {
    char path[PATH_MAX];
    bool is_quiet, was_saved, has_failed;
} checkpoint;

static void save_checkpoint(void *context, const sumopt_model *model)
{
    sumopt_error error;
    const bool fails = sumopt_model_save(model, checkpoint.path, &error);
    if (fails && !checkpoint.has_failed)
        note("sumopt: warning: going on without a checkpoint: %s", error.message);
    if (!fails && !checkpoint.was_saved && !checkpoint.is_quiet)
        note("saving the best model so far in %s", checkpoint.path);
    checkpoint.has_failed |= fails;
    checkpoint.was_saved |= !fails;
}

/* Whether a path names a regular file or a new one, and not a pipe, a device or a descriptor. */
static bool names_a_file(const char *path)
{
    struct stat status;
    struct replacement trial;
    if ((!stat(path, &status) && !S_ISREG(status.st_mode)) ||
        replace_begin(&trial, path, BY_RENAMING, NULL))
        return false;
    const bool has_name = *trial.target;
    replace_abandon(&trial);
    return has_name;
}

static sumopt_code plan_checkpoints(struct settings *settings, sumopt_error *error)
{
    sumopt_options *options = &settings->options;
    checkpoint.is_quiet = settings->quiet;
    if (snprintf(checkpoint.path, PATH_MAX, "%s.checkpoint", settings->output) >= PATH_MAX)
        return USAGE_ERROR("the model's path is too long");
    for (int i = 0; i < settings->data_count; i++)
        if (is_same_file(checkpoint.path, settings->data[i]))
            return USAGE_ERROR("%s is data, and would be overwritten", checkpoint.path);
    options->checkpoint = save_checkpoint;
    if (options->checkpoint_seconds == 0)
        options->checkpoint_seconds = CHECKPOINT_SECONDS;
    return SUMOPT_OK;
}

/* ---- The command ---- */

static sumopt_code run_on_ranks(struct settings *settings, sumopt_cluster *cluster,
                                enum exit_status *status, sumopt_error *error)
{
    TRY(check_launcher(cluster->ranks, error));
    settings->options.cluster = settings->source.cluster = cluster;
    settings->options.check_every = settings->trace != NULL;
    if (cluster->rank)
        settings->output = settings->trace = NULL;
    const bool has_checkpoints = settings->output && names_a_file(settings->output);
    if (has_checkpoints)
        TRY(plan_checkpoints(settings, error));
    TRY(run_train(settings, status, error));
    const bool has_resumed = has_checkpoints && is_same_file(checkpoint.path, settings->warm_start);
    if ((checkpoint.was_saved || has_resumed) && *status != EXIT_ERROR)
        unlink(checkpoint.path);
    if (fflush(stdout) || ferror(stdout))
        return fail_errno(error, "standard output", "cannot write");
    return SUMOPT_OK;
}

static int run(sumopt_cluster *cluster, int argc, char **argv)
{
    if (argc == 2 && !strcmp(argv[1], "--version")) {
        printf("sumopt-mpi %s\n", sumopt_version());
        return EXIT_DONE;
    }
    struct settings settings;
    sumopt_error error;
    enum exit_status status = EXIT_DONE;
    bool wants_help = argc == 2 && (!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h"));
    sumopt_code code =
        argc > 1 && !strcmp(argv[1], train.name)
            ? parse_arguments(&train, argc - 1, argv + 1, &settings, &wants_help, &error)
            : FAIL(&error, SUMOPT_ERROR_OPTION,
                   "sumopt-mpi has only the command train; sumopt has the others");
    if (wants_help) {
        printf("Usage: sumopt-mpi train %s [options]\n\n%s\n", train.operands, train.details);
        print_flags(&train);
        return EXIT_DONE;
    }
    if (!code)
        code = run_on_ranks(&settings, cluster, &status, &error);
    if (!code || !cluster_failed(cluster))
        code = cluster_agree(cluster, code, &error);
    if (!code)
        return (int)status;
    note("sumopt: %s", error.message);
    if (code != SUMOPT_ERROR_OPTION)
        return EXIT_ERROR;
    note("See 'sumopt-mpi train --help'.");
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    int threading;
    sumopt_cluster cluster = sumopt_default_cluster();
    cluster.all_reduce = all_reduce;
    team_shrink_threads();
    MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &threading);
    MPI_Comm_rank(MPI_COMM_WORLD, &cluster.rank);
    MPI_Comm_size(MPI_COMM_WORLD, &cluster.ranks);
    setenv("HWLOC_PLUGINS_PATH", "", 0); /* as in sumopt, but MPI may have needed them */
    signal(SIGXFSZ, SIG_IGN);
    /* The descriptors stay, for MPI's own last words. */
    FILE *nowhere = cluster.rank ? fopen("/dev/null", "we") : NULL;
    if (nowhere)
        stdout = stderr = nowhere;

    const int status = run(&cluster, argc, argv);
    /* The launcher kills the job once a rank has exited with an error. */
    fflush(stdout);
    MPI_Barrier(MPI_COMM_WORLD);
    MPI_Finalize();
    return status;
}
