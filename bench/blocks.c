/* Makes `measure_cpu` count basic blocks, each as a nanosecond. The library is to be compiled with
 * -fsanitize-coverage=trace-pc, and linked with this file and --wrap=clock_gettime. */
#include <stdint.h>
#include <time.h>

static _Thread_local int64_t blocks __attribute__((tls_model("initial-exec")));

/* NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp): the toolchain's names */
void __sanitizer_cov_trace_pc(void);
int __real_clock_gettime(clockid_t clock, struct timespec *now);
int __wrap_clock_gettime(clockid_t clock, struct timespec *now);

void __sanitizer_cov_trace_pc(void)
{
    blocks++;
}

int __wrap_clock_gettime(clockid_t clock, struct timespec *now)
{
    if (clock != CLOCK_THREAD_CPUTIME_ID)
        return __real_clock_gettime(clock, now);
    *now = (struct timespec){blocks / 1000000000, blocks % 1000000000};
    return 0;
}
/* NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */
