#include "cli/plot.h"

#include <ctype.h>
#include <errno.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/utf8.h"

sumopt_code plot_begin(struct plot *plot, const struct settings *settings, const char *name,
                       sumopt_error *error)
{
    TRY(path_in_folder(settings, name, plot->path, error));
    plot->is_drawn = false;
    plot->script = tmpfile();
    return plot->script ? SUMOPT_OK : fail_errno(error, "a temporary file", "cannot create");
}

void plot_text(const struct plot *plot, const char *text)
{
    fputc('\'', plot->script);
    for (const char *c = text; *c;) {
        const int length = utf8_length(c);
        if ((length > 1 && *c != '\xef') || isalnum((unsigned char)*c) || strchr(" .,:+-=()", *c))
            fwrite(c, 1, (size_t)length, plot->script);
        else
            fputc('_', plot->script);
        c += length ? length : 1;
    }
    fputc('\'', plot->script);
}

/* Rows of a key under both panels. */
enum { HEIGHT = 480, KEY_ROW_HEIGHT = 20, KEY_COLUMNS = 2 };

void plot_begin_panels(const struct plot *plot, const char *data_path, int titles)
{
    static const char *const colours[COLOURS] = {"0072b2", "d55e00", "009e73", "cc79a7", "e69f00",
                                                 "56b4e9", "000000", "999933", "882255", "888888"};
    FILE *script = plot->script;
    const double key = KEY_ROW_HEIGHT * (double)divide_up(titles, KEY_COLUMNS),
                 height = HEIGHT + key;
    fprintf(script,
            "set encoding utf8\n"
            "set terminal svg size 1100,%g font 'sans,13' noenhanced background 'white'\n"
            "set grid lc rgb '#cccccc'\nset border 3\nset tics nomirror\n",
            height);
    if (titles)
        fprintf(script,
                "set bmargin at screen %g\nset key at screen 0.5, %g center top vertical "
                "maxrows %d Left reverse samplen 5\n",
                (key + 5 * KEY_ROW_HEIGHT) / height, (key + KEY_ROW_HEIGHT) / height,
                (int)divide_up(titles, KEY_COLUMNS));
    for (int i = 0; i < COUNT_OF(colours); i++)
        fprintf(script, "set linetype %d lc rgb '#%s' lw 2 pt %d ps 0.6\n", i + 1, colours[i],
                5 + 2 * (i % 5));
    fprintf(script, "set linetype cycle %d\nset multiplot layout 1,2 title ", COUNT_OF(colours));
    const char *slash = strrchr(data_path, '/');
    plot_text(plot, slash ? slash + 1 : data_path);
    fputc('\n', script);
}

/* 0, an errno, or -1 if gnuplot itself failed. */
static int run_gnuplot(FILE *script, FILE *svg)
{
    posix_spawn_file_actions_t actions;
    char program[] = "gnuplot", plain[] = "--default-settings", input[] = "/dev/stdin";
    pid_t child;
    int status, failure = posix_spawn_file_actions_init(&actions);
    if (failure)
        return failure;
    posix_spawn_file_actions_adddup2(&actions, fileno(script), STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, fileno(svg), STDOUT_FILENO);
    failure = posix_spawnp(&child, program, &actions, NULL, (char *[]){program, plain, input, NULL},
                           environ);
    posix_spawn_file_actions_destroy(&actions);
    return failure ? failure : waitpid(child, &status, 0) == child && status == 0 ? 0 : -1;
}

static sumopt_code draw(struct plot *plot, sumopt_error *error)
{
    struct replacement svg;
    fputs("unset multiplot\n", plot->script);
    if (fseek(plot->script, 0, SEEK_SET))
        return fail_errno(error, "a temporary file", "cannot write");
    TRY(replace_begin(&svg, plot->path, BY_RENAMING, error));
    const int failure = run_gnuplot(plot->script, svg.file);
    if ((plot->is_drawn = !failure))
        return replace_commit(&svg, error);
    replace_abandon(&svg);
    note("sumopt: warning: %s, so %s was not drawn; the CSV is complete",
         failure == ENOENT ? "gnuplot is not installed" : "gnuplot failed", plot->path);
    return SUMOPT_OK;
}

sumopt_code plot_end(struct plot *plot, sumopt_code code, sumopt_error *error)
{
    if (!code)
        code = draw(plot, error);
    fclose(plot->script);
    return code;
}
