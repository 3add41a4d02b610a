/* Fork and join, without a barrier. A job consists of pieces, each posted to the mailbox of one
 * thread. A piece that its thread has not claimed is run by one that has finished its own, so a
 * thread that the system has put aside holds nobody up. What a piece computes does not depend on
 * who runs it.
 *
 * The pieces form a tree, down which they are posted and up which they are counted. So no word is
 * shared by more than FAN_OUT + 1 threads, and only those that a job needs are woken. */
#pragma once

#include <pthread.h>
#include <stdalign.h>
#include <stdatomic.h>

#include "team.h"

enum { FAN_OUT = 8 };

struct mailbox {
    alignas(64) _Atomic(struct job *) job; /* posted, and not yet claimed */
    _Atomic(struct mailbox *) runner;      /* of the thread that is in this piece, or NULL */
    atomic_int unfinished;                 /* this piece, and the subtrees below it */
    atomic_uint is_asleep, is_joining;     /* futexes: for mail, and for a job that starts here */
    atomic_bool is_borrowing;              /* its thread runs on the CPU of one that waits for it */
    int cpu;                               /* to which its thread is pinned, or -1 */
    pthread_t thread;
};

struct job {
    team_job *run; /* NULL dismisses the threads */
    void *context;
    struct mailbox *boxes; /* piece k goes to box k * stride, and `run` gets that number */
    int count, stride;
    bool is_personal;    /* each piece waits for its own thread */
    double spin_seconds; /* before the poster sleeps */
    alignas(64) atomic_int unfinished;
};

/* Runs the first piece, and returns when all are done. A piece may post a job of its own to boxes
 * that no other job is using. */
void dispatch_run(struct job *job);
/* Runs what is posted to a box, until it is dismissed. */
void dispatch_serve(struct mailbox *box, double spin_seconds);
