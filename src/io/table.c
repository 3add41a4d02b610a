/* Passes over a table's files: a window of text is cut into pieces of whole records, the workers
 * read one each, and the window moves on. */
#include "io/table.h"

#include "io/part.h"
#include "io/spelling.h"

bool table_next_row(const struct table *t, struct table_piece *piece, sumopt_error *error)
{
    struct scanner *s = &piece->scanner;
    const struct layout *layout = t->layout;
    if (t->reader->arrow && !piece->code && s->position < piece->end) {
        piece->rows++;
        piece->code = scan_error(s, arrow_scan(t->reader->arrow, piece->batch, s), error);
        return !piece->code;
    }
    while (!piece->code && s->position < piece->end) {
        const enum scan result = scan_line(s);
        if (result != SCAN_RECORD) {
            piece->code = scan_error(s, result, error);
            return false;
        }
        if (!s->filled && s->count <= 1 && layout->width > 1)
            continue;
        if (s->filled && (s->count != layout->width || layout->named < layout->width))
            piece->code = table_check_width(layout, s, error);
        if (!piece->code && !scanner_pad(s, layout->width + 1))
            piece->code = out_of_memory(error);
        piece->rows++;
        return !piece->code;
    }
    return false;
}

int64_t table_find_gap(const struct table *t, const struct scanner *s)
{
    const struct layout *layout = t->layout;
    if (!t->reader->source.complete_rows || t->reader->consume)
        return -1;
    for (int64_t c = 0; c < t->schema->column_count; c++)
        if (layout->cells[c] >= 0 && is_gap(scanner_kind(s, layout->cells[c])) &&
            (t->schema->columns[c].role != ROLE_IGNORED || is_side_column(t->schema, c)) &&
            (*t->schema->columns[c].name || !layout->has_header))
            return layout->cells[c];
    for (int64_t key = 0; key < t->reader->source.key_count; key++)
        if (scanner_kind(s, layout->key_cells[key]) == CELL_MISSING)
            return layout->key_cells[key];
    return -1;
}

struct round {
    struct table *table;
    const struct pass *pass;
    int pieces;
};

static sumopt_code read_piece(const struct round *round, int worker, int64_t line,
                              sumopt_error *error)
{
    const struct table *t = round->table;
    struct table_piece *piece = &t->pieces[worker];
    piece->scanner.input = t->reader->input;
    piece->scanner.delimiter = t->layout->delimiter;
    piece->scanner.position = piece->start;
    piece->scanner.line = line;
    piece->scanner.has_mended = false;
    piece->code = SUMOPT_OK;
    piece->rows = piece->empty_rows = 0;
    piece->decimal = t->decimal;
    return piece->code = round->pass->read(round->pass->context, worker, error);
}

static void try_piece(void *context, int worker)
{
    const struct round *round = context;
    if (worker < round->pieces)
        read_piece(round, worker, 0, NULL);
}

/* Cuts as many pieces as the window holds, from `start` on. It may hold none. */
static int cut_pieces(const struct table *t, size_t start, int most)
{
    const struct input *in = t->reader->input;
    int count = 0;
    for (; count < most && start < in->text.size; count++) {
        const size_t end = find_record_end(in, t->layout->delimiter, start, start + t->piece_bytes);
        if (!end && !in->is_exhausted)
            break;
        t->pieces[count].start = start;
        t->pieces[count].end = start = end ? end : in->text.size;
    }
    return count;
}

/* Widens the window until it holds a piece, or the rest of the file. */
static sumopt_code fill_window(struct round *round, size_t start, int64_t line, size_t piece_bytes,
                               sumopt_error *error)
{
    const struct table *t = round->table;
    struct input *in = t->reader->input;
    const int most = round->pass->is_glance ? 1 : t->workers;
    TRY(input_fill(in, start + (size_t)most * (piece_bytes + piece_bytes / 16), error));
    while (!(round->pieces = cut_pieces(t, start, most)) && !in->is_exhausted) {
        if (in->text.size - start > MAX_LINE_BYTES + t->piece_bytes) {
            struct scanner s = {in, t->layout->delimiter, start, line};
            while (scan_line(&s) == SCAN_RECORD) {
            }
            scanner_free(&s);
            return FAIL_AT(in, s.first_line, "a quote opens here and does not close in 256 MiB");
        }
        TRY(input_fill(in, in->text.size + in->text.size / 2, error));
    }
    return SUMOPT_OK;
}

/* Reads the pieces, and moves *line past them. */
static sumopt_code run_round(struct round *round, int64_t *line, sumopt_error *error)
{
    struct table *t = round->table;
    const struct pass *pass = round->pass;
    team_run(t->reader->team, try_piece, round);
    for (int worker = 0; worker < round->pieces; worker++) {
        struct table_piece *piece = &t->pieces[worker];
        if (piece->code == SUMOPT_ERROR_MEMORY)
            return out_of_memory(error);
        if (piece->code || (piece->decimal && t->decimal && piece->decimal != t->decimal))
            TRY(read_piece(round, worker, *line, error));
        else
            piece->scanner.line += *line;
        if (piece->decimal)
            t->decimal = piece->decimal;
        if (piece->scanner.has_mended)
            t->reader->input->encoding = LEGACY_ENCODING;
        TRY(pass->merge(pass->context, worker, error));
        *line = piece->scanner.line;
        t->layout->rows += piece->rows;
        t->empty_rows += piece->empty_rows;
    }
    return pass->end_round ? pass->end_round(pass->context, round->pieces, error) : SUMOPT_OK;
}

static sumopt_code run_file(struct table *t, const struct pass *pass, sumopt_error *error)
{
    struct input *in = t->reader->input;
    struct layout *layout = t->layout;
    struct round round = {t, pass};
    const int64_t counted = layout->rows;
    size_t start = layout->position, longest = t->piece_bytes;
    layout->rows = 0;
    stripes_enter(in, start, layout->line);
    for (int64_t line = layout->line;; start = 0) {
        TRY(fill_window(&round, start, line, longest, error));
        if (!round.pieces)
            break;
        TRY(run_round(&round, &line, error));
        const struct table_piece *last = &t->pieces[round.pieces - 1];
        if (pass->is_glance)
            return SUMOPT_OK;
        /* A small file stays in the window for the next pass. */
        if (in->is_exhausted && last->end == in->text.size)
            break;
        longest = (size_t)max64((int64_t)longest, (int64_t)(last->end - last->start));
        input_drop(in, last->end, line - in->line);
    }
    if (layout->was_counted && layout->rows != counted)
        return FAIL(error, SUMOPT_ERROR_IO, "%s: the file changed while it was being read",
                    layout->file_name);
    layout->was_counted = true;
    return SUMOPT_OK;
}

/* Has arrow_scan fill only the cells that a pass looks at. */
static sumopt_code choose_arrow_cells(const struct table *t, sumopt_error *error)
{
    const struct layout *layout = t->layout;
    struct arrow *arrow = t->reader->arrow;
    for (int64_t c = 0; c < t->schema->column_count; c++)
        TRY(arrow_use(arrow, layout->cells[c], error));
    for (int side = 0; side < SIDE_COLUMNS; side++)
        TRY(arrow_use(arrow, layout->side_cells[side], error));
    for (int64_t key = 0; key < t->reader->source.key_count; key++)
        TRY(arrow_use(arrow, layout->key_cells[key], error));
    return SUMOPT_OK;
}

/* A piece is some rows of one batch, and a line is a row. */
static sumopt_code run_arrow(struct table *t, const struct pass *pass, sumopt_error *error)
{
    struct arrow *arrow = t->reader->arrow;
    const int64_t step = (int64_t)(t->piece_bytes / sizeof(double)) / t->layout->width;
    struct round round = {t, pass};
    TRY(choose_arrow_cells(t, error));
    for (int64_t batch = 0, row = 0, line = 0;;) {
        for (round.pieces = 0; round.pieces < (pass->is_glance ? 1 : t->workers); round.pieces++) {
            while (batch == arrow_batches(arrow) && !arrow->is_drained)
                TRY(arrow_fetch(arrow, error));
            if (batch == arrow_batches(arrow))
                break;
            const int64_t rows = arrow_batch(arrow, batch)->length, end = min64(row + step, rows);
            struct table_piece *piece = &t->pieces[round.pieces];
            piece->batch = batch;
            piece->start = (size_t)row;
            piece->end = (size_t)end;
            batch += end == rows;
            row = end % rows;
        }
        if (round.pieces)
            TRY(run_round(&round, &line, error));
        if (!round.pieces || pass->is_glance)
            return SUMOPT_OK;
        if (t->reader->consume)
            arrow_release(arrow, batch);
    }
}

static sumopt_code start_arrow(struct table *t, sumopt_error *error)
{
    const struct arrow *arrow = t->reader->arrow;
    *(t->layout = t->layouts) = (struct layout){.file_name = arrow->name,
                                                .delimiter = ',',
                                                .width = arrow->width,
                                                .named = arrow->width,
                                                .has_header = true,
                                                .names = arrow->names};
    return t->schema ? table_match_columns(t, error) : SUMOPT_OK;
}

static sumopt_code start_file(struct table *t, int file, sumopt_error *error)
{
    TRY(reader_start_file(t->reader, file, error));
    struct input *in = t->reader->input;
    t->layout = &t->layouts[file];
    if (t->layout->file_name)
        return SUMOPT_OK;
    /* The layout needs some rows, however long they are. */
    TRY(input_fill(in, 8 * strcspn(in->text.data, "\n"), error));
    TRY(table_find_layout(t, error));
    return t->schema && t->layout->width ? table_match_columns(t, error) : SUMOPT_OK;
}

sumopt_code table_run(struct table *t, const struct pass *pass, sumopt_error *error)
{
    t->empty_rows = 0;
    if (t->reader->arrow)
        return run_arrow(t, pass, error);
    for (int file = 0; file < (pass->is_glance ? 1 : t->reader->files); file++) {
        if (input_is_others(&t->reader->inputs[file]))
            continue;
        TRY(start_file(t, file, error));
        if (t->layout->width)
            TRY(run_file(t, pass, error));
    }
    t->layout = t->layouts;
    return SUMOPT_OK;
}

static sumopt_code read_all(struct table *t, sumopt_error *error)
{
    /* Each worker has sums for every column, which take memory, and time to merge. */
    enum { MAX_SUMS = 1 << 21, BYTES_PER_SUM = 16 };
    struct reader *reader = t->reader;
    if (reader->source.schema && reader->source.schema->column_count)
        t->schema = reader->source.schema;
    if (!(t->layouts = POOL_NEW(&reader->pool, struct layout, reader->files)))
        return out_of_memory(error);
    TRY(reader->arrow ? start_arrow(t, error) : start_file(t, 0, error));
    const int64_t width = t->layout->width;
    if (!width)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the file has no rows", t->layout->file_name);
    const int workers = (int)min64(team_size(reader->team), MAX_SUMS / width);
    if (!(t->pieces = POOL_NEW(&reader->pool, struct table_piece, workers)))
        return out_of_memory(error);
    t->workers = workers;
    t->piece_bytes = (size_t)max64((int64_t)reader->block_bytes, BYTES_PER_SUM * width);
    TRY(reader_divide(reader, t->layout->delimiter, error));
    if (!t->schema)
        TRY(table_infer_columns(t, error));
    TRY(table_read_rows(t, error));
    /* A list of labels goes with a matrix from elsewhere, and says nothing of its columns. */
    if (t->inferred && width == 1 && schema_label_column(t->inferred) == 0)
        t->inferred->column_count = 0;
    return SUMOPT_OK;
}

sumopt_code read_table(struct reader *reader, sumopt_error *error)
{
    for (bool may_guess = !reader->source.cluster;; may_guess = false) {
        struct table t = {reader, .decimal = reader->source.decimal, .may_guess = may_guess};
        const sumopt_code code = read_all(&t, error);
        for (int worker = 0; worker < t.workers; worker++)
            scanner_free(&t.pieces[worker].scanner);
        if (code != SUMOPT_ERROR_DATA || !t.is_guess)
            return code;
        reader_forget(reader);
    }
}
