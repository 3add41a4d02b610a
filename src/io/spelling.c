#include "io/spelling.h"

#include <locale.h>
#include <stdio.h>
#include <strings.h>
#include <wctype.h>

#include "base/utf8.h"
#include "io/compositions.h"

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
        const uint32_t code = byte >= 0x80 && byte < 0xa0 ? upper[byte - 0x80] : byte;
        if (code == ' ')
            *to++ = *from;
        else
            to = utf8_encode(to, code);
    }
    memmove(buffer->data + start, converted, (size_t)(to - converted));
    buffer->size = start + (size_t)(to - converted);
    return true;
}

/* The one character for these two, or 0. */
static uint32_t compose(uint32_t first, uint32_t second)
{
    /* A Hangul syllable is a leading consonant, a vowel, and perhaps a trailing consonant. */
    enum { LEAD = 0x1100, VOWEL = 0x1161, TRAIL = 0x11a7, SYLLABLE = 0xac00 };
    enum { LEADS = 19, VOWELS = 21, TRAILS = 28 };
    if (first - LEAD < LEADS && second - VOWEL < VOWELS)
        return SYLLABLE + ((first - LEAD) * VOWELS + second - VOWEL) * TRAILS;
    if (first - SYLLABLE < LEADS * VOWELS * TRAILS && (first - SYLLABLE) % TRAILS == 0 &&
        second - TRAIL - 1 < TRAILS - 1)
        return first + second - TRAIL;
    for (int i = 0; i < COUNT_OF(compositions) && compositions[i].mark <= second; i++)
        for (const char16_t *pair = compositions[i].pairs; compositions[i].mark == second && *pair;
             pair += 2)
            if (pair[0] == first)
                return pair[1];
    return 0;
}

void normalize(char *word)
{
    while (*word && !((word[0] | word[1]) & 0x80))
        word++;
    char *to = word, *last = word;
    uint32_t previous = 0;
    for (const char *from = word; *from;) {
        const int length = utf8_length(from);
        if (!length) {
            *to++ = *from++;
            previous = 0;
            continue;
        }
        const uint32_t code = utf8_decode(from, length), joined = compose(previous, code);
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

int32_t find_spelling(const struct words *words, char *word)
{
    const int32_t number = words_find(words, word);
    if (number >= 0)
        return number;
    normalize(word);
    return words_find(words, word);
}

/* In lower case and narrow, without a final dot. Only ASCII has cases if `unicode` is missing. */
static const char *fold(const char *word, locale_t unicode, struct bytes *buffer)
{
    char *to = bytes_reserve(buffer, 2 * strlen(word) + 1);
    if (!to)
        return NULL;
    while (*word && strcmp(word, ".") != 0) {
        const int length = (int)max64(1, utf8_length(word));
        const uint32_t code = narrow_form(utf8_decode(word, length));
        to = utf8_encode(to, code - 'A' < 26           ? code | 0x20
                             : unicode && code >= 0x80 ? (uint32_t)towlower_l(code, unicode)
                                                       : code);
        word += length;
    }
    *to = 0;
    return buffer->data;
}

bool find_near_twins(const struct words *words, int32_t pair[2])
{
    bool is_ascii = true;
    for (size_t at = 0; at < words->text.size; at++)
        is_ascii &= !(words->text.data[at] & 0x80);
    const locale_t unicode =
        is_ascii ? (locale_t)0 : newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);
    struct words folded = {0};
    struct bytes buffer = {0};
    int32_t number = 0, twin = 0;
    for (; number < words->count; number++) {
        const char *word = fold(words_get(words, number), unicode, &buffer);
        if ((twin = word ? words_add(&folded, word) : -1) != number)
            break;
    }
    pair[0] = number < words->count ? twin : -1;
    pair[1] = number;
    if (unicode)
        freelocale(unicode);
    words_free(&folded);
    bytes_free(&buffer);
    return twin >= 0;
}
