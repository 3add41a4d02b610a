# Arguments: a CSV file, the formula, the family, the clusters' column or "", and the threads.
# Prints the least seconds of three fits, and then x's estimate and standard error.
words <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fixest))
setFixest_nthreads(as.integer(words[5]))
table <- read.csv(words[1])
formula <- as.formula(words[2])
errors <- if (nzchar(words[4])) reformulate(words[4]) else "iid"
best <- Inf
for (round in 1:3) {
  best <- min(best, system.time(
    estimates <- coeftable(if (words[3] == "gaussian") {
      feols(formula, table, vcov = errors, notes = FALSE)
    } else {
      feglm(formula, table, words[3], vcov = errors, notes = FALSE)
    })
  )[["elapsed"]])
  if (best > 2) break
}
cat(format(c(best, unlist(estimates["x", 1:2])), digits = 15))
