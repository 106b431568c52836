# The lasso and the relaxed lasso, tuned by validation, on data sets from benchmarks/studies.py.
# Prints the seconds spent and the two mean relative risks. The variant "relax" uses glmnet's own
# relaxed fit, and "refit" solves least squares on each support by hand, which is faster.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmnet))
n <- 500
p <- 100
input <- file(arguments[1], "rb")
blends <- seq(1, 0, length.out = 10)

relaxed_path <- function(X, y) {
  if (arguments[3] == "relax") {
    fit <- glmnet(X, y, nlambda = 50, intercept = FALSE, relax = TRUE)
    shrunk <- as.matrix(fit$beta)
    refitted <- as.matrix(coef(fit, gamma = 0))[-1, ]
  } else {
    shrunk <- refitted <- as.matrix(glmnet(X, y, nlambda = 50, intercept = FALSE)$beta)
    gram <- crossprod(X)
    xy <- crossprod(X, y)
    for (i in which(colSums(shrunk != 0) > 0)) {
      kept <- shrunk[, i] != 0
      root <- chol(gram[kept, kept])
      refitted[kept, i] <- backsolve(root, backsolve(root, xy[kept], transpose = TRUE))
    }
  }
  do.call(cbind, lapply(blends, function(gamma) gamma * shrunk + (1 - gamma) * refitted))
}

seconds <- 0
risks <- sapply(seq_len(as.integer(arguments[2])), function(i) {
  sigma <- toeplitz(readBin(input, "double", 1)^(0:(p - 1)))
  beta <- readBin(input, "double", p)
  y <- readBin(input, "double", 2 * n)
  X <- matrix(readBin(input, "double", 2 * n * p), 2 * n)
  train <- X[1:n, ]
  fresh <- X[-(1:n), ]
  start <- Sys.time()
  paths <- list(as.matrix(glmnet(train, y[1:n], intercept = FALSE)$beta), relaxed_path(train, y[1:n]))
  found <- sapply(paths, function(path) {
    error <- path[, which.min(colSums((y[-(1:n)] - fresh %*% path)^2))] - beta
    sum(error * sigma %*% error) / sum(beta * sigma %*% beta)
  })
  seconds <<- seconds + as.numeric(Sys.time() - start, units = "secs")
  found
})
cat(seconds, round(rowMeans(risks), 4), "\n")
