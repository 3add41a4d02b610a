#include "cli/pictures.h"

#include <inttypes.h>

#include "base/utf8.h"
#include "cli/plot.h"

/* More lines would be a blur, and a legend can name no more than there are colours. */
enum { DRAWN_WEIGHTS = 100, NAMED_LINES = COLOURS };

/* A table that goes to a CSV file and to a plot's $table. Its first columns are l1 and l2. */
struct picture {
    const struct settings *settings;
    struct replacement csv;
    struct plot plot;
    int penalty_column;
};

static sumopt_code picture_begin(struct picture *p, const struct settings *settings,
                                 const char *table, const char *image, sumopt_error *error)
{
    char path[PATH_MAX];
    *p = (struct picture){settings, .penalty_column = settings->options.l1 > 0 ? 1 : 2};
    TRY(path_in_folder(settings, table, path, error));
    TRY(plot_begin(&p->plot, settings, image, error));
    const sumopt_code code = output_begin(&p->csv, path, error);
    if (code)
        return plot_end(&p->plot, code, error);
    fputs("l1,l2", p->csv.file);
    fputs("$table << END", p->plot.script);
    return SUMOPT_OK;
}

static void add_cell(const struct picture *p, double value)
{
    fputc(',', p->csv.file);
    if (!isnan(value))
        print_number(p->csv.file, value);
    fprintf(p->plot.script, " %.9g", isfinite(value) ? value : (double)NAN);
}

static void add_row(const struct picture *p, sumopt_penalty penalty)
{
    fputc('\n', p->csv.file);
    print_number(p->csv.file, penalty.l1);
    fprintf(p->plot.script, "\n%.9g", penalty.l1);
    add_cell(p, penalty.l2);
}

/* The penalty weakens from left to right. The margin also gives a single point a range. */
static void end_table(const struct picture *p, const sumopt_penalty *penalties, int count)
{
    const double MARGIN = 1.2;
    const bool is_l1 = p->penalty_column == 1;
    const sumopt_penalty first = penalties[0], last = penalties[count - 1];
    const double strongest = is_l1 ? first.l1 : first.l2, weakest = is_l1 ? last.l1 : last.l2;
    fputc('\n', p->csv.file);
    fputs("\nEND\n", p->plot.script);
    plot_begin_panels(&p->plot, name_data(p->settings).text, 0);
    fprintf(p->plot.script, "set xlabel '%s'\nset key below height 1 samplen 2\n",
            is_l1 ? "l1" : "l2");
    if (weakest > 0)
        fprintf(p->plot.script, "set logscale x\nset xrange [%g:%g]\n", strongest * MARGIN,
                weakest / MARGIN);
    else
        fputs("set xrange [1:-1]\n", p->plot.script);
}

/* gnuplot complains of an axis on which all values are equal. */
static void set_range(const struct picture *p, struct interval values)
{
    const double room = values.high > values.low ? (values.high - values.low) / 30 : 1;
    fprintf(p->plot.script, "set yrange [%.17g:%.17g]\n", values.low - room, values.high + room);
}

static void widen(struct interval *values, double value)
{
    if (isfinite(value))
        *values = (struct interval){dmin(values->low, value), dmax(values->high, value)};
}

static sumopt_code picture_end(struct picture *p, sumopt_error *error)
{
    return plot_end(&p->plot, output_end(&p->csv, SUMOPT_OK, error), error);
}

/* ---- Paths ---- */

struct line {
    int vector;
    int64_t feature;
    double size;
};

/* The weights that are largest under the weakest penalty, in that order. -1 if memory is short. */
static int choose_lines(const sumopt_model *model, struct line lines[DRAWN_WEIGHTS + 1])
{
    struct pool pool = {0};
    const struct nonzeros all = list_nonzeros(model, &pool);
    int count = pool.failed ? -1 : 0;
    for (int64_t i = 0; i < all.count; i++) {
        const struct line line = {all.vectors[i], all.features[i], fabs(all.weights[i])};
        int at = count;
        for (; at && lines[at - 1].size < line.size; at--)
            lines[at] = lines[at - 1];
        lines[at] = line;
        count += count < DRAWN_WEIGHTS;
    }
    pool_clear(&pool);
    return count;
}

static struct name name_line(const sumopt_model *model, const struct line *line)
{
    const struct name feature = name_feature(sumopt_model_schema(model), line->feature);
    if (sumopt_model_vectors(model) == 1)
        return feature;
    const struct name label = name_label(model, line->vector);
    struct name name;
    snprintf(name.text, sizeof name.text, "%.*s: %.*s", utf8_prefix(label.text, 100), label.text,
             utf8_prefix(feature.text, 150), feature.text);
    return name;
}

sumopt_code draw_path(const struct settings *settings, int count, const sumopt_penalty *penalties,
                      sumopt_model *const *models, sumopt_error *error)
{
    enum { FIRST_WEIGHT = 4 };   /* column */
    enum { LONGEST_TITLE = 31 }; /* bytes, so that the key leaves room for the plot */
    const sumopt_model *last = models[count - 1];
    struct line lines[DRAWN_WEIGHTS + 1];
    const int drawn = choose_lines(last, lines);
    if (drawn < 0)
        return out_of_memory(error);
    struct picture p;
    TRY(picture_begin(&p, settings, "path.csv", "path.svg", error));
    fputs(",nonzeros", p.csv.file);
    for (int i = 0; i < drawn; i++) {
        fputc(',', p.csv.file);
        print_csv_string(p.csv.file, name_line(last, &lines[i]).text, true);
    }
    struct interval weights = {0}, counts = {0};
    for (int point = 0; point < count; point++) {
        const double nonzeros = (double)sumopt_model_nonzeros(models[point], NULL, NULL, NULL);
        add_row(&p, penalties[point]);
        add_cell(&p, nonzeros);
        widen(&counts, nonzeros);
        for (int i = 0; i < drawn; i++) {
            double weight;
            sumopt_model_coef(models[point], lines[i].vector, lines[i].feature, 1, &weight);
            add_cell(&p, weight);
            widen(&weights, weight);
        }
    }
    end_table(&p, penalties, count);

    FILE *script = p.plot.script;
    set_range(&p, weights);
    fputs("set ylabel 'weight'\nplot 0 lc rgb '#888888' notitle", script);
    for (int i = NAMED_LINES; i < drawn; i++)
        fprintf(script, ", $table using %d:%d with lines lc rgb '#bbbbbb' lw 1 notitle",
                p.penalty_column, FIRST_WEIGHT + i);
    for (int i = 0; i < drawn && i < NAMED_LINES; i++) {
        struct name title = name_line(last, &lines[i]);
        title.text[utf8_prefix(title.text, LONGEST_TITLE)] = 0;
        fprintf(script, ", $table using %d:%d with linespoints lt %d title ", p.penalty_column,
                FIRST_WEIGHT + i, i + 1);
        plot_text(&p.plot, title.text);
    }
    fputc('\n', script);
    set_range(&p, counts);
    fprintf(script,
            "set ylabel 'nonzero weights'\nplot $table using %d:3 with linespoints notitle\n",
            p.penalty_column);
    return picture_end(&p, error);
}

/* ---- Cross-validation ---- */

sumopt_code draw_validation(const struct settings *settings, const sumopt_selection *v,
                            sumopt_error *error)
{
    enum { FIRST_FOLD = 5 }; /* column */
    const int folds = v->folds;
    const char *metric = sumopt_name(SUMOPT_CHOICE_METRIC, (int)v->metric);
    struct picture p;
    TRY(picture_begin(&p, settings, "cv.csv", "cv.svg", error));
    fprintf(p.csv.file, ",%s,deviation", metric);
    for (int fold = 0; fold < folds; fold++)
        fprintf(p.csv.file, ",fold %d", fold + 1);
    struct interval values = {HUGE_VAL, -HUGE_VAL};
    for (int point = 0; point < v->points; point++) {
        const double mean = v->scores[point], deviation = v->deviations[point];
        add_row(&p, v->penalties[point]);
        add_cell(&p, mean);
        add_cell(&p, deviation);
        widen(&values, mean - deviation);
        widen(&values, mean + deviation);
        for (int fold = 0; fold < folds; fold++) {
            add_cell(&p, v->fold_scores[(ptrdiff_t)point * folds + fold]);
            widen(&values, v->fold_scores[(ptrdiff_t)point * folds + fold]);
        }
    }
    end_table(&p, v->penalties, v->points);
    set_range(&p, values.low <= values.high ? values : (struct interval){0});
    fprintf(p.plot.script,
            "set ylabel '%s'\npenalty = %d\n"
            "plot $table using penalty:3:4 with yerrorlines lt 1 title 'mean and deviation', "
            "$table every ::%d::%d using penalty:3 with points lt 2 ps 1.3 title 'best'\n"
            "plot for [k = 1:%d] $table using penalty:(column(k + %d)) with linespoints lt k "
            "title k <= %d ? sprintf('fold %%d', k) : ''\n",
            metric, p.penalty_column, v->best, v->best, folds, FIRST_FOLD - 1, NAMED_LINES);
    return picture_end(&p, error);
}
