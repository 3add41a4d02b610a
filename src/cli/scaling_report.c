/* The page holds no rows of the data, and needs no other file. */
#include <inttypes.h>
#include <stdlib.h>
#include <sys/utsname.h>

#include "cli/scaling.h"
#include "cli/text.h"

static void print_escaped(FILE *to, const char *text)
{
    for (; *text; text++)
        if (strchr("<>&", *text))
            fprintf(to, "&#%d;", *text);
        else
            fputc(*text, to);
}

/* Prints the lines of a file from the first that starts with `first`: all, or only that one. */
static void copy_lines(FILE *to, const char *path, const char *first, bool is_one, bool is_markup)
{
    FILE *from = fopen(path, "r");
    char *line = NULL;
    size_t room = 0;
    for (bool has_begun = false;
         from && !(has_begun && is_one) && getline(&line, &room, from) > 0;) {
        has_begun |= !strncmp(line, first, strlen(first));
        if (has_begun && is_markup)
            fputs(line, to);
        else if (has_begun)
            print_escaped(to, line);
    }
    free(line);
    if (from)
        fclose(from);
}

static void describe_machine(FILE *to, const sumopt_topology *t)
{
    struct utsname system;
    if (!uname(&system)) {
        fprintf(to, "%s %s ", system.sysname, system.machine);
        print_escaped(to, system.release);
        fputc('\n', to);
    }
    copy_lines(to, "/proc/cpuinfo", "model name", true, false);
    copy_lines(to, "/proc/meminfo", "MemTotal", true, false);
    fprintf(to, "%d package(s), %d NUMA node(s), %d core(s), %d hardware thread(s); %s%s\n",
            t->packages, t->nodes, t->cores, t->cpus, sumopt_name(SUMOPT_CHOICE_ISA, (int)t->isa),
            t->simulated ? "; simulated by hwloc" : "");
    if (t->quota)
        fprintf(to, "a quota of %d CPU(s)\n", t->quota);
}

static bool describe_command(FILE *to, const struct settings *settings, const sumopt_data *data)
{
    char *command = NULL;
    size_t size;
    FILE *text = open_memstream(&command, &size);
    if (text)
        print_given_flags(text, settings);
    const bool ok = text && !fclose(text);
    fprintf(to, "sumopt %s\nsumopt scaling DATA", sumopt_version());
    print_escaped(to, ok ? command : "");
    free(command);
    fprintf(to, "\nDATA: %" PRId64 " %s rows, %" PRId64 " features; loss %s\n", data->rows,
            data->indices ? "sparse" : "dense", data->features,
            sumopt_name(SUMOPT_CHOICE_LOSS, (int)settings->options.loss));
    return ok;
}

sumopt_code write_scaling_report(const struct settings *settings, const char *path,
                                 const struct scaling_results *results, sumopt_error *error)
{
    struct replacement page;
    TRY(output_begin(&page, path, error));
    FILE *to = page.file;
    fputs("<!DOCTYPE html>\n<meta charset=\"utf-8\">\n<title>sumopt scaling</title>\n"
          "<h1>sumopt scaling</h1>\n<h2>Command</h2>\n<pre>",
          to);
    const bool ok = describe_command(to, settings, results->data);
    fputs("</pre>\n<h2>Machine</h2>\n<pre>", to);
    describe_machine(to, results->machine);
    fputs("</pre>\n<h2>Results</h2>\n<pre>", to);
    print_escaped(to, results->table);
    fputs("</pre>\n", to);
    if (results->svg_path)
        copy_lines(to, results->svg_path, "<svg", false, true);
    fputs("<h2>Plans</h2>\n<pre>", to);
    print_escaped(to, results->plans);
    fputs("</pre>\n<h2>scaling.csv</h2>\n<pre>", to);
    copy_lines(to, results->csv_path, "", false, false);
    fputs("</pre>\n", to);
    return output_end(&page, ok ? SUMOPT_OK : out_of_memory(error), error);
}
