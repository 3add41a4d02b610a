#include "dispatch.h"

#include <linux/futex.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "clocks.h"
#include "host.h"

/* How often a sleeping poster looks whether the threads that it waits for are running: a small part
 * of the time for which the system puts one aside. */
static const struct timespec LOOK_INTERVAL = {.tv_nsec = 200000};

/* ---- Waiting. A sleeper raises its futex and then tests; a waker sets and then lowers it. Both
 * write by an exchange: QEMU lets Arm's ordered load pass its ordered store ---- */

static void relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb"); /* most cores ignore `yield` */
#endif
}

typedef bool condition(void *subject);

/* Not sched_yield: beside a busy process, each call would give away a whole time slice. */
static bool spin_until(condition *holds, void *subject, double seconds)
{
    enum { SPINS_PER_CLOCK = 16 };
    for (double end = 0; seconds > 0;) {
        for (int spin = 0; spin < SPINS_PER_CLOCK; spin++, relax())
            if (holds(subject))
                return true;
        const double now = clock_seconds(CLOCK_MONOTONIC);
        if (end > 0 && now > end)
            break;
        end = end > 0 ? end : now + seconds;
    }
    return holds(subject);
}

static void sleep_unless(condition *holds, void *subject, atomic_uint *futex,
                         const struct timespec *timeout)
{
    atomic_exchange(futex, 1);
    if (!holds(subject))
        syscall(SYS_futex, futex, FUTEX_WAIT_PRIVATE, 1, timeout);
    atomic_store(futex, 0);
}

static void wake(atomic_uint *futex)
{
    if (atomic_load(futex) && atomic_exchange(futex, 0))
        syscall(SYS_futex, futex, FUTEX_WAKE_PRIVATE, 1);
}

/* ---- Pieces. Those below piece k are FAN_OUT k + 1 to FAN_OUT k + FAN_OUT ---- */

static struct mailbox *box_of(const struct job *job, int piece)
{
    return job->boxes + (ptrdiff_t)piece * job->stride;
}

static int parent_of(int piece)
{
    return (piece - 1) / FAN_OUT;
}

static int end_of_children(const struct job *job, int piece)
{
    const int end = FAN_OUT * (piece + 1) + 1;
    return end < job->count ? end : job->count;
}

static atomic_int *counter_of(struct job *job, int piece)
{
    return piece ? &box_of(job, piece)->unfinished : &job->unfinished;
}

static struct job *claim(struct mailbox *box)
{
    return atomic_load_explicit(&box->job, memory_order_relaxed) ? atomic_exchange(&box->job, NULL)
                                                                 : NULL;
}

/* Once the root's count is 0, the poster may return and the job be gone. */
static void count_done(struct job *job, int piece)
{
    atomic_uint *poster = &job->boxes->is_joining;
    for (; atomic_fetch_sub(counter_of(job, piece), 1) == 1; piece = parent_of(piece))
        if (!piece) {
            wake(poster);
            return;
        }
}

static void run_unclaimed(struct job *job, int first, int end, struct mailbox *self);

/* `self` is the running thread's box, or NULL for the poster. */
static void run_subtree(struct job *job, int piece, struct mailbox *self) /* NOLINT: recursive */
{
    const int first = FAN_OUT * piece + 1, end = end_of_children(job, piece);
    atomic_store_explicit(counter_of(job, piece), 1 + (end > first ? end - first : 0),
                          memory_order_relaxed);
    for (int child = first; child < end; child++) {
        atomic_exchange(&box_of(job, child)->job, job);
        wake(&box_of(job, child)->is_asleep);
    }
    if (self)
        atomic_store_explicit(&box_of(job, piece)->runner, self, memory_order_release);
    if (job->run)
        job->run(job->context, piece * job->stride);
    if (self)
        atomic_store_explicit(&box_of(job, piece)->runner, NULL, memory_order_release);
    run_unclaimed(job, first, end, self);
}

static void run_unclaimed(struct job *job, int first, int end, /* NOLINT: recursive */
                          struct mailbox *self)
{
    for (int piece = first; piece < end && !job->is_personal; piece++)
        if (claim(box_of(job, piece))) {
            run_subtree(job, piece, self);
            count_done(job, piece);
        }
}

static bool has_mail(void *box)
{
    return atomic_load(&((struct mailbox *)box)->job);
}

void dispatch_serve(struct mailbox *box, double spin_seconds)
{
    for (bool is_dismissed = false; !is_dismissed;) {
        if (!spin_until(has_mail, box, atomic_load(&box->is_borrowing) ? 0 : spin_seconds))
            sleep_unless(has_mail, box, &box->is_asleep, NULL);
        struct job *job = claim(box);
        if (!job)
            continue;
        const int piece = (int)(box - job->boxes) / job->stride;
        is_dismissed = !job->run;
        run_subtree(job, piece, box);
        run_unclaimed(job, piece + 1, end_of_children(job, parent_of(piece)), box);
        count_done(job, piece);
    }
}

/* ---- Joining. A pinned thread that is put aside within a piece cannot move to an idle CPU by
 * itself. So the poster, which has nothing left to do, lends it its own ---- */

static bool is_done(void *job)
{
    return !atomic_load(&((struct job *)job)->unfinished);
}

static void move_to_cpu(const struct mailbox *box, int cpu)
{
    affinity cpus;
    CPU_ZERO_S(sizeof cpus, cpus);
    CPU_SET_S((size_t)cpu, sizeof cpus, cpus);
    pthread_setaffinity_np(box->thread, sizeof cpus, cpus);
}

static void nap(struct job *job)
{
    sleep_unless(is_done, job, &job->boxes->is_joining, &LOOK_INTERVAL);
}

static void lend_cpu(struct job *job, struct mailbox *piece, struct mailbox *runner)
{
    const int cpu = sched_getcpu();
    if (cpu < 0 || atomic_exchange(&runner->is_borrowing, true))
        return;
    move_to_cpu(runner, cpu);
    while (atomic_load(&piece->runner) == runner)
        nap(job);
    move_to_cpu(runner, runner->cpu);
    atomic_store(&runner->is_borrowing, false);
}

/* Returns whether the piece is running on a pinned thread, and waits a little if so. */
static bool watch(struct job *job, struct mailbox *piece, bool may_sleep)
{
    struct mailbox *runner = atomic_load(&piece->runner);
    clockid_t clock;
    if (!runner || runner->cpu < 0 || pthread_getcpuclockid(runner->thread, &clock))
        return false;
    const double before = clock_seconds(clock);
    if (may_sleep)
        nap(job);
    else
        spin_until(is_done, job, job->spin_seconds / 8);
    if (!is_done(job) && clock_seconds(clock) == before)
        lend_cpu(job, piece, runner);
    return true;
}

void dispatch_run(struct job *job)
{
    run_subtree(job, 0, NULL);
    atomic_fetch_sub(&job->unfinished, 1);
    if (spin_until(is_done, job, job->spin_seconds / 8))
        return;
    /* Threads that share CPUs among themselves are not watched, nor those that are being seated. */
    while ((job->spin_seconds == 0 || job->is_personal) && !is_done(job))
        sleep_unless(is_done, job, &job->boxes->is_joining, NULL);
    for (const double end = clock_seconds(CLOCK_MONOTONIC) + job->spin_seconds; !is_done(job);) {
        const bool may_sleep = clock_seconds(CLOCK_MONOTONIC) > end;
        bool has_waited = false;
        for (int piece = 1; piece < job->count && !is_done(job); piece++)
            has_waited |= watch(job, box_of(job, piece), may_sleep);
        if (!has_waited && may_sleep)
            nap(job);
    }
}
