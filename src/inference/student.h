/* Student's t distribution, which is the normal one at infinite degrees of freedom. */
#pragma once

/* The probability of a value larger than t in size. */
double student_tails(double t, double freedom);
/* The positive t that has that probability. */
double student_quantile(double tails, double freedom);
