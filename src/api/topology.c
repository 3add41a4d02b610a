/* The machine, and where a team would sit on it. */
#include "base/error.h"
#include "kernels/isa.h"
#include "team.h"

sumopt_code sumopt_describe_topology(int threads, sumopt_pin pin, sumopt_topology *result,
                                     sumopt_seat *seats, int capacity, sumopt_error *error)
{
    sumopt_options options = sumopt_default_options();
    options.threads = threads;
    options.pin = pin;
    TRY(sumopt_check_options(&options, error));
    sumopt_topology topology = {.size = sizeof topology, .isa = isa_choose(SUMOPT_ISA_AUTO)};
    struct team *team = team_create(threads, 0, pin);
    if (!team)
        return out_of_memory(error);
    const bool is_known = team_describe(team, &topology, seats, capacity);
    team_destroy(team);
    if (!is_known)
        return FAIL(error, SUMOPT_ERROR_IO, "hwloc cannot read this machine's topology");
    export_struct(result, result->size, &topology);
    return SUMOPT_OK;
}
