#include "base/cluster.h"

#include "base/random.h"

/* The first message. Its tag stands for the operation's size: all tags are equal if their sum and
 * the sum of their squares say so, and both sums are exact for tags below MAX_TAG. */
enum { FAILURES, TAG, SQUARED_TAG, PAYLOAD, HEADER = PAYLOAD + FEW_NUMBERS };
enum { MAX_TAG = 65521, MAX_RANKS = 1 << 20 };

/* Other data travels as whole numbers that one rank sets and the others leave at 0. */
enum { BYTES_PER_NUMBER = 6, CHUNK = 2048 };
/* Of one all-reduce, so that the caller can count in an int. */
enum { MAX_COUNT = 1 << 27 };

sumopt_code cluster_check(const sumopt_cluster *c, sumopt_error *error)
{
    if (c && (c->size < SIZE_THROUGH(sumopt_cluster, failure) || !c->all_reduce || c->rank < 0 ||
              c->rank >= c->ranks || c->ranks > MAX_RANKS))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a cluster starts from sumopt_default_cluster(), and needs all_reduce and a "
                    "rank from 0 to ranks - 1");
    return cluster_status(c, error);
}

sumopt_code cluster_status(const sumopt_cluster *c, sumopt_error *error)
{
    if (cluster_failed(c) && error)
        *error = c->failure;
    return c ? c->failure.code : SUMOPT_OK;
}

/* ---- Without a header ---- */

static bool all_reduce(sumopt_cluster *c, double *values, int64_t count)
{
    for (int64_t at = 0; at < count && !cluster_failed(c); at += MAX_COUNT) {
        const int64_t part = min64(MAX_COUNT, count - at);
        c->messages++;
        c->bytes += part * (int64_t)sizeof *values;
        if (c->all_reduce(c->context, values + at, part))
            describe_error(&c->failure, SUMOPT_ERROR_IO, "rank %d: the all-reduce failed", c->rank);
    }
    return !cluster_failed(c);
}

/* Gives every rank the value of each of at most CHUNK ranks from `first`, and returns their count.
 */
static int collect(sumopt_cluster *c, double value, int first, double values[CHUNK])
{
    const int count = (int)min64(CHUNK, c->ranks - first);
    for (int k = 0; k < count; k++)
        values[k] = first + k == c->rank ? value : 0;
    all_reduce(c, values, count);
    return count;
}

static struct survey survey(sumopt_cluster *c, double value)
{
    struct survey all = {.least = HUGE_VAL, .most = -HUGE_VAL};
    for (int first = 0; first < c->ranks; first += CHUNK) {
        double values[CHUNK];
        const int count = collect(c, value, first, values);
        for (int k = 0; k < count; k++) {
            all.rank_of_most = values[k] > all.most ? first + k : all.rank_of_most;
            all.least = dmin(all.least, values[k]);
            all.most = dmax(all.most, values[k]);
            all.total += values[k];
            all.before += first + k < c->rank ? values[k] : 0;
        }
    }
    return all;
}

static void broadcast(sumopt_cluster *c, int root, unsigned char *data, int64_t size)
{
    for (int64_t part; (part = min64(size, (int64_t)CHUNK * BYTES_PER_NUMBER)); size -= part) {
        uint64_t words[CHUNK] = {0};
        double numbers[CHUNK];
        const int64_t count = divide_up(part, BYTES_PER_NUMBER);
        for (int64_t at = 0; c->rank == root && at < part; at++)
            words[at / BYTES_PER_NUMBER] |= (uint64_t)data[at] << at % BYTES_PER_NUMBER * 8;
        for (int64_t k = 0; k < count; k++)
            numbers[k] = (double)words[k];
        if (!all_reduce(c, numbers, count))
            return;
        for (int64_t k = 0; k < count; k++)
            words[k] = (uint64_t)numbers[k];
        for (int64_t at = 0; at < part; at++)
            *data++ = (unsigned char)(words[at / BYTES_PER_NUMBER] >> at % BYTES_PER_NUMBER * 8);
    }
}

static void share_failure(sumopt_cluster *c, sumopt_error own)
{
    const struct survey failed = survey(c, own.code != SUMOPT_OK);
    broadcast(c, failed.rank_of_most, (unsigned char *)&own, sizeof own);
    if (cluster_failed(c))
        return;
    if (failed.least > 0)
        c->failure = own;
    else
        describe_error(&c->failure, own.code, "%s (on rank %d)", own.message, failed.rank_of_most);
}

/* ---- With one ---- */

/* Sums a few numbers, and returns whether all ranks go on with an operation of that size. */
static bool begin(sumopt_cluster *c, const sumopt_error *failure, int64_t size, double *few,
                  int64_t count)
{
    if (!c || cluster_failed(c))
        return false;
    const double tag = (double)((size * HEADER + count) % MAX_TAG);
    double header[HEADER] = {[FAILURES] = failure != NULL, [TAG] = tag, [SQUARED_TAG] = tag * tag};
    for (int64_t k = 0; k < count; k++)
        header[PAYLOAD + k] = few[k];
    if (!all_reduce(c, header, HEADER))
        return false;
    if (header[FAILURES] > 0)
        share_failure(c, failure ? *failure : (sumopt_error){0});
    else if (header[TAG] != c->ranks * tag || header[SQUARED_TAG] != c->ranks * tag * tag)
        describe_error(&c->failure, SUMOPT_ERROR_OPTION,
                       "the ranks are out of step: all must make the same calls with the same "
                       "options, and get the same sums from the all-reduce");
    for (int64_t k = 0; !cluster_failed(c) && k < count; k++)
        few[k] = header[PAYLOAD + k];
    return !cluster_failed(c);
}

sumopt_code cluster_agree(sumopt_cluster *c, sumopt_code code, sumopt_error *error)
{
    if (!c)
        return code;
    sumopt_error own = {0};
    if (code)
        describe_error(&own, code, "%s", error ? error->message : "the call failed");
    begin(c, code ? &own : NULL, 0, NULL, 0);
    return cluster_status(c, error);
}

void cluster_sum_both(sumopt_cluster *c, double *few, int64_t few_count, double *many,
                      int64_t count)
{
    if (begin(c, NULL, count, few, few_count))
        all_reduce(c, many, count);
}

void cluster_sum(sumopt_cluster *c, double *values, int64_t count)
{
    if (count <= FEW_NUMBERS)
        begin(c, NULL, 0, values, count);
    else
        cluster_sum_both(c, NULL, 0, values, count);
}

struct survey cluster_survey(sumopt_cluster *c, double value)
{
    if (begin(c, NULL, c ? c->ranks : 0, NULL, 0))
        return survey(c, value);
    return (struct survey){value, value, value, 0, c ? c->rank : 0};
}

/* A hash that a double holds exactly. */
static double as_number(uint64_t key)
{
    return (double)(scramble(key) >> 11);
}

int cluster_count_key(sumopt_cluster *c, uint64_t key, int *before)
{
    int after = *before = 0;
    const bool goes_on = c && begin(c, NULL, c->ranks, NULL, 0);
    for (int first = 0; goes_on && first < c->ranks; first += CHUNK) {
        double keys[CHUNK];
        const int count = collect(c, as_number(key), first, keys);
        for (int k = 0; k < count; k++) {
            *before += first + k < c->rank && keys[k] == as_number(key);
            after += first + k > c->rank && keys[k] == as_number(key);
        }
    }
    return *before + 1 + after;
}

bool cluster_is_unanimous(sumopt_cluster *c, const void *data, size_t size)
{
    uint64_t hash = size;
    for (size_t at = 0; c && at < size; at += sizeof hash) {
        uint64_t word = 0;
        memcpy(&word, (const char *)data + at, size - at < sizeof word ? size - at : sizeof word);
        hash = scramble(hash + 1) ^ word;
    }
    const struct survey hashes = cluster_survey(c, as_number(hash));
    return hashes.least == hashes.most;
}

void cluster_broadcast(sumopt_cluster *c, int root, void *data, size_t size)
{
    if (begin(c, NULL, (int64_t)size, NULL, 0))
        broadcast(c, root, data, (int64_t)size);
}

sumopt_code cluster_gather(sumopt_cluster *c, const struct bytes *own, cluster_merger *merge,
                           void *context, sumopt_error *error)
{
    struct bytes theirs = {0};
    bool ok = !own->failed;
    for (int root = 0; ok && c && root < c->ranks && !cluster_failed(c); root++) {
        const size_t size = (size_t)cluster_total(c, root == c->rank ? (double)own->size : 0);
        char *data = root == c->rank ? own->data : bytes_reserve(&theirs, size);
        if (!size || !(ok = data))
            continue;
        cluster_broadcast(c, root, data, size);
        ok = cluster_failed(c) || merge(context, data, size);
    }
    bytes_free(&theirs);
    return ok ? cluster_status(c, error) : out_of_memory(error);
}
