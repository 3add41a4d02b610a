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

bool stop_check_clock(struct stop *stop, bool is_caller)
{
    const bool may_ask = is_caller && stop->interrupt;
    if (!may_ask && !isfinite(stop->deadline))
        return false;
    const double now = seconds_now();
    if (now >= stop->deadline && !stop_is_raised(stop))
        stop_raise(stop, SUMOPT_STATUS_MAX_SECONDS);
    if (!may_ask || now < stop->next_poll)
        return false;
    stop->next_poll = now + POLL_SECONDS;
    return true;
}
