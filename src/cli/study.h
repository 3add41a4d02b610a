/* What the commands that draw share: lists of methods, and plots. */
#pragma once

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/text.h"

/* Sets the method and, from "method+outer", the outer loop. */
sumopt_code apply_method_name(const char *name, sumopt_options *options, sumopt_error *error);

/* A gnuplot script that draws two panels side by side. */
struct plot {
    FILE *script;
    char path[PATH_MAX];
};

sumopt_code plot_begin(struct plot *plot, const struct settings *settings, const char *name,
                       sumopt_error *error);
/* Call after the script's data blocks and before its two plot commands. */
void plot_begin_panels(const struct plot *plot, const char *data_path);
/* In quotes, with only characters that mean nothing to gnuplot or to XML. */
void plot_text(const struct plot *plot, const char *text);
/* Draws the SVG, unless `code` is an error. A missing gnuplot is only a warning. */
sumopt_code plot_end(struct plot *plot, sumopt_code code, sumopt_error *error);
