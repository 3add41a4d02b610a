/* The loader, hwloc, OpenMP and iconv have locks that fork() copies as they are, so a child that is
 * forked while another thread holds one hangs when it needs it. Calls that take such locks hold the
 * lock below as readers, and fork() takes it as the writer. It is the library's only global. */
#include <pthread.h>
#include <time.h>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "team.h"

/* A reader may itself be waiting, through the loader, for a lock of the thread that forks, such as
 * Python's. So fork() gives up after far longer than any reader needs. */
enum { PATIENCE_SECONDS = 10 };

/* Writers go first, or overlapping readers could keep a fork waiting for ever. */
static pthread_rwlock_t lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static _Thread_local bool is_writer;

static void before_fork(void)
{
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    is_writer = !pthread_rwlock_timedwrlock(&lock, &deadline);
}

static void in_parent(void)
{
    if (is_writer)
        pthread_rwlock_unlock(&lock);
}

/* The threads that hold the lock or wait for it do not exist in the child. */
static void in_child(void)
{
    lock = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
}

__attribute__((constructor)) static void watch_forks(void)
{
#ifdef _OPENMP
    /* libomp adds a handler at its first call, which takes locks that readers need. The handler
     * that is added last runs first, and must be ours. */
    const volatile int limit = omp_get_thread_limit();
    (void)limit;
#endif
    pthread_atfork(before_fork, in_parent, in_child);
}

void forks_hold(void)
{
    pthread_rwlock_rdlock(&lock);
}

void forks_allow(void)
{
    pthread_rwlock_unlock(&lock);
}
