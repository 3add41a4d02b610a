#include "barrier.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { RAISED = 1 << 16 };
/* Waking a thread takes microseconds, so each that is woken wakes FAN_OUT more. */
enum { FAN_OUT = 8 };

/* Some may be asleep in the next round already, and must not use up this round's wake-ups. */
static unsigned parity_of(unsigned phase)
{
    return phase >> 1 & 1;
}

/* Nobody falls asleep in a round that is complete, so the call that finds too few is the last. */
static void wake_some(struct barrier *barrier, unsigned phase)
{
    atomic_bool *has_sleepers = &barrier->has_sleepers[parity_of(phase)];
    if (atomic_load(has_sleepers) && syscall(SYS_futex, &barrier->phase, FUTEX_WAKE_BITSET_PRIVATE,
                                             FAN_OUT, NULL, NULL, 1U << parity_of(phase)) < FAN_OUT)
        atomic_store(has_sleepers, false);
}

static void relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static void await_change(struct barrier *barrier, unsigned phase, int spins)
{
    /* Not sched_yield: beside another busy process, each call would give away a whole time slice,
     * where a sleeper gets the core back as soon as it is woken. */
    for (int spin = 0; spin < spins; spin++) {
        if (atomic_load_explicit(&barrier->phase, memory_order_relaxed) != phase)
            return;
        relax();
    }
    atomic_store(&barrier->has_sleepers[parity_of(phase)], true);
    while (atomic_load(&barrier->phase) == phase)
        syscall(SYS_futex, &barrier->phase, FUTEX_WAIT_BITSET_PRIVATE, phase, NULL, NULL,
                1U << parity_of(phase));
    wake_some(barrier, phase);
}

/* Returns whether that has completed the round. */
static bool arrive(struct barrier *barrier, unsigned phase, bool flag)
{
    const unsigned size = (unsigned)barrier->size, mine = flag ? RAISED + 1 : 1;
    const unsigned arrivals = atomic_fetch_add(&barrier->arrivals, mine) + mine;
    if (arrivals % RAISED != size)
        return false;
    atomic_store(&barrier->arrivals, 0);
    atomic_store(&barrier->phase, (phase | 1) + 1 + (arrivals > RAISED));
    wake_some(barrier, phase);
    return true;
}

void barrier_arrive(struct barrier *barrier)
{
    arrive(barrier, atomic_load(&barrier->phase), false);
}

bool barrier_wait(struct barrier *barrier, bool flag)
{
    const unsigned phase = atomic_load(&barrier->phase);
    if (!arrive(barrier, phase, flag))
        await_change(barrier, phase, barrier->spins);
    return atomic_load(&barrier->phase) & 1;
}
