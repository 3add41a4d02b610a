#include "cli/scaling.h"
#include "team.h"

/* Each worker reads far more than its share of any cache. The best of a few passes counts. */
enum { WORKER_BYTES = 128 << 20, PASSES = 4 };

struct reading {
    char *bytes;
    int64_t size; /* of each worker's part */
};

/* The first touch puts the pages on the worker's node. */
static void fill(void *context, int worker)
{
    const struct reading *r = context;
    memset(r->bytes + worker * r->size, 1, (size_t)r->size);
}

/* The C library searches with the widest loads that the processor has. */
static void search(void *context, int worker)
{
    const struct reading *r = context;
    char *own = r->bytes + worker * r->size;
    *own = (char)(1 + !memchr(own, 0, (size_t)r->size));
}

double measure_bandwidth(void)
{
    struct team *team = team_create(0, 0, SUMOPT_PIN_AUTO);
    if (!team)
        return 0;
    struct pool pool = {0};
    const int workers = team_size(team);
    const int64_t size = min64(WORKER_BYTES, team_available_memory(team) / 4 / workers);
    struct reading r = {size > 0 ? pool_array(&pool, size * workers, 1) : NULL, size};
    double best = 0;
    if (r.bytes)
        team_run(team, fill, &r);
    for (int pass = 0; r.bytes && pass < PASSES; pass++) {
        const double start = seconds_now();
        team_run(team, search, &r);
        best = dmax(best, (double)(size * workers) / (seconds_now() - start));
    }
    pool_clear(&pool);
    team_destroy(team);
    return best;
}
