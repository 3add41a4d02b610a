#include "../barrier_stress.h"
#include "support.h"

Test(barrier, no_thread_passes_early_and_no_wake_up_is_lost)
{
    for (int i = 0; i < COUNT_OF(BARRIER_CASES); i++)
        cr_expect_eq(stress_barrier(BARRIER_CASES[i]), 0, "%d threads and %d spins",
                     BARRIER_CASES[i].threads, BARRIER_CASES[i].spins);
}
