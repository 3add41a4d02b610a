#include "parallel/stop.h"

/* Python's callback takes the interpreter's lock; this is rare enough, and still feels instant. */
static const double POLL_SECONDS = 0.02;

void stop_init(struct stop *stop, const sumopt_options *options)
{
    const double start = seconds_now();
    *stop = (struct stop){
        .start = start,
        .deadline = options->max_seconds > 0 ? start + options->max_seconds : HUGE_VAL,
        .interrupt = options->interrupt,
        .context = options->context,
    };
}

void stop_poll(struct stop *stop)
{
    if (!stop->interrupt && !isfinite(stop->deadline))
        return;
    const double now = seconds_now();
    if (now >= stop->deadline && !stop_is_raised(stop))
        stop_raise(stop, SUMOPT_STATUS_MAX_SECONDS);
    if (stop->interrupt && now >= stop->next_poll) {
        stop->next_poll = now + POLL_SECONDS;
        if (stop->interrupt(stop->context))
            stop_raise(stop, SUMOPT_STATUS_INTERRUPTED);
    }
}
