/* The address space of threads. It costs no memory, but counts under `ulimit -v` and `-d`. */
#pragma once

/* The largest team of at most `size` whose threads leave half of what those limits still allow. */
int affordable_team(int size);
