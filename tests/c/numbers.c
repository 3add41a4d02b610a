#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/number.h"
#include "support.h"

static void assert_like_strtod(const char *text)
{
    char *expected_end;
    double value = 0;
    const double expected = strtod(text, &expected_end);
    const char *end = parse_number(text, '.', &value);
    if ((end ? end : text) != expected_end || value != expected ||
        signbit(value) != signbit(expected))
        cr_assert_fail("'%.80s' gave %a, not %a", text, value, expected);
}

Test(numbers, awkward_forms)
{
    static const char *const texts[] = {
        "17.065995780200002000000",
        "1e-310",
        ".5",
        "5.",
        "1E+3",
        "-0",
        "+0.0",
        "1e",
        "1e+",
        ".",
        "-",
        "",
        "e5",
        "1.2.3",
        "9007199254740993",
        "9007199254740992.5",
        "18446744073709551616",
        "4.9e-324",
        "2.4e-324",
        "1.7976931348623159e308",
        "1e999999999999999999999",
        "0e999",
        "0.000000000000000000000000000001",
        "000000000000000000000000012.5",
        "18446744073709551616.5",
        "2.2250738585072011e-308",
        "1e23",
        "8.41e21",
    };
    for (int i = 0; i < COUNT_OF(texts); i++)
        assert_like_strtod(texts[i]);
    char halfway[2048] = "9007199254740993.";
    memset(halfway + 17, '0', 1500);
    assert_like_strtod(halfway);
    halfway[1517] = '1';
    assert_like_strtod(halfway);
}

Test(numbers, random_numbers_parse_like_strtod)
{
    uint64_t random = 1;
    char text[128];
    for (int i = 0; i < 150000; i++) {
        const double x = ldexp(gaussian(&random),
                               (int)random_below(&random, i % 3 ? 80 : 2000) - (i % 3 ? 40 : 1000));
        snprintf(text, sizeof text, i % 2 ? "%.*g" : "%.*e", (int)random_below(&random, 21), x);
        assert_like_strtod(text);
        /* As close to halfway between two doubles as 17 to 19 digits get. */
        snprintf(text, sizeof text, "%.*Lg", 17 + i % 3,
                 ((long double)x + (long double)nextafter(x, 0)) / 2);
        assert_like_strtod(text);
        const int64_t length = 1 + random_below(&random, 30);
        for (int64_t at = 0; at < length; at++)
            text[at] = "000123456789999.-e"[random_below(&random, 18)];
        text[length] = 0;
        assert_like_strtod(text);
    }
}

Test(numbers, long_numbers_keep_a_fast_path_at_every_power)
{
    enum { TRIES = 2000 };
    uint64_t random = 2;
    char text[64];
    for (int decimals = -27; decimals <= 27; decimals++) {
        int fast = 0;
        for (int i = 0; i < TRIES; i++) {
            /* The first ones round up to a power of two, if there are no decimals. */
            const uint64_t bits = i < 16 ? UINT64_MAX : scramble(random++);
            const uint64_t digits = bits >> i % 16;
            double value;
            if (!divide_exactly(digits, decimals, &value))
                continue;
            fast++;
            snprintf(text, sizeof text, "%" PRIu64 "e%d", digits, -decimals);
            if (value != strtod(text, NULL))
                cr_assert_fail("'%s' gave %a", text, value);
        }
        /* Small powers often give exact ties. */
        cr_assert_gt(fast, (abs(decimals) > 4 ? 0.99 : 0.9) * TRIES, "%d decimals", decimals);
    }
}

Test(numbers, a_decimal_comma_locale_changes_nothing)
{
    if (!setlocale(LC_ALL, "de_DE.UTF-8"))
        cr_skip_test("the locale de_DE.UTF-8 is not installed");
    const char text[] = "1.5 1:0.25 2:1.00000000000000000000001e-310\n";
    const sumopt_source source = text_source(text, sizeof text - 1);
    sumopt_dataset *set;
    cr_assert_eq(sumopt_read(&source, &set, NULL), SUMOPT_OK);
    const sumopt_data *data = sumopt_dataset_data(set);
    cr_assert(data->labels[0] == 1.5 && cell(data, 0, 0) == 0.25 && cell(data, 0, 1) == 1e-310);
    cr_assert_str_eq(localeconv()->decimal_point, ",");
    sumopt_dataset_free(set);
}
