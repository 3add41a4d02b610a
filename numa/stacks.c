#include "stacks.h"

#include <ctype.h>
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "quota.h"
#include "team.h"

/* glibc reserves an arena for each thread that calls malloc, up to a number for each CPU. */
enum { ARENA_BYTES = 64 << 20, ARENAS_PER_CPU = 8 };
/* Our largest frame takes 64 KB, and no job recurses deeply. */
enum { SMALL_STACK_BYTES = 1 << 20 };

static int64_t stack_bytes(void)
{
    const char *setting = getenv("OMP_STACKSIZE");
    char *rest;
    const int64_t asked = setting ? strtol(setting, &rest, 10) : 0;
    if (asked > 0 && asked <= INT32_MAX) {
        const int unit = toupper((unsigned char)rest[strspn(rest, " ")]);
        return asked << (unit == 'B' ? 0 : unit == 'M' ? 20 : unit == 'G' ? 30 : 10);
    }
    pthread_attr_t defaults;
    size_t bytes = 0;
    pthread_attr_init(&defaults);
    pthread_attr_getstacksize(&defaults, &bytes);
    pthread_attr_destroy(&defaults);
    return (int64_t)bytes;
}

/* Besides the main one, which reserves nothing. */
static int64_t most_arenas(void)
{
    const char *setting = getenv("MALLOC_ARENA_MAX");
    const int64_t asked = setting ? strtol(setting, NULL, 10) : 0;
    return (asked > 0 ? asked : ARENAS_PER_CPU * sysconf(_SC_NPROCESSORS_ONLN)) - 1;
}

int affordable_team(int size)
{
    const int64_t addresses = address_room("/proc") / 2, data = data_room("/proc") / 2;
    const int64_t stack = stack_bytes(), arenas = most_arenas();
    int64_t threads = size - 1; /* the caller is there already */
    while (threads > 0 &&
           (threads * stack > data ||
            threads * stack + (threads < arenas ? threads : arenas) * ARENA_BYTES > addresses))
        threads--;
    return (int)threads + 1;
}

void team_shrink_threads(void)
{
    if (address_room("/proc") == INT64_MAX && data_room("/proc") == INT64_MAX)
        return;
    mallopt(M_ARENA_MAX, 1);
    setenv("MALLOC_ARENA_MAX", "1", 1); /* for most_arenas, since malloc cannot be asked */
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, SMALL_STACK_BYTES);
    pthread_setattr_default_np(&small);
    pthread_attr_destroy(&small);
}
