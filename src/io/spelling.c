#include "io/spelling.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <uchar.h>

#include "base/number.h"
#include "base/utf8.h"

static bool is_utf8(const char *text)
{
    for (int length; *text; text += length)
        if (!(length = *text & 0x80 ? utf8_length(text) : 1))
            return false;
    return true;
}

bool mend_encoding(struct bytes *buffer, size_t start)
{
    /* From 0x80 on, up to where the code page is Latin-1. The five bytes that it leaves out have a
     * space here, and stay as they are. */
    static const char16_t upper[] = u"€ ‚ƒ„…†‡ˆ‰Š‹Œ Ž  ‘’“”•–—˜™š›œ žŸ";
    char *const converted = bytes_reserve(buffer, 3 * (buffer->size - start) + 1);
    if (!converted)
        return false;
    *converted = 0;
    if (is_utf8(buffer->data + start))
        return false;
    char *to = converted;
    for (const char *from = buffer->data + start; from < converted; from++) {
        const unsigned char byte = (unsigned char)*from;
        const int32_t code = byte >= 0x80 && byte < 0xa0 ? upper[byte - 0x80] : byte;
        if (code == ' ')
            *to++ = *from;
        else
            to = utf8_encode(to, code);
    }
    memmove(buffer->data + start, converted, (size_t)(to - converted));
    buffer->size = start + (size_t)(to - converted);
    return true;
}

/* The one character that NFC makes of these two, or 0. `second` may be 0, for none. */
static int32_t nfc_character(int32_t first, int32_t second)
{
    enum { ROOM = 8 }; /* two characters take at most four bytes each, and four parts each */
    const utf8proc_option_t nfc = UTF8PROC_COMPOSE | UTF8PROC_STABLE;
    char text[ROOM + 1] = "";
    int32_t codes[ROOM];
    utf8_encode(utf8_encode(text, first), second);
    const utf8proc_ssize_t count =
        utf8proc_decompose((const utf8proc_uint8_t *)text, 0, codes, ROOM, nfc | UTF8PROC_NULLTERM);
    return count > 0 && count <= ROOM && utf8proc_normalize_utf32(codes, count, nfc) == 1 ? *codes
                                                                                          : 0;
}

/* A letter with its accent, or Hangul's letters as a syllable; or 0. Hashed models depend on what
 * is joined, so it is only what later versions of Unicode cannot change: characters of the first
 * plane that are each in NFC. */
static int32_t compose(int32_t first, int32_t second)
{
    const utf8proc_property_t *kind = utf8proc_get_property(second);
    const bool may_join =
        kind->category == UTF8PROC_CATEGORY_MN || kind->category == UTF8PROC_CATEGORY_MC ||
        kind->boundclass == UTF8PROC_BOUNDCLASS_V || kind->boundclass == UTF8PROC_BOUNDCLASS_T;
    const int32_t joined = may_join && second <= UINT16_MAX ? nfc_character(first, second) : 0;
    return joined && joined != first && nfc_character(first, 0) == first &&
                   nfc_character(second, 0) == second
               ? joined
               : 0;
}

void normalize(char *word)
{
    while (*word && !((word[0] | word[1]) & 0x80))
        word++;
    char *to = word, *last = word;
    int32_t previous = 0;
    for (const char *from = word; *from;) {
        int32_t code;
        const int length = utf8_decode(from, &code);
        if (!length) {
            *to++ = *from++;
            previous = 0;
            continue;
        }
        const int32_t joined = compose(previous, code);
        from += length;
        if (code == 0x200b || code == 0xfeff)
            continue;
        previous = joined ? joined : code == 0xa0 || code == 0x2007 || code == 0x202f ? ' ' : code;
        last = joined ? last : to;
        to = utf8_encode(last, previous);
    }
    *to = 0;
}

bool is_same_name(const char *name, const char *other, size_t length)
{
    char first[256], second[256];
    if (length >= sizeof second || strlen(name) >= sizeof first)
        return strlen(name) == length && !strncasecmp(name, other, length);
    memcpy(first, name, strlen(name) + 1);
    memcpy(second, other, length);
    second[length] = 0;
    normalize(first);
    normalize(second);
    return !strcasecmp(first, second);
}

/* ---- Spellings of one value ---- */

/* Whether a word is a number in more than plain digits. 2E1 is more likely a room, and 1,2 a list.
 */
static bool is_respelled_number(const char *word, double *value)
{
    const char *digits = word + (*word == '-' || *word == '+'), *end = digits;
    while (is_digit(*end))
        end++;
    if (*digits == '0' && end - digits > 1)
        return false;
    if (*end == ',')
        return (!strcmp(end, ",0") || !strcmp(end, ",00")) && is_number(word, ',', value);
    const bool has_exponent = (*end | 0x20) == 'e' && (end[1] == '+' || end[1] == '-');
    return (*end == '.' || has_exponent || (!*end && *word == '+')) && is_number(word, '.', value);
}

const char *plain_form(const char *word, char buffer[PLAIN_FORM_BYTES])
{
    static const char *const truths[] = {"true", "false"};
    for (int i = 0; i < COUNT_OF(truths); i++)
        if ((*word | 0x20) == *truths[i] && !strcasecmp(word, truths[i]))
            return truths[i];
    double value;
    /* Beyond that, different whole numbers share a double. */
    if (!is_respelled_number(word, &value) || fabs(value) >= 0x1p53)
        return word;
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    if (value == floor(value))
        snprintf(buffer, PLAIN_FORM_BYTES, "%" PRId64, (int64_t)value);
    else /* no cell starts with a space */
        snprintf(buffer, PLAIN_FORM_BYTES, " %" PRIx64, bits);
    return buffer;
}

static int32_t find_form(const struct aliases *aliases, const char *form)
{
    const int32_t at = words_find(&aliases->forms, form);
    return at < 0 ? -1 : BYTES_AS(int32_t, aliases->numbers)[at];
}

/* The first word with a form keeps it. */
static bool add_form(struct aliases *aliases, const char *form, int32_t number)
{
    if (find_form(aliases, form) >= 0)
        return true;
    BYTES_PUSH(&aliases->numbers, int32_t, number);
    return !aliases->numbers.failed && words_add(&aliases->forms, form) >= 0;
}

static bool add_alias(struct aliases *aliases, const char *word, int32_t number)
{
    char buffer[PLAIN_FORM_BYTES];
    const char *form = plain_form(word, buffer);
    return form == word || add_form(aliases, form, number);
}

bool aliases_build(struct aliases *aliases, const struct words *words)
{
    for (int32_t number = 0; number < words->count; number++)
        if (!add_alias(aliases, words_get(words, number), number))
            return false;
    return true;
}

void aliases_free(struct aliases *aliases)
{
    words_free(&aliases->forms);
    bytes_free(&aliases->numbers);
}

int32_t find_value(const struct words *words, const struct aliases *aliases, const char *word)
{
    char buffer[PLAIN_FORM_BYTES];
    int32_t number = words_find(words, word);
    if (number >= 0)
        return number;
    const char *form = plain_form(word, buffer);
    if (form != word && (number = words_find(words, form)) >= 0)
        return number;
    return find_form(aliases, form);
}

int32_t find_spelling(const struct words *words, const struct aliases *aliases, char *word)
{
    const int32_t number = words_find(words, word);
    if (number >= 0)
        return number;
    normalize(word);
    return find_value(words, aliases, word);
}

bool sort_and_merge(struct words *words, int32_t *ranks)
{
    struct words kept = {0};
    struct aliases aliases = {0};
    int32_t *merged = calloc((size_t)words->count + 1, sizeof *merged);
    bool ok = merged && words_sort(words, ranks);
    for (int32_t number = 0; ok && number < words->count; number++) {
        const char *word = words_get(words, number);
        if ((merged[number] = find_value(&kept, &aliases, word)) < 0)
            ok = (merged[number] = words_add(&kept, word)) >= 0 &&
                 add_alias(&aliases, word, merged[number]);
    }
    for (int32_t number = 0; ok && ranks && number < words->count; number++)
        ranks[number] = merged[ranks[number]];
    free(merged);
    aliases_free(&aliases);
    words_free(words);
    *words = kept;
    return ok;
}

/* ---- Near twins ---- */

/* In lower case and narrow, without a final dot. */
static const char *fold(const char *word, struct bytes *buffer)
{
    char *to = bytes_reserve(buffer, 2 * strlen(word) + 1);
    if (!to)
        return NULL;
    while (*word && strcmp(word, ".") != 0) {
        int32_t code;
        const int length = utf8_decode(word, &code);
        if (length)
            to = utf8_encode(to, utf8proc_tolower(narrow_form(code)));
        else
            *to++ = *word;
        word += max64(1, length);
    }
    *to = 0;
    return buffer->data;
}

bool find_near_twins(const struct words *words, int32_t pair[2])
{
    struct words folded = {0};
    struct bytes buffer = {0};
    int32_t number = 0, twin = 0;
    for (; number < words->count; number++) {
        const char *word = fold(words_get(words, number), &buffer);
        if ((twin = word ? words_add(&folded, word) : -1) != number)
            break;
    }
    pair[0] = number < words->count ? twin : -1;
    pair[1] = number;
    words_free(&folded);
    bytes_free(&buffer);
    return twin >= 0;
}

bool find_near_twins_in(const struct words *few, const struct words *many, int32_t pair[2])
{
    struct aliases folded = {0};
    struct bytes buffer = {0};
    bool ok = true;
    for (int32_t number = 0; ok && number < few->count; number++) {
        const char *word = fold(words_get(few, number), &buffer);
        ok = word && add_form(&folded, word, number);
    }
    pair[0] = -1;
    for (int32_t number = 0; ok && pair[0] < 0 && number < many->count; number++) {
        const char *word = fold(words_get(many, number), &buffer);
        ok = word;
        pair[0] = word ? find_form(&folded, word) : -1;
        pair[1] = number;
    }
    aliases_free(&folded);
    bytes_free(&buffer);
    return ok;
}
