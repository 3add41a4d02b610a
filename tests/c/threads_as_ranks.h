/* A cluster whose ranks are threads of the test. */
#pragma once

#include "sumopt.h"

enum { MAX_TEST_RANKS = 64 };

typedef void rank_function(sumopt_cluster *cluster, void *context);

/* Returns when every rank has. An all-reduce of unequal counts aborts the test. */
void run_ranks(int ranks, rank_function *function, void *context);
