/* The CPU time of a team's jobs, piece by piece. */
#pragma once

#include "dispatch.h"

struct stopwatch {
    double resumed; /* on the caller's CPU clock, after the last job */
    struct cpu_times times;
    /* Of each worker's piece in the last job, or of the part that it led. NULL unless measuring. */
    struct lap {
        alignas(64) struct cpu_times times;
    } * laps;
};

/* In place of dispatch_run. */
void stopwatch_run(struct stopwatch *watch, struct job *job);
struct cpu_times stopwatch_read(const struct stopwatch *watch);
