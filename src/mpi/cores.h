/* The cores of a rank. */
#pragma once

/* A launcher that binds ranks to a socket, or not at all, leaves several on the same cores, and
 * each would pin its threads to the first of them. This binds the calling thread to its share of
 * those. It is collective. */
void take_share_of_cores(void);
