#include "barrier.h"

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { RAISED = 1 << 16 };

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
    atomic_fetch_add(&barrier->sleepers, 1);
    while (atomic_load(&barrier->phase) == phase)
        syscall(SYS_futex, &barrier->phase, FUTEX_WAIT_PRIVATE, phase, NULL, NULL, 0);
    atomic_fetch_sub(&barrier->sleepers, 1);
}

bool barrier_wait(struct barrier *barrier, bool flag)
{
    const unsigned phase = atomic_load(&barrier->phase), size = (unsigned)barrier->size;
    const unsigned mine = flag ? RAISED + 1 : 1;
    const unsigned arrivals = atomic_fetch_add(&barrier->arrivals, mine) + mine;
    if (arrivals % RAISED == size) {
        atomic_store(&barrier->arrivals, 0);
        atomic_store(&barrier->phase, (phase | 1) + 1 + (arrivals > RAISED));
        if (atomic_load(&barrier->sleepers))
            syscall(SYS_futex, &barrier->phase, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
    } else {
        await_change(barrier, phase, barrier->spins);
    }
    return atomic_load(&barrier->phase) & 1;
}
