#include "../dispatch_stress.h"
#include "support.h"

Test(dispatch, every_piece_runs_once_and_no_wake_up_is_lost)
{
    for (int i = 0; i < COUNT_OF(DISPATCH_CASES); i++)
        cr_expect_eq(stress_dispatch(DISPATCH_CASES[i]), 0, "case %d", i);
}

struct loan {
    atomic_int has_started, poster_cpu, later_cpu;
};

/* Worker 1 uses no CPU time, like a thread that is put aside, until it finds itself moved. */
static void wait_to_be_moved(void *context, int worker)
{
    struct loan *loan = context;
    if (worker == 0) {
        while (!loan->has_started)
            usleep(100);
        return;
    }
    loan->has_started = true;
    const int wanted = loan->poster_cpu;
    for (int naps = 0; naps < 500 && sched_getcpu() != wanted; naps++)
        usleep(20000);
    loan->later_cpu = sched_getcpu();
}

Test(dispatch, a_waiting_caller_lends_its_cpu_and_gets_it_back)
{
    struct team *team = team_create(2, 2, SUMOPT_PIN_CORES);
    if (team_size(team) < 2 || team_binding(team) != SUMOPT_PIN_CORES)
        cr_skip_test("it needs two CPUs");
    struct loan loan = {.poster_cpu = sched_getcpu()};
    sumopt_topology topology;
    sumopt_seat before[2], after[2];
    team_describe(team, &topology, before, 2);
    team_run(team, wait_to_be_moved, &loan);
    team_describe(team, &topology, after, 2);
    team_destroy(team);
    cr_expect_eq(loan.later_cpu, before[0].cpu);
    cr_expect_str_eq(after[1].bound, before[1].bound);
    cr_expect_str_neq(after[1].bound, after[0].bound);
}
