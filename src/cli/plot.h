/* Pictures, by gnuplot. */
#pragma once

#include "cli/text.h"

enum { COLOURS = 10 }; /* the line types, from 1 */

/* A gnuplot script that draws two panels side by side. */
struct plot {
    FILE *script;
    char path[PATH_MAX];
    bool is_drawn; /* after plot_end */
};

sumopt_code plot_begin(struct plot *plot, const struct settings *settings, const char *name,
                       sumopt_error *error);
/* Call after the script's data blocks and before its two plot commands. With `titles`, it makes
 * room for one key of so many under both. */
void plot_begin_panels(const struct plot *plot, const char *data_path, int titles);
/* In quotes, with only characters that mean nothing to gnuplot or to XML. */
void plot_text(const struct plot *plot, const char *text);
/* Draws the SVG, unless `code` is an error. A missing gnuplot is only a warning. */
sumopt_code plot_end(struct plot *plot, sumopt_code code, sumopt_error *error);
