#include "parallel/stop.h"

void stop_init(struct stop *stop, const sumopt_options *options)
{
    const double start = seconds_now();
    *stop = (struct stop){
        .start = start,
        .deadline = options->max_seconds > 0 ? start + options->max_seconds : HUGE_VAL,
        .interrupt = options->interrupt,
        .context = options->context,
        .caller = pthread_self(),
    };
}
