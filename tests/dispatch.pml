/* A model of numa/dispatch.c, for Spin: a poster runs two jobs in a row, and dismisses the threads.
 * No wait has a timeout, so a lost wake-up is a deadlock. Memory is sequentially consistent, and the
 * lending of CPUs is left out.
 *
 * The macros THREADS and FAN_OUT give the tree, which has at most three levels. Each of the macros
 * BUG_... seeds a fault that the search must find. */

#define JOBS 3 /* the last dismisses; it is personal */
#define PARENT(piece) ((piece - 1) / FAN_OUT)
#define FIRST(piece) (FAN_OUT * piece + 1)
#define END(piece) (FIRST(piece) + FAN_OUT < THREADS -> FIRST(piece) + FAN_OUT : THREADS)

byte mail[THREADS]; /* a job's number, or 0 */
byte unfinished[THREADS];
bit futex[THREADS]; /* the poster's is_joining, and the others' is_asleep */
bit is_blocked[THREADS]; /* in the kernel */
byte runs[THREADS];
byte current; /* the job that is on the poster's stack */

inline sleep_unless(holds)
{
#ifdef BUG_TEST_BEFORE_RAISING
    seen = holds;
    futex[_pid] = 1;
#else
    futex[_pid] = 1;
    seen = holds;
#endif
    if
    :: atomic { seen -> seen = 0 }
    :: else ->
        is_blocked[_pid] = futex[_pid];
        if
        :: is_blocked[_pid] = 0 /* a signal */
        :: skip -> !is_blocked[_pid] /* none comes */
        fi
    fi;
    futex[_pid] = 0
}

inline wake(thread)
{
    if
    :: futex[thread] ->
        d_step { seen = futex[thread]; futex[thread] = 0 }
        if
        :: d_step { seen -> seen = 0; is_blocked[thread] = 0 }
        :: else
        fi
    :: else
    fi
}

inline claim(piece, into)
{
#ifdef BUG_CLAIM_IN_TWO_STEPS
    into = mail[piece];
    if :: into -> mail[piece] = 0 :: else fi
#else
    d_step { into = mail[piece]; mail[piece] = 0 }
#endif
}

inline count_done(piece)
{
    at = piece;
    do
    :: d_step {
            assert(job == current && unfinished[at] > 0);
            unfinished[at]--;
            seen = (unfinished[at] == 0)
        }
        if
        :: d_step { seen && at > 0 -> seen = 0; at = PARENT(at) }
        :: seen && at == 0 -> seen = 0; wake(0); break
        :: else -> break
        fi
    od;
    at = 0
}

/* run_subtree, up to its call of run_unclaimed */
inline post_and_run(piece)
{
    d_step {
        assert(job == current);
        at = FIRST(piece);
        unfinished[piece] = 1 + (END(piece) > at -> END(piece) - at : 0)
    }
    do
    :: at < END(piece) -> mail[at] = job; wake(at); at++
    :: else -> break
    od;
    atomic { at = 0; runs[piece]++; assert(job == current && runs[piece] == 1) }
}

/* Promela has no recursion, so run_unclaimed is here twice: for leaves, and for any pieces. */
inline run_leaves(parent)
{
    leaf = FIRST(parent);
    do
    :: leaf < END(parent) && job < JOBS ->
        claim(leaf, got);
        if
        :: d_step { got -> assert(got == job); got = 0 } post_and_run(leaf); count_done(leaf)
        :: else
        fi;
        leaf++
    :: else -> break
    od;
    leaf = 0
}

inline run_unclaimed(first, parent)
{
    other = first;
    do
    :: other < END(parent) && job < JOBS ->
        claim(other, got);
        if
        :: d_step { got -> assert(got == job); got = 0 }
            post_and_run(other);
            run_leaves(other);
            count_done(other)
        :: else
        fi;
        other++
    :: else -> break
    od;
    other = 0
}

active proctype poster()
{
    byte job, got, at, leaf, other;
    bit seen;
    for (job : 1 .. JOBS) {
        current = job;
        post_and_run(0);
        run_unclaimed(1, 0);
        unfinished[0]--;
        do
        :: unfinished[0] -> sleep_unless(!unfinished[0])
        :: else -> break
        od;
        atomic {
            current = 0;
            for (at : 0 .. THREADS - 1) {
                assert(runs[at] == 1);
                runs[at] = 0
            }
            at = 0
        }
    }
}

active [THREADS - 1] proctype server()
{
    byte job, got, at, leaf, other;
    bit seen;
    do
    :: if
        :: mail[_pid]
        :: else -> sleep_unless(mail[_pid] != 0)
        fi;
        claim(_pid, job);
        if
        :: job ->
            post_and_run(_pid);
#ifdef BUG_COUNT_TOO_EARLY
            count_done(_pid);
#endif
            run_leaves(_pid);
            run_unclaimed(_pid + 1, PARENT(_pid));
#ifndef BUG_COUNT_TOO_EARLY
            count_done(_pid);
#endif
            if
            :: job == JOBS -> break
            :: else -> job = 0
            fi
        :: else
        fi
    od
}
