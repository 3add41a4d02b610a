/* The short cuts of the table reader give what its general code gives. */
#include <stdio.h>

#include "io/reader.h"
#include "io/record.h"
#include "reading.h"

Test(tables, scanned_cells_are_as_classified_ones)
{
    static const char letters[] = "00001234567899999999..-e+";
    uint64_t random = 1;
    char text[128] = "";
    struct input input = {.text = {text, sizeof text}};
    struct scanner s = {&input, ','};
    for (int i = 0; i < 200000; i++) {
        char word[32] = "";
        for (int64_t at = random_below(&random, 19); at--;)
            word[at] = letters[random_below(&random, sizeof letters - (i % 2 ? 1 : 5))];
        if (i % 3 == 0)
            *word = '-';
        snprintf(text, sizeof text, "%s,\"%s\",1\n", word, word);
        s.position = 0;
        double value = 0;
        const enum cell kind = classify_cell(word, &value);
        bool is_same = scan_line(&s) == SCAN_RECORD && s.count == 3;
        for (int k = 0; is_same && k < 2; k++) {
            const struct entry *entry = &scanner_entries(&s)[k];
            is_same = entry->kind == kind && !strcmp(scanner_cell(&s, k), word) &&
                      (!is_numeric(kind) ||
                       (entry->value == value && signbit(entry->value) == signbit(value)));
        }
        if (!is_same)
            cr_assert_fail("'%s'", word);
    }
    scanner_free(&s);
}

Test(tables, pieces_end_where_the_scanner_ends_a_record)
{
    static const char *const cells[] = {
        "1", "\"a\"", "\"a,\n\"\"b\"\"\"", "\"\"", "\"\n\n\"", "", "5\"", " \"\n\""};
    enum { REGULAR = 6, CELLS = 200 };
    uint64_t random = 1;
    for (int trial = 0; trial < 300; trial++) {
        char text[16 * CELLS] = "", *at = text;
        for (int k = 1; k <= CELLS; k++) {
            at = stpcpy(at, cells[random_below(&random, k > trial ? COUNT_OF(cells) : REGULAR)]);
            *at++ = k == CELLS || !random_below(&random, 4) ? '\n' : ',';
        }
        struct input input = {.text = {text, (size_t)(at - text)}};
        struct scanner s = {&input, ','};
        int wrong = 0;
        for (size_t goal = 1; goal <= input.text.size; goal++) {
            wrong += s.position < goal && scan_line(&s) != SCAN_RECORD;
            wrong += find_record_end(&input, ',', 0, goal) != s.position;
        }
        cr_assert_eq(wrong, 0, "trial %d", trial);
        scanner_free(&s);
    }
}

static const sumopt_dataset *read_in_blocks(const sumopt_source *source, size_t block_bytes)
{
    struct reader *reader = KEEP(struct reader, 1);
    reader->block_bytes = block_bytes;
    cr_assert_eq(reader_run(reader, source, NULL), SUMOPT_OK);
    return reader->dataset;
}

/* In small blocks the columns are guessed from a few rows; in one block, all rows decide. */
Test(tables, late_levels_are_as_early_ones)
{
    enum { ROWS = 400, CASES = 6 };
    static const char *const late_words[CASES] = {"NA", "TRUE", ".", "7", "Town3", "a"};
    for (int i = 0; i < 4 * CASES; i++) {
        char *text = KEEP(char, 64 * (int64_t)ROWS), *at = stpcpy(text, "y,town,x,mostly,code\n");
        for (int row = 0; row < ROWS; row++) {
            const bool is_late = row > ROWS / 2 && row % 5 == 0;
            at += sprintf(at, "%s,%s%d,%s,%s,%d\n",
                          row % 2             ? "false"
                          : is_late && i == 0 ? "TRUE"
                                              : "true",
                          is_late ? "Town" : "town", row * 7 % 90,
                          row % 9 ? "2.5"
                          : row   ? ""
                                  : "0",
                          is_late   ? late_words[i % CASES]
                          : row % 3 ? "true"
                                    : "no",
                          row / 30);
        }
        sumopt_source source = from(text);
        source.categorical = "code";
        source.threads = 1 + i % 3;
        source.value_type = i / CASES == 1 ? SUMOPT_FLOAT32 : SUMOPT_FLOAT64;
        source.hash_bits = i / CASES == 2 ? 6 : 0;
        source.missing = i / CASES % 3 ? SUMOPT_MISSING_ZERO : SUMOPT_MISSING_MEAN;
        const sumopt_dataset *whole = read_in_blocks(&source, BLOCK_BYTES);
        const char *path = scratch_path("table");
        FILE *file = fopen(path, "w");
        cr_assert(file && fputs(text, file) >= 0 && !fclose(file));
        source.read = NULL;
        source.name = path;
        const sumopt_dataset *parts = read_in_blocks(&source, 200);
        cr_assert_str_eq(parts->summary, whole->summary);
        cr_assert_eq(parts->warnings.count, whole->warnings.count);
        cr_assert_eq(parts->data.features, whole->data.features);
        int wrong = 0;
        for (int row = 0; row < ROWS; row++) {
            wrong += parts->data.labels[row] != whole->data.labels[row];
            for (int64_t j = 0; j < whole->data.features; j++)
                wrong += fabs(cell(&parts->data, row, j) - cell(&whole->data, row, j)) > 1e-12;
        }
        cr_assert_eq(wrong, 0, "case %d", i);
    }
}
