# Arguments: a file of doubles column by column (the label last), rows, columns, method, repeats.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
file <- file(arguments[1], "rb")
x <- matrix(readBin(file, "double", rows * (as.integer(arguments[3]) - 1)), rows)
y <- readBin(file, "double", rows)
if (arguments[4] == "pfn") x <- cbind(1, x)
for (run in seq_len(as.integer(arguments[5]))) {
  set.seed(run)
  seconds <- system.time(
    fitted <- if (arguments[4] == "pfn") rq.fit.pfn(x, y, 0.5)$coefficients else conquer::conquer(x, y, 0.5)$coeff
  )[["elapsed"]]
  cat(sprintf('{"seconds": %f, "coefficients": [%s]}\n', seconds, paste(sprintf("%.17g", fitted), collapse = ", ")))
  flush(stdout())
}
