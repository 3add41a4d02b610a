#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/cli.h"
#include "team.h"

static const struct command commands[] = {
    {"train", "DATA... [-o MODEL]", "fit a model to a certified optimum",
     "DATA is a LIBSVM, CSV or TSV file, which may be compressed; a NumPy .npy file; a file from\n"
     "sumopt convert; or - for standard input. Several files are one data set.\n"
     "Under --loss crf it has sequences, in CRFsuite's text format.\n"
     "The objective is  mean loss + l1 |w|_1 + (l2/2) |w|^2.\n"
     "Exit status: 0 done, 1 error or divergence, 2 wrong usage, 3 stopped early (model written).",
     TRAIN, TAKES_DATA, run_train, NULL},
    {"predict", "MODEL DATA... [-o FILE]", "apply a model",
     "Writes one line per row. If DATA has labels, the metrics go to standard error.\n"
     "MODEL may also be a LIBLINEAR model, or a conditional random field; DATA then has sequences.",
     PREDICT, TAKES_MODEL | TAKES_DATA, run_predict, NULL},
    {"export", "MODEL --format json|csv|sql|liblinear", "print a model",
     "The CSV form lists only the features that have a name or a nonzero weight.\n"
     "The SQL form is the score, as an expression over the table's columns, for SQLite.",
     EXPORT, TAKES_MODEL, run_export, NULL},
    {"cv", "DATA... [--folds K] [-o MODEL]", "choose the penalty by cross-validation",
     "Scores a path of penalties on stratified folds, and with -o refits the best on all rows.\n"
     "Prints the train command that gives that model.\n"
     "The path varies l1 if --l1 is given, and l2 otherwise; --points 1 scores just the given "
     "penalty.",
     CV, TAKES_DATA, run_cv, NULL},
    {"path", "DATA... [-o DIR]", "fit a path of penalties, strongest first",
     "The path varies l1 if --l1 is given, and l2 otherwise. With -o it saves every model,\n"
     "and writes path.csv and path.svg.",
     PATH, TAKES_DATA, run_path, NULL},
    {"regress", "DATA... --label COLUMN", "estimates with standard errors",
     "Fits without a penalty, and gives each estimate's error, p-value and interval.\n"
     "Each text column has a base level. Rows with gaps are dropped, unless --missing is given.",
     REGRESS, TAKES_DATA, run_regress, NULL},
    {"compare", "DATA... --method a,b,c -o DIR", "plot error against epochs and seconds",
     "Writes convergence.csv and convergence.svg, with a curve for each method, mode, thread "
     "count\n"
     "and step. A method may name its outer loop: sdca+catalyst.\n"
     "Here the defaults are --tol 1e-10 and --max-epochs 50.",
     COMPARE, TAKES_DATA, run_compare, NULL},
    {"scaling", "DATA... --threads 1,2,4 -o DIR", "measure speed-up against thread count",
     "Prints a table, and writes scaling.csv, scaling.svg and report.html. Speed-up is over mode\n"
     "serial. Beyond the available cores it is only projected, from counted work and the "
     "bandwidth.",
     SCALING, TAKES_DATA, run_scaling, NULL},
    {"convert", "DATA... -o NAME.sumdata", "write a binary file that every command maps",
     "Reads any input in bounded memory. The new file opens at once, and may be larger than "
     "memory.\n"
     "Its folder needs room for twice its size while it is written.",
     CONVERT, TAKES_DATA, run_convert, NULL},
    {"topology", "", "show the machine and where workers go",
     "Starts a team, and reports the plan and the binding that it really obtained.", TOPOLOGY, 0,
     run_topology, NULL},
    {"generate", "[-o FILE]", "write a synthetic LIBSVM file",
     "The true model depends only on the shape, so another --seed gives a test set.", GENERATE, 0,
     run_generate, NULL},
    {"liblinear-train", .summary = "LIBLINEAR's train, flag for flag",
     .run_alone = run_liblinear_train},
    {"liblinear-predict", .summary = "LIBLINEAR's predict, flag for flag",
     .run_alone = run_liblinear_predict},
};

static void print_overview(FILE *to)
{
    fputs("sumopt trains linear models on all cores, and proves how close to the optimum they "
          "are.\n\n"
          "Usage: sumopt COMMAND [options]\n\n",
          to);
    for (int i = 0; i < COUNT_OF(commands); i++)
        fprintf(to, "  %-19s%s\n", commands[i].name, commands[i].summary);
    fputs("\nTo start:\n"
          "  sumopt train data.svm -o data.model\n"
          "  sumopt predict data.model test.svm -o predictions.txt\n\n"
          "'sumopt COMMAND --help' lists a command's options.\n",
          to);
}

static int run(const struct command *command, int argc, char **argv)
{
    struct settings settings;
    sumopt_error error;
    enum exit_status status = EXIT_DONE;
    bool wants_help = false;
    sumopt_code code = parse_arguments(command, argc, argv, &settings, &wants_help, &error);
    if (wants_help) {
        printf("Usage: sumopt %s %s [options]\n\n%s\n", command->name, command->operands,
               command->details);
        print_flags(command);
        return EXIT_DONE;
    }
    if (!code)
        code = command->run(&settings, &status, &error);
    if (!code)
        return (int)status;
    fprintf(stderr, "sumopt: %s\n", error.message);
    if (code != SUMOPT_ERROR_OPTION)
        return EXIT_ERROR;
    fprintf(stderr, "See 'sumopt %s --help'.\n", command->name);
    return EXIT_USAGE;
}

static int dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_overview(stderr);
        return EXIT_USAGE;
    }
    if (!strcmp(argv[1], "--version")) {
        printf("sumopt %s\n", sumopt_version());
        return EXIT_DONE;
    }
    const bool wants_help =
        !strcmp(argv[1], "--help") || !strcmp(argv[1], "-h") || !strcmp(argv[1], "help");
    if (wants_help && argc == 2) {
        print_overview(stdout);
        return EXIT_DONE;
    }
    if (wants_help) {
        static char help[] = "--help";
        argv[1] = argv[2];
        argv[2] = help;
    }
    for (int i = 0; i < COUNT_OF(commands); i++)
        if (!strcmp(argv[1], commands[i].name))
            return commands[i].run ? run(&commands[i], argc - 1, argv + 1)
                                   : commands[i].run_alone(argc - 1, argv + 1);
    make_printable(argv[1]);
    fprintf(stderr, "sumopt: unknown command '%s'\n\n", argv[1]);
    print_overview(stderr);
    return EXIT_USAGE;
}

static void report_lost_mapping(int number)
{
    static const char text[] =
        "sumopt: a mapped file was cut off while in use, or its disk failed\n";
    (void)!write(STDERR_FILENO, text, sizeof text - 1);
    _exit(EXIT_ERROR);
}

int main(int argc, char **argv)
{
    /* hwloc would load its plugins, which only find devices, each time that a team starts. */
    setenv("HWLOC_PLUGINS_PATH", "", 0);
    team_shrink_threads();
    signal(SIGXFSZ, SIG_IGN); /* a file size limit is then an error like a full disk */
    signal(SIGBUS, report_lost_mapping);
    const int status = dispatch(argc, argv);
    if (status == EXIT_ERROR || (!fflush(stdout) && !ferror(stdout)))
        return status;
    perror("sumopt: standard output: cannot write");
    return EXIT_ERROR;
}
