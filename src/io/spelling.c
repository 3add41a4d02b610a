#include "io/spelling.h"

#include <strings.h>
#include <uchar.h>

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

int32_t find_spelling(const struct words *words, char *word)
{
    const int32_t number = words_find(words, word);
    if (number >= 0)
        return number;
    normalize(word);
    return words_find(words, word);
}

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
