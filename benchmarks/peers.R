# Arguments: a file of doubles column by column, rows, columns, method, repeats, factors,
# and the seconds after which no run is begun.
# The label is the last column, and the factors' codes, from 0, come just before it. Any slopes
# are on the last number.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
method <- arguments[4]
file <- file(arguments[1], "rb")
x <- matrix(readBin(file, "double", rows * (as.integer(arguments[3]) - 1)), rows)
y <- readBin(file, "double", rows)

sparse_design <- function(x, factors, with_slopes) {
  numbers <- ncol(x) - factors
  design <- Matrix::Matrix(cbind(1, x[, seq_len(numbers)]), sparse = TRUE)
  for (column in numbers + seq_len(factors)) {
    dummies <- Matrix::sparseMatrix(seq_len(rows), x[, column] + 1, x = 1)[, -1]
    design <- cbind(design, dummies)
    if (with_slopes) design <- cbind(design, dummies * x[, numbers])
  }
  by_row <- Matrix::t(design)
  new("matrix.csr", ra = by_row@x, ja = by_row@i + 1L, ia = by_row@p + 1L, dimension = dim(design))
}

# Clearing a generous workspace would cost sfn time, so it gets its default, doubled until it fits.
least_workspace <- function(design) {
  gram <- t(design) %*% design
  tmpmax <- 6 * ncol(design)
  fits <- function() !inherits(try(chol(gram, tmpmax = tmpmax), silent = TRUE), "try-error")
  while (!suppressWarnings(fits()) && tmpmax < 1e8) tmpmax <- 2 * tmpmax
  list(tmpmax = tmpmax, warn.mesg = FALSE)
}

if (method %in% c("pfn", "pfnb")) x <- cbind(1, x)
if (startsWith(method, "sfn")) {
  x <- sparse_design(x, as.integer(arguments[6]), method == "sfn with slopes")
  method <- "sfn"
  control <- least_workspace(x)
}
enough <- as.numeric(arguments[7])
for (run in seq_len(as.integer(arguments[5]))) {
  set.seed(run)
  seconds <- system.time(fitted <- switch(method,
    pfn = rq.fit.pfn(x, y, 0.5)$coefficients,
    pfnb = rq.fit.pfnb(x, y, 1:99 / 100)$coefficients[, 50],
    sfn = rq.fit.sfn(x, y, 0.5, control = control)$coefficients,
    conquer = conquer::conquer(x, y, 0.5)$coeff
  ))[["elapsed"]]
  result <- if (method == "sfn") {
    sprintf('"loss": %.17g', sum(abs(y - x %*% fitted)) / 2)
  } else {
    sprintf('"coefficients": [%s]', paste(sprintf("%.17g", fitted), collapse = ", "))
  }
  cat(sprintf('{"seconds": %f, %s}\n', seconds, result))
  flush(stdout())
  enough <- enough - seconds
  if (enough <= 0) break
}
