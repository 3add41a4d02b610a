# Serves glmnet.py. Everything on the two pipes is a vector of doubles, after its length.
if (!suppressMessages(require(glmnet, quietly = TRUE))) quit(status = 1)
input <- file("stdin", "rb")
output <- file("/dev/stdout", "wb", raw = TRUE)
receive <- function() {
  count <- readBin(input, "double")
  if (!length(count)) quit()
  readBin(input, "double", count)
}
send <- function(values) {
  writeBin(as.double(c(length(values), values)), output)
  flush(output)
}
send(numeric())

shape <- receive()
values <- receive()
rows <- receive()
starts <- receive()
x <- if (length(starts)) {
  Matrix::sparseMatrix(i = rows, p = starts, x = values, dims = shape, index1 = FALSE)
} else {
  matrix(values, shape[1])
}
rm(values, rows)
y <- receive()
penalties <- receive()
folds <- receive()
family <- commandArgs(trailingOnly = TRUE)[1]
run <- function(solver, ...) suppressWarnings(solver(x, y, family = family, standardize = FALSE, ...))
invisible(run(glmnet, lambda = penalties[1])) # R loads its code on first use
send(numeric())

repeat {
  threshold <- receive()
  invisible(gc())
  start <- Sys.time()
  fit <- if (length(folds)) {
    run(cv.glmnet, lambda = penalties, foldid = folds)$glmnet.fit
  } else {
    run(glmnet, lambda = penalties, thresh = threshold, maxit = .Machine$integer.max)
  }
  send(difftime(Sys.time(), start, units = "secs")[[1]])
  send(fit$a0)
  for (weights in if (is.list(fit$beta)) fit$beta else list(fit$beta)) send(as.matrix(weights))
}
